"""Where a graph's paths and URIs lead."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from spikematch.config.text import suggest
from spikematch.errors import SpikematchError

RUN_SCHEMES = (
    *("runroot", "rungroup", "runbase", "run", "test", "templatebase", "template", "templatetest"),
    *("lastrungroup", "lastrunbase", "lastrun", "lasttest"),
)
"""Those that may be known only once a run starts."""

_URI = re.compile(r"(\w+)://(.*)", re.DOTALL)


@dataclass(frozen=True)
class Paths:
    folders: Mapping[str, Path] = field(default_factory=dict)
    """By scheme. `resources` implies `graphs` and `filters` inside it."""
    beside: Path | None = None
    """The graph file's folder, which is searched too."""
    confined: bool = False
    """Refuse whatever lies outside the folders, as for a client's graph."""

    def __post_init__(self) -> None:
        folders = {scheme: Path(path).expanduser() for scheme, path in self.folders.items()}
        if resources := folders.get("resources"):
            folders = {name: resources / name for name in ("graphs", "filters")} | folders
        object.__setattr__(self, "folders", {s: path.absolute() for s, path in folders.items()})

    def adding(self, **folders: Path) -> "Paths":
        return replace(self, folders={**self.folders, **folders})

    def resolve(self, text: str, default: str) -> Path:
        """A bare relative path lies in the folder of the `default` scheme."""
        if "\0" in text:
            raise SpikematchError(f"{text!r} is not a path")
        if uri := _URI.fullmatch(text):
            path = self._folder(uri[1]) / uri[2].lstrip("/")
        elif text.startswith(("/", "~/")):
            path = Path(text).expanduser()
        else:
            path = Path(text) if text.startswith(".") else self._folder(default) / text
        return self.allow(path)

    def find(self, text: str, default: str) -> Path:
        """A file to read. A relative one may also lie near the graph, as in Falcon's resources."""
        if _URI.fullmatch(text) or text.startswith(("/", "~/")) or "\0" in text:
            places = [self.resolve(text, default)]
        else:
            folders = [self.folders[default]] if default in self.folders else []
            folders = [Path()] if text.startswith(".") else folders
            if self.beside:
                folders += self.beside, *(up / default for up in (self.beside / "x").parents[:4])
            places = [folder / text for folder in folders or [Path()]]
            places = [self._direct(place) for place in places]
            places = [place for place in places if self._allows(place)] or [self.allow(places[0])]
        for place in places:
            if place.is_file():
                return place
        hint = "" if _URI.fullmatch(text) else f", or name its folder with --uri {default}=DIR"
        raise SpikematchError(f"there is no file {places[0]}; check the name{hint}")

    def check_output(self, text: str) -> None:
        """What can be told of a path to write to, before there is a run."""
        uri = _URI.fullmatch(text)
        if uri[1] not in RUN_SCHEMES if uri else text.startswith(("/", "~/", ".")):
            self.resolve(text, "run")

    def allow(self, path: Path) -> Path:
        if not self._allows(path := self._direct(path)):
            raise SpikematchError(f"{path} is outside the server's folders; use one of their URIs")
        return path

    def _direct(self, path: Path) -> Path:
        """A detour through `..` could probe, or make, a folder outside on its way back in."""
        return Path(os.path.normpath(path.absolute())) if self.confined else path

    def _allows(self, path: Path) -> bool:
        real = Path(os.path.realpath(path))
        return not self.confined or any(
            real.is_relative_to(os.path.realpath(folder)) for folder in self.folders.values()
        )

    def _folder(self, scheme: str) -> Path:
        if scheme not in self.folders:
            known = f"; or {suggest(scheme, self.folders)}" if self.folders else ""
            raise SpikematchError(f"{scheme}:// has no folder; give --uri {scheme}=DIR{known}")
        return self.folders[scheme]
