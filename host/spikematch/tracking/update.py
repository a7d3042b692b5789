"""One step of tracking, and its line in a run's log. `docs/run-folder.md` describes the format."""

import base64
import dataclasses
import json
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from spikematch.engine.plan import Plan
from spikematch.errors import SpikematchError
from spikematch.units.unit import EarlySite, Floats, Integers, UnitSet

VERSION, LOG_FILE = 1, "tracking.jsonl"
WAVEFORM_STEP_UV = 0.02
WHITENER_STEP = 1e-5
LARGEST_ARRAY_BYTES = 4096


@dataclass(frozen=True)
class Change:
    """What to add to a site, in whole steps, so that a replay arrives at the very same numbers."""

    waveforms: Mapping[int, Integers]
    """By place among the site's units and then its competitors."""
    whitener: Integers | None = None

    def apply(self, site: EarlySite) -> EarlySite:
        shapes = list(site.shapes)
        for index, steps in self.waveforms.items():
            waveform_uv = _moved(shapes[index].waveform_uv, steps, WAVEFORM_STEP_UV)
            shapes[index] = dataclasses.replace(shapes[index], waveform_uv=waveform_uv)
        pairs = zip(site.units, shapes, strict=False)
        return dataclasses.replace(
            site,
            units=tuple(dataclasses.replace(unit, template=shape) for unit, shape in pairs),
            competitors=tuple(shapes[len(site.units) :]),
            whitener=site.whitener
            if self.whitener is None
            else _moved(site.whitener, self.whitener, WHITENER_STEP),
        )


@dataclass(frozen=True)
class Update:
    changes: Mapping[int, Change]
    """By the site's place in the set."""
    sizes: Mapping[str, float]
    """For the reader: each changed unit's size, against the one that tracking began with."""

    def apply(self, units: UnitSet) -> UnitSet:
        sites: list[Any] = list(units.sites)
        for index, change in self.changes.items():
            sites[index] = change.apply(sites[index])
        return dataclasses.replace(units, sites=tuple(sites))

    def to_line(self, after_us: int) -> str:
        sites = {
            index: {
                "waveforms": {place: _pack(steps) for place, steps in change.waveforms.items()},
                "whitener": None if change.whitener is None else _pack(change.whitener),
            }
            for index, change in self.changes.items()
        }
        fields = {"version": VERSION, "after_us": after_us, "sizes": self.sizes, "sites": sites}
        return json.dumps(fields, separators=(",", ":")) + "\n"


class Step(NamedTuple):
    """An update, and what it leads to."""

    update: Update
    units: UnitSet
    plan: Plan


def apply_line(line: bytes, units: UnitSet, where: str) -> tuple[Update, UnitSet]:
    """A logged update, and the units after it."""
    try:
        fields = json.loads(line)
        if fields["version"] != VERSION:
            raise SpikematchError(f"{where} is not of version {VERSION}; upgrade spikematch")
        changes = {
            int(index): Change(
                {int(place): _unpack(text) for place, text in site["waveforms"].items()},
                None if site["whitener"] is None else _unpack(site["whitener"]),
            )
            for index, site in fields["sites"].items()
        }
        update = Update(changes, dict(fields["sizes"]))
        return update, update.apply(units)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError, zlib.error):
        raise SpikematchError(
            f"{where} is missing or damaged, so the run cannot be followed past it; "
            "replay the raw file with --settings instead"
        ) from None


def apply_logged(units: UnitSet, folder: Path, first: int, end: int) -> UnitSet:
    """The units after these of a run's updates, which count from 0."""
    with (folder / LOG_FILE).open("rb") as log:
        for line in islice(log, first, end):
            units = apply_line(line, units, f"a line of {log.name}")[1]
    return units


def in_steps(difference: Floats, step: float) -> Integers:
    steps: Integers = np.rint(difference / step).astype(np.int32)
    return steps


def _moved(values: Floats, steps: Integers, step: float) -> Floats:
    moved: Floats = (values + steps.reshape(values.shape) * step).round(6)
    return moved


def _pack(steps: Integers) -> str:
    return base64.b64encode(zlib.compress(steps.astype("<i4").tobytes(), 9)).decode()


def _unpack(text: str) -> Integers:
    packed = base64.b64decode(text, validate=True)
    stream = zlib.decompressobj()
    steps = np.frombuffer(stream.decompress(packed, LARGEST_ARRAY_BYTES), "<i4")
    if not stream.eof:
        raise ValueError("cut short, or too long")
    return steps
