"""RealtimeDecoder's YAML, as values by their dotted names."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from spikematch.config.text import Map, parse_placed, read_text, suggest
from spikematch.decoder.settings import typed_like
from spikematch.errors import SpikematchError
from spikematch.graph.mistakes import as_list, as_map, blaming, placed
from spikematch.graph.options import REQUIRED, Reader, text
from spikematch.graph.reading import LARGEST_GRAPH_BYTES

MAX_BASES = 8
NO_MEANING = (
    *("rank", "rank_settings", "num_setup_messages", "gui", "display", "process_monitor"),
    *("clusterless_decoder", "synthetic", "_extends", "trodes.instructive_file"),
    *(f"files.{key}" for key in ("rec_postfix", "timing_postfix")),
    *(f"{part}.timings_bufsize" for part in ("ripples", "encoder", "decoder")),
    *(f"{part}.num_pos_points" for part in ("stimulation", "encoder", "decoder")),
    *("encoder.mark_kernel.mean", "decoder.starting_arm1_bin", "decoder.starting_arm2_bin"),
    "stimulation.num_each_arm_per_minute",
    *(f"stimulation.replay.{key}" for key in ("max_arm_repeats", "instr_max_repeats")),
)
"""Keys about its processes and windows, and those that it does not use itself."""


class Config:
    """It notes which keys were asked for, so that none is passed over in silence."""

    def __init__(self, document: Map, path: Path) -> None:
        self.path, self.warnings = path, list[str]()
        self._values, self._asked = _extended(document, path, MAX_BASES), set(NO_MEANING)

    def find(self, name: str) -> tuple[Any, Any]:
        """The key as typed, or else the nearest above it; and the value, or None."""
        self._asked.add(name)
        return self._look_up(name)

    def given(self, option: str, name: str, value: Any) -> dict[Any, Any]:
        """One of our options, whose mistakes will be blamed on this key."""
        return {typed_like(self._look_up(name)[0], option): value}

    def options(self, names: Mapping[str, str]) -> dict[Any, Any]:
        """Ours, from those of these keys that the file has."""
        found = ((option, *self.find(name)) for option, name in names.items())
        return {typed_like(key, option): value for option, key, value in found if value is not None}

    def file(self, option: str, name: str) -> dict[Any, Any]:
        return self.given(option, name, str(path)) if (path := self.place_of(name)) else {}

    def read(self, name: str, reader: Reader, default: Any = REQUIRED) -> Any:
        key, value = self.find(name)
        if value is None and default is REQUIRED:
            raise SpikematchError(f"{self.path} needs the key {name}")
        with blaming(key, name):
            return default if value is None else reader(value)

    def warn(self, name: str, message: str) -> None:
        self.warnings.append(self._placed(name, message))

    def refuse(self, name: str, message: str) -> SpikematchError:
        return SpikematchError(self._placed(name, message))

    def place_of(self, name: str) -> Path | None:
        """It takes a relative path from the working folder. Beside the file will do too."""
        if not (typed := self.read(name, text, "")):
            return None
        own, beside = Path(typed).expanduser(), self.path.parent / typed
        return (beside if beside.exists() and not own.exists() else own).absolute()

    def warn_of_the_rest(self) -> None:
        for key, name in self._unasked(self._values, ""):
            remedy = suggest(name, self._asked)
            hint = f"; {remedy}" if remedy.startswith("did") else ""
            self.warnings.append(placed(key, f"the key {name[:100]} is unknown, and ignored{hint}"))

    def _look_up(self, name: str) -> tuple[Any, Any]:
        key: Any = None
        value: Any = self._values
        for part in name.split("."):
            with blaming(key):
                own = as_map(value, key)
            key, value = next((each for each in own if each == part), key), own.get(part)
        return key, value

    def _placed(self, name: str, message: str) -> str:
        key = self._look_up(name)[0]
        return placed(key, message) if key else f"{self.path}: {message}"

    def _unasked(self, values: dict[Any, Any], prefix: str) -> Iterator[tuple[Any, str]]:
        for key, value in values.items():
            if (name := f"{prefix}{key}") in self._asked:
                continue
            if not any(each.startswith(f"{name}.") for each in self._asked):
                yield key, name
            elif isinstance(value, dict):
                yield from self._unasked(value, f"{name}.")


def _extended(document: Any, path: Path, depth: int) -> dict[Any, Any]:
    merged: dict[Any, Any] = {}
    for name in as_list(as_map(document, str(path)).get("_extends")):
        with blaming(name, "_extends"):
            if not depth:
                raise SpikematchError("the files extend one another; break the loop")
            base = path.parent / text(name)
            typed = parse_placed(read_text(base, LARGEST_GRAPH_BYTES), str(base))
            merged = _merged(merged, _extended(typed, base, depth - 1))
    return _merged(merged, document or {})


def _merged(earlier: dict[Any, Any], later: dict[Any, Any]) -> dict[Any, Any]:
    merged = {key: value for key, value in earlier.items() if key not in later}
    for key, value in as_map(later, "a section").items():
        both = isinstance(value, dict) and isinstance(earlier.get(key), dict)
        merged[key] = _merged(earlier[key], value) if both else value
    return merged
