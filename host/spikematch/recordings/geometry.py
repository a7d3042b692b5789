"""Where a probe's channels lie."""

import json
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from spikematch.config.text import read_text
from spikematch.errors import SpikematchError, import_extra, warn

Positions = dict[int, tuple[float, float]]
"""For each channel that is wired to the probe, micrometres across it and along it."""

FILE_LIMIT_BYTES = 16 * 2**20
READERS = {".json": "read_probeinterface", ".prb": "read_prb", ".meta": "read_spikeglx"}
LIBRARY_NAME = re.compile(r"(\w+)/(\w[\w.+-]*)")
PROBE_PITCH_UM = 10_000
"""Probes of one file may each have their own origin, so they are set this far apart."""


def positions_of(places: Any, channels: Iterable[int] | None = None) -> Positions | None:
    """None unless each channel has a place of its own. Programs write zeros or NaN for none."""
    array = np.asarray(places)
    if array.dtype.kind not in "iuf" or array.ndim != 2 or array.shape[1] not in (2, 3):
        return None
    wired = list(range(len(array)) if channels is None else channels)
    if len(wired) != len(array) or not np.isfinite(array).all():
        return None
    positions = {c: (float(p[0]), float(p[1])) for c, p in zip(wired, array, strict=True) if c >= 0}
    distinct = len(set(positions.values())) == sum(channel >= 0 for channel in wired)
    return positions if positions and distinct else None


def amplifier_positions(amplifier: Mapping[str, Any] | None) -> Positions | None:
    """From what an acquisition program said of its stream."""
    return positions_of((amplifier or {}).get("positions_um"))


def run_positions(recording: Path) -> Positions | None:
    """Of a run's raw.nrd, from the summary beside it. Learning can do without them."""
    if recording.name != "raw.nrd":
        return None
    try:
        summary = json.loads(read_text(recording.with_name("summary.json"), FILE_LIMIT_BYTES))
        return amplifier_positions(summary["amplifier"])
    except (OSError, SpikematchError, ValueError, LookupError, TypeError, AttributeError):
        return None


def read_probe(name: str | Path) -> Positions:
    """From a file that probeinterface reads, or MAKER/MODEL in its library."""
    path, model = Path(name), LIBRARY_NAME.fullmatch(str(name))
    reader = READERS.get(path.suffix.lower())
    if not (path.is_file() if reader else model and not path.exists()):
        raise SpikematchError(
            f"{name} names no probe; give a .json, .prb or .meta file that exists, or MAKER/MODEL"
        )
    if reader and path.stat().st_size > FILE_LIMIT_BYTES:
        raise SpikematchError(f"{name} is too large for a probe's file; give another")
    library = import_extra("probeinterface", "probe")
    if reader == "read_prb" and [int(n) for n in re.findall(r"\d+", library.__version__)] < [0, 5]:
        raise SpikematchError(
            f"this probeinterface would run {name} as a program; install version 0.5 or later"
        )
    try:
        if model and not reader:
            found = library.get_probe(*model.groups())
        else:
            found = getattr(library, str(reader))(path)
        probes = getattr(found, "probes", [found])
        places = [
            p.contact_positions[:, :2] + (i * PROBE_PITCH_UM, 0) for i, p in enumerate(probes)
        ]
        wiring = [probe.device_channel_indices for probe in probes]
    except Exception as error:  # the library has no exception of its own
        raise SpikematchError(
            f"probeinterface cannot read {name} ({str(error)[:200] or type(error).__name__}); "
            "give a file that it wrote"
        ) from error
    channels = None
    if any(each is not None for each in wiring):
        channels = [
            int(channel)
            for own, each in zip(places, wiring, strict=True)
            for channel in ([-1] * len(own) if each is None else each)
        ]
    if not places or not (positions := positions_of(np.concatenate(places), channels)):
        raise SpikematchError(f"{name} does not give each channel a place of its own; correct it")
    if channels is None:
        warn(f"{name} states no wiring, so its contacts are taken as channels 0, 1, 2 and so on")
    return positions
