"""What a file holds, as plain values that suit JSON."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from spikematch.neuralynx.packets import packet_timestamps
from spikematch.neuralynx.raw import RawFile
from spikematch.neuralynx.spikes import SpikeFile

GAP_PERIODS = 2.5  # a swap of neighbours makes steps of two periods, and is no gap


def time_span(first_us: int | None, last_us: int | None) -> dict[str, Any]:
    duration_s = 0.0 if first_us is None or last_us is None else (last_us - first_us) / 1e6
    return {"first_timestamp_us": first_us, "last_timestamp_us": last_us, "duration_s": duration_s}


def summarise_spikes(spikes: SpikeFile) -> dict[str, Any]:
    times_us = spikes.timestamps_us
    ends_us = (int(times_us.min()), int(times_us.max())) if len(times_us) else (None, None)
    cells, counts = np.unique(spikes.cells, return_counts=True)
    return {
        "kind": "spikes",
        "path": str(spikes.path),
        "application": spikes.header.application,
        "records": len(times_us),
        "entity": spikes.entity,
        "wires": spikes.wires,
        "channels": spikes.channels,
        "rate_hz": spikes.rate_hz,
        **time_span(*ends_us),
        "waveform_samples": spikes.samples.shape[1],
        "peak_index": spikes.peak_index,
        "microvolts_per_count": spikes.microvolts_per_count,
        "inverted": spikes.inverted,
        "filters": dataclasses.asdict(spikes.filters),
        "timestamp_lag_us": spikes.timestamp_lag_us,
        "cells": dict(zip(map(str, cells), counts.tolist(), strict=True)),
        "clipped": int(spikes.clipped.sum()),
        "cut_bytes": spikes.cut_bytes,
    }


def summarise_raw(raw: RawFile, progress: Callable[[int], None] | None = None) -> dict[str, Any]:
    """Reads the whole file."""
    records = gaps = steps_back = 0
    first_us = last_us = None
    for packets in raw.blocks(progress):
        times_us = packet_timestamps(packets)
        steps_us = np.diff(times_us if last_us is None else np.append(last_us, times_us))
        gaps += int((steps_us > GAP_PERIODS * 1e6 / raw.rate_hz).sum())
        steps_back += int((steps_us <= 0).sum())
        records += len(packets)
        first_us = int(times_us[0]) if first_us is None else first_us
        last_us = int(times_us[-1])
    return {
        "kind": "raw",
        "path": str(raw.path),
        "application": raw.header.application,
        "records": records,
        "channel_count": raw.channels,
        "rate_hz": raw.rate_hz,
        **time_span(first_us, last_us),
        "duration_s": records / raw.rate_hz,  # pauses and restarted clocks make the span useless
        "gaps": gaps,
        "steps_back": steps_back,
        **dataclasses.asdict(raw.damage),
    }
