"""The files of a run. `docs/run-folder.md` describes them."""

import csv
import io
import itertools
import json
import os
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from spikematch.engine.events import Event, Match, Notice, Pulse, Refusal
from spikematch.errors import SpikematchError
from spikematch.text import write_atomically

VERSION = 1
TABLES: dict[Any, str] = {
    Match: "matches.csv",
    Pulse: "pulses.csv",
    Refusal: "refusals.csv",
    Notice: "events.csv",
}
SUMMARY = "summary.json"
SETTINGS = "settings.yaml"
UNITS = "units.yaml"
LATER_UNITS = "units-{}.yaml"
TRACKING = "tracking.jsonl"
RAW = "raw.nrd"


class Table:
    """A file that ends with a whole row, even when the disk fills."""

    def __init__(self, path: Path) -> None:
        self.file = path.open("xb", buffering=0)

    def append(self, rows: Iterable[Sequence[object]]) -> None:
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(rows)
        self.append_text(text.getvalue())

    def append_text(self, text: str) -> None:
        unwritten = text.encode()
        end = self.file.tell()
        try:
            while unwritten:
                unwritten = unwritten[self.file.write(unwritten) :]
        except OSError:
            self.file.truncate(self.file.seek(end))
            raise


class RunFolder:
    """Takes a folder that holds no run; by default a new dated one under `runs/`."""

    def __init__(self, path: str | Path | None) -> None:
        self._made_folders: list[Path] = []
        self._made_files: list[Path] = []
        self._tables: dict[object, Table] = {}
        try:
            self.path = self._make_dated() if path is None else self._take(Path(path).absolute())
            for kind, name in TABLES.items():
                self._tables[kind] = Table(self.path / name)
                self._made_files.append(self.path / name)
                self._tables[kind].append([kind._fields])
        except BaseException:
            self.discard()
            raise

    def append(self, events: Iterable[Event]) -> None:
        by_kind = defaultdict(list)
        for event in events:
            by_kind[type(event)].append(event)
        # Stimuli first, since they matter most if there is room for only some.
        for kind in Pulse, Notice, Match, Refusal:
            if kind in by_kind:
                self._tables[kind].append(by_kind[kind])

    def append_tracking(self, lines: str) -> None:
        if TRACKING not in self._tables:
            self._tables[TRACKING] = Table(self.path / TRACKING)
        self._tables[TRACKING].append_text(lines)

    def claim(self, name: str) -> Path:
        """The path for a further file, which `discard` will remove."""
        if (path := self.path / name) not in self._made_files:
            self._made_files.append(path)
        return path

    def write_summary(self, summary: dict[str, Any], *, durable: bool) -> None:
        if durable:
            for table in self._tables.values():
                os.fsync(table.file.fileno())
        write_atomically(self.claim(SUMMARY), json.dumps(summary, indent=1) + "\n", durable=durable)

    def close(self) -> None:
        for table in self._tables.values():
            table.file.close()

    def discard(self) -> None:
        """Undo a failed start, removing only what it made."""
        self.close()
        for file in self._made_files:
            file.unlink(missing_ok=True)
        for folder in reversed(self._made_folders):
            with suppress(OSError):
                folder.rmdir()

    def _take(self, path: Path) -> Path:
        self._make_with_parents(path)
        later_units = LATER_UNITS.format("[0-9]*")
        for pattern in SUMMARY, *TABLES.values(), SETTINGS, UNITS, later_units, TRACKING, RAW:
            for found in path.glob(pattern):
                raise SpikematchError(
                    f"{path} already holds {found.name}, and a run is never overwritten; "
                    "choose another --out"
                )
        return path

    def _make_dated(self) -> Path:
        first = Path("runs").absolute() / f"{datetime.now():%Y-%m-%d_%H-%M-%S}"
        self._make_with_parents(first.parent)
        path, numbers = first, itertools.count(2)
        while True:
            try:
                path.mkdir()
            except FileExistsError:
                path = first.with_name(f"{first.name}_{next(numbers)}")
            else:
                self._made_folders.append(path)
                return path

    def _make_with_parents(self, path: Path) -> None:
        for folder in *reversed(path.parents), path:
            if not folder.is_dir():
                if folder.exists():
                    raise SpikematchError(f"{folder} is a file; choose another --out")
                folder.mkdir(exist_ok=True)
                self._made_folders.append(folder)
