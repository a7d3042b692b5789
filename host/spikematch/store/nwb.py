"""An excerpt of a store as NWB. Times are seconds from the store's row 0."""

import bisect
import json
import math
import uuid
from collections import defaultdict
from collections.abc import Mapping
from datetime import datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from spikematch.engine.bits import Counts, count
from spikematch.errors import SpikematchError, import_extra
from spikematch.interchange.nwb import Subject
from spikematch.store.excerpt import Excerpt
from spikematch.store.reader import BLOCK_BYTES
from spikematch.store.roster import System

LIMITS = {
    "spikes": 100_000_000,
    "units": 1_000_000,
    "observation intervals": 20_000_000,
    "waveforms": 250_000,
}
"""These are held in memory. The LFP is not."""
SUBJECT_KEYS = {"subject": "subject_id", "species": "species", "sex": "sex", "age": "age"}
SESSION_KEYS = "experimenter", "institution", "lab", "session_id"

Snapshots = dict[tuple[int, ...], list[tuple[int, int, Any]]]
"""By shape: each one's time, bit and microvolts."""


def write_nwb(excerpt: Excerpt, path: Path, metadata: Mapping[str, Any]) -> int:
    pynwb, snapshots = import_extra("pynwb", "nwb"), _snapshots(excerpt)
    spikes, active = 0, np.zeros_like(excerpt.mask)
    for _, bit, _ in (each for alike in snapshots.values() for each in alike):
        active[bit // 32] |= np.uint32(1 << bit % 32)
    for _, rows in excerpt.pieces():
        active |= np.bitwise_or.reduce(rows)
        _check("spikes", spikes := spikes + count(rows))
        _check("units", count(active[None]))
    neurons, file = excerpt.neurons(active), _new_file(pynwb, excerpt, metadata)
    _check("units", len(neurons))
    if len(neurons):
        file.units = _units(pynwb, excerpt, neurons)
    _add_waveforms(pynwb, file, excerpt, neurons, snapshots)
    recorded = [
        s
        for s in excerpt.store.systems.values()
        if s.lfp_channels and excerpt.mask[s.columns].any()
    ]
    samples = _lfp_samples(excerpt, recorded[0].name) if recorded else range(0)
    empty = _add_lfp(pynwb, file, excerpt, recorded, samples) if samples else {}
    with pynwb.NWBHDF5IO(path, "w-") as writer:
        writer.write(file)
        for system, data in empty.items():
            for at in range(0, len(samples), step := BLOCK_BYTES // (4 * data.dataset.shape[1])):
                part = samples[at : at + step]
                data.dataset[at : at + len(part)] = excerpt.store.lfp(system, part.start, part.stop)
    return spikes


def _check(what: str, amount: int) -> None:
    if amount > LIMITS[what]:
        raise SpikematchError(
            f"an export to NWB takes {LIMITS[what]:,} {what}; "
            "choose fewer with --neuron, --start and --end, or write .npz"
        )


def _new_file(pynwb: Any, excerpt: Excerpt, metadata: Mapping[str, Any]) -> Any:
    store = excerpt.store
    subject = Subject(
        **{to: str(metadata[key]) for key, to in SUBJECT_KEYS.items() if key in metadata}
    )
    return pynwb.NWBFile(
        session_description=f"spikematch store {store.path.name}",
        identifier=str(uuid.uuid4()),
        session_start_time=datetime.fromisoformat(store.created),
        experiment_description=f"Spikes in bins of {store.bin_us} us.",
        keywords=["spike store"],
        notes=f"Time 0 is {store.origin_us} us on the systems' clock. The session's start is when "
        f"the store was made. Written by spikematch {version('spikematch')}.",
        data_collection=json.dumps(dict(metadata), ensure_ascii=False),
        subject=pynwb.file.Subject(description="as given to the store", **vars(subject)),
        **{key: str(metadata[key]) for key in SESSION_KEYS if key in metadata},
    )


def _seconds(excerpt: Excerpt, times_us: Any) -> Any:
    return (np.asarray(times_us) - excerpt.store.origin_us) / 1e6


def _units(pynwb: Any, excerpt: Excerpt, neurons: Counts) -> Any:
    """From whole columns, since pynwb adds rows one spike at a time."""
    names = excerpt.store.systems.names(neurons)
    systems = [name.partition("/")[0] for name in names]
    seen_s = [_seconds(excerpt, own) for own in excerpt.observed_us()]
    by_system = dict(zip(excerpt.store.systems, seen_s, strict=True))
    observed = [by_system[system] for system in systems]
    _check("observation intervals", sum(map(len, observed)))
    ragged = {
        "spike_times": ("the start of each spike's bin, in seconds", *_trains(excerpt, neurons)),
        "obs_intervals": (
            "when its system's bins were not missing, in seconds",
            np.concatenate(observed),
            np.cumsum([len(own) for own in observed]),
        ),
    }
    columns = [
        pynwb.core.VectorData(name="unit_name", description="SYSTEM/NEURON", data=names),
        pynwb.core.VectorData(name="system", description="that sent it", data=systems),
    ]
    for name, (description, values, ends) in ragged.items():
        column = pynwb.core.VectorData(name=name, description=description, data=values)
        index = pynwb.core.VectorIndex(name=f"{name}_index", data=ends.astype("u8"), target=column)
        columns += [column, index]
    return pynwb.misc.Units(
        name="units",
        description="the store's neurons",
        id=np.arange(len(neurons)),
        columns=columns,
        resolution=excerpt.store.bin_us / 1e6,
    )


def _trains(excerpt: Excerpt, neurons: Counts) -> tuple[Any, Counts]:
    """All spike times, neuron after neuron, and where each neuron's end. It is a counting sort."""
    counts = np.zeros(len(neurons), np.int64)
    for _, bits in excerpt.spikes():
        owners, own = np.unique(neurons.searchsorted(bits), return_counts=True)
        counts[owners] += own
    times_s, ends = np.empty(counts.sum()), counts.cumsum() - counts
    for times_us, bits in excerpt.spikes():
        order = bits.argsort(kind="stable")
        places = neurons.searchsorted(bits[order])
        owners, firsts, own = np.unique(places, return_index=True, return_counts=True)
        slots = np.repeat(ends[owners] - firsts, own) + np.arange(len(bits))
        times_s[slots] = _seconds(excerpt, times_us[order])
        ends[owners] += own
    return times_s, ends


def _snapshots(excerpt: Excerpt) -> Snapshots:
    found: Snapshots = defaultdict(list)
    start_us, kept = excerpt.time_us(excerpt.start), 0
    mask = dict(enumerate(excerpt.mask.tolist()))
    end_us = math.inf if excerpt.end_us is None else excerpt.end_us
    for time_us, bit, microvolts in excerpt.store.waveforms():
        if start_us <= time_us < end_us and mask.get(bit // 32, 0) >> bit % 32 & 1:
            found[microvolts.shape].append((time_us, bit, microvolts.copy()))
            _check("waveforms", kept := kept + 1)
    return found


def _module(file: Any) -> Any:
    return file.processing.get("ecephys") or file.create_processing_module(
        "ecephys", "the store's LFP and waveforms"
    )


def _add_waveforms(
    pynwb: Any, file: Any, excerpt: Excerpt, neurons: Counts, snapshots: Snapshots
) -> None:
    """As tables, since a SpikeEventSeries needs electrodes that the store does not know."""
    core = pynwb.core
    for (samples, wires), alike in snapshots.items():
        times_us, bits, microvolts = zip(*sorted(alike, key=lambda each: each[0]), strict=True)
        columns = [
            core.VectorData(
                name="time", description="in seconds", data=_seconds(excerpt, times_us)
            ),
            core.DynamicTableRegion(
                name="unit",
                description="its unit",
                data=neurons.searchsorted(bits),
                table=file.units,
            ),
            core.VectorData(
                name="waveform",
                description="samples x wires, in microvolts",
                data=np.array(microvolts),
            ),
        ]
        name = f"waveforms_{samples}x{wires}"
        _module(file).add(core.DynamicTable(name=name, description="snapshots", columns=columns))


def _lfp_samples(excerpt: Excerpt, system: str) -> range:
    store = excerpt.store
    stop = bisect.bisect(range(2**48), False, key=lambda at: not len(store.lfp(system, at, at + 1)))
    if excerpt.end_us is not None:
        stop = min(stop, math.ceil((excerpt.end_us - store.origin_us) * store.lfp_hz / 1e6))
    return range(math.ceil(excerpt.start * store.bin_us * store.lfp_hz / 1e6), stop)


def _add_lfp(
    pynwb: Any, file: Any, excerpt: Excerpt, systems: list[System], samples: range
) -> dict[str, Any]:
    """By system, the datasets that are still to be filled."""
    store, empty = excerpt.store, {}
    _module(file).add(lfp := pynwb.ecephys.LFP())
    for index, system in enumerate(systems):
        name = f"{index}-{system.name}".replace(":", "_").replace("\\", "_")
        device = file.create_device(name=name, description="an acquisition system")
        group = file.create_electrode_group(name, "its LFP channels", "unknown", device)
        for _ in range(system.lfp_channels):
            file.add_electrode(group=group, location="unknown")
        own = list(range(len(file.electrodes)))[-system.lfp_channels :]
        empty[system.name] = pynwb.H5DataIO(shape=(len(samples), len(own)), dtype=np.dtype("<f4"))
        lfp.create_electrical_series(
            name=f"lfp_{name}",
            description=f"of {system.name}; what is missing is NaN",
            data=empty[system.name],
            electrodes=file.create_electrode_table_region(own, "its channels"),
            conversion=1e-6,
            starting_time=samples.start / store.lfp_hz,
            rate=store.lfp_hz,
        )
    return empty
