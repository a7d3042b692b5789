"""The configurations of Falcon's nlxtestbench, and the sources that they name."""

import ipaddress
import string
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from spikematch.config.text import parse_placed, read_text
from spikematch.errors import SpikematchError
from spikematch.graph.mistakes import as_list, as_map, blaming
from spikematch.graph.options import (
    Option,
    anything,
    choice,
    flag,
    group,
    number,
    read_options,
    table,
    text,
    whole,
    with_defaults,
)
from spikematch.neuralynx import RawFile, packet_timestamps
from spikematch.neuralynx.packets import WORD_TIME_HIGH, WORD_TIME_LOW, RawPackets
from spikematch.rig.waves import Noise, Rhythm, Ripples, Sine, Square

LARGEST_FILE_BYTES = 1 << 20
MAX_CHANNELS = 1024
LEVEL, SIZE = number("uV", -1e6, 1e6), number("uV", 0, 1e6)
RATE, FREQUENCY = number("Hz", 1, 1e6), number("Hz", 0, 1e6)

_read_rhythm = group(
    Option("duration", number("ms", 1, 1e7), Rhythm().duration_ms),
    Option("interval", number("ms", 0, 1e7), Rhythm().interval_ms),
)
_read_rhythms = table(
    lambda key: "*" if text(key).strip() == "*" else whole(0, MAX_CHANNELS - 1)(key),
    lambda typed: Rhythm(*_read_rhythm(typed).values()),
)
STREAM = (
    Option("nchannels", whole(1, MAX_CHANNELS), 128),
    Option("sampling rate", RATE, 32_000.0),
    Option("convert byte order", flag, True),
)
BACKGROUND = Option("offset", LEVEL, 0.0), Option("noise stdev", SIZE, 0.0)
TONE = *STREAM, *BACKGROUND, Option("amplitude", LEVEL, 1.0), Option("frequency", FREQUENCY, 1.0)
CLASSES: dict[str, tuple[Option, ...]] = {
    "sine": TONE,
    "square": (*TONE, Option("duty cycle", number("", 0, 1), 0.5)),
    "noise": (*STREAM, Option("mean", LEVEL, 0.0), Option("stdev", SIZE, 1.0)),
    "ripple": (
        *STREAM,
        *BACKGROUND,
        Option("mean ripple amplitude", SIZE, 100.0, aliases=("amplitude",)),
        Option("ripple frequency", FREQUENCY, 200.0, aliases=("frequency",)),
        Option("ripple param", _read_rhythms, {}),
    ),
    "nlx": (
        Option("file", text),
        Option("cycle", flag, False),
        Option(STREAM[2].name, flag, False),
    ),
}
WAVES: dict[str, type[Noise]] = {"sine": Sine, "square": Square, "noise": Noise, "ripple": Ripples}
WAVE_FIELDS = {
    "nchannels": "channels",
    "sampling rate": "rate_hz",
    "duty cycle": "duty_cycle",
    "ripple param": "rhythms",
    **dict.fromkeys(["offset", "mean"], "offset_uv"),
    **dict.fromkeys(["noise stdev", "stdev"], "noise_uv"),
    **dict.fromkeys(["amplitude", "mean ripple amplitude"], "amplitude_uv"),
    **dict.fromkeys(["frequency", "ripple frequency"], "frequency_hz"),
}
SECTIONS = (
    Option("network/ip", text, "127.0.0.1"),
    Option("network/port", whole(1, 65535), 5000),
    Option("stream/rate", RATE, 5000.0),
    Option("stream/npackets", whole(0, 10**15), 0),
    Option("stream/autostart", whole(-1, 10**6), -1),
    Option("sources", anything, None),
)


@dataclass(frozen=True)
class Replay:
    """An NRD, or packets with no header. In a cycle, the timestamps go on rising."""

    file: RawFile
    cycle: bool

    @property
    def channels(self) -> int:
        return self.file.channels

    @property
    def rate_hz(self) -> float:
        return self.file.rate_hz

    def blocks(self) -> Iterator[RawPackets]:
        first_us, shift_us = None, 0
        while True:
            for packets in self.file.blocks():
                times_us = packet_timestamps(packets)
                first_us = int(times_us[0]) if first_us is None else first_us
                yield _restamped(packets, times_us + shift_us) if shift_us else packets
            if first_us is None or not self.cycle:
                return
            shift_us += max(int(times_us[-1]) - first_us, 0) + int(1e6 / self.rate_hz)


def _restamped(packets: RawPackets, times_us: Any) -> RawPackets:
    packets = packets.copy()
    packets[:, WORD_TIME_HIGH], packets[:, WORD_TIME_LOW] = np.divmod(times_us, 2**32)
    packets[:, -1] = np.bitwise_xor.reduce(packets[:, :-1], axis=1)
    return packets


@dataclass(frozen=True)
class BenchSource:
    kind: str
    given: Mapping[str, Any] = field(default_factory=dict)
    beside: Path = Path()
    """Where a file is looked for, if it is not in the current folder."""

    @property
    def settings(self) -> dict[str, Any]:
        return with_defaults(dict(self.given), CLASSES[self.kind])

    def changed(self, typed: Mapping[Any, Any]) -> "BenchSource":
        """With these options, as they were typed, over its own."""
        changes = read_options(typed, CLASSES[self.kind], f"the {self.kind} source")
        return replace(self, given={**self.given, **changes})

    def open(self, seed: int = 1) -> Noise | Replay:
        settings = self.settings
        if self.kind == "nlx":
            path = Path(settings["file"]).expanduser()
            return Replay(RawFile(path if path.exists() else self.beside / path), settings["cycle"])
        fields = {WAVE_FIELDS[name]: settings[name] for name in settings.keys() & WAVE_FIELDS}
        return WAVES[self.kind](seed=seed, **fields)


@dataclass(frozen=True)
class BenchConfig:
    address: tuple[str, int]
    packet_hz: float
    packets: int
    """0 is all."""
    autostart: int
    sources: list[BenchSource]

    @property
    def is_local(self) -> bool:
        """No name is looked up, so any name but localhost counts as another machine's."""
        try:
            return ipaddress.IPv4Address(self.address[0]).is_loopback
        except ValueError:
            return self.address[0].lower() == "localhost"

    def choose(self, name: str | None = None) -> BenchSource:
        """By its number from 0, letter or class. By default `autostart`, or the only one."""
        if name is None and self.autostart >= 0:
            name = str(self.autostart)
        found = [
            source
            for index, source in enumerate(self.sources)
            if name is None
            or name.lower() in (str(index), string.ascii_lowercase[index : index + 1], source.kind)
        ]
        if len(found) != 1:
            listed = ", ".join(f"{i} ({each.kind})" for i, each in enumerate(self.sources[:26]))
            problem = "there are several sources" if found else f"there is no source {name!r}"
            raise SpikematchError(f"{problem}; give --source one of {listed}")
        return found[0]


def load_config(path: str | Path) -> BenchConfig:
    document = parse_placed(read_text(path, LARGEST_FILE_BYTES), str(path))
    if not isinstance(document, dict):
        raise SpikematchError(f"{path} is not a test bench's configuration; it needs 'sources'")
    with blaming(document):
        sections = {k: v for k, v in as_map(document, "a configuration").items() if v is not None}
        given = with_defaults(read_options(sections, SECTIONS, "the configuration"), SECTIONS)
        sources = [_read_source(each, Path(path).parent) for each in as_list(given["sources"])]
    return BenchConfig(
        (given["network/ip"].strip(), given["network/port"]),
        given["stream/rate"],
        given["stream/npackets"],
        given["stream/autostart"],
        sources or [BenchSource("noise")],
    )


def _read_source(typed: Any, beside: Path) -> BenchSource:
    """Its options are under `options`, or as in Falcon's manual, next to `class`."""
    with blaming(typed):
        entry = dict(as_map(typed, "a source"))
        if "class" not in entry:
            raise SpikematchError(f"a source needs a 'class': {', '.join(CLASSES)}")
        kind, nested = choice(*CLASSES)(entry.pop("class")), entry.pop("options", None)
        nested_source, unnested = (BenchSource(kind).changed(each) for each in (nested, entry))
        if twice := sorted(nested_source.given.keys() & unnested.given):
            raise SpikematchError(f"{twice[0]!r} is given twice; keep one")
        return BenchSource(kind, {**nested_source.given, **unnested.given}, beside)


def first_packets(blocks: Iterable[RawPackets], count: int) -> Iterator[RawPackets]:
    for packets in blocks:
        yield packets[:count]
        if (count := count - len(packets)) <= 0:
            return
