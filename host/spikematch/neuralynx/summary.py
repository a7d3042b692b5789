"""What a file holds, as plain values that suit JSON."""

import dataclasses
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikematch.neuralynx.continuous import ContinuousFile
from spikematch.neuralynx.events import PORT_LINES, EventFile
from spikematch.neuralynx.packets import packet_timestamps
from spikematch.neuralynx.raw import RawFile
from spikematch.neuralynx.spikes import SpikeFile

GAP_PERIODS = 2.5  # a swap of neighbours makes steps of two periods, and is no gap
MAX_LISTED = 16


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


class Clock:
    """Follows the timestamps of a continuous signal, a block at a time."""

    def __init__(self, rate_hz: float) -> None:
        self.rate_hz = rate_hz
        self.samples = self.gaps = self.steps_back = 0
        self.first_us: int | None = None
        self.last_us: int | None = None

    def take(self, times_us: NDArray[np.int64]) -> None:
        steps_us = np.diff(times_us if self.last_us is None else np.append(self.last_us, times_us))
        self.gaps += int((steps_us > GAP_PERIODS * 1e6 / self.rate_hz).sum())
        self.steps_back += int((steps_us <= 0).sum())
        self.samples += len(times_us)
        self.first_us = int(times_us[0]) if self.first_us is None else self.first_us
        self.last_us = int(times_us[-1])

    def facts(self) -> dict[str, Any]:
        return {
            "rate_hz": self.rate_hz,
            **time_span(self.first_us, self.last_us),
            "duration_s": self.samples / self.rate_hz,  # pauses and restarts make the span useless
            "gaps": self.gaps,
            "steps_back": self.steps_back,
        }


def summarise_raw(raw: RawFile, progress: Callable[[int], None] | None = None) -> dict[str, Any]:
    """Reads the whole file."""
    clock = Clock(raw.rate_hz)
    for packets in raw.blocks(progress):
        clock.take(packet_timestamps(packets))
    return {
        "kind": "raw",
        "path": str(raw.path),
        "application": raw.header.application,
        "records": clock.samples,
        "channel_count": raw.channels,
        **clock.facts(),
        **dataclasses.asdict(raw.damage),
    }


def summarise_continuous(file: ContinuousFile) -> dict[str, Any]:
    """Reads the whole file."""
    clock = Clock(file.rate_hz)
    for times_us, _ in file.chunks(1024):
        clock.take(times_us)
    return {
        "kind": "continuous",
        "path": str(file.path),
        "application": file.header.application,
        "records": file.records,
        "samples": clock.samples,
        "entity": file.entity,
        "channels": None if file.channel is None else (file.channel,),
        **clock.facts(),
        "microvolts_per_count": file.microvolts_per_count,
        "inverted": file.inverted,
        "filters": dataclasses.asdict(file.filters),
        "timestamp_lag_us": file.timestamp_lag_us,
        "bad_records": file.bad_records,
        "cut_bytes": file.cut_bytes,
    }


def summarise_events(events: EventFile) -> dict[str, Any]:
    times_us = events.timestamps_us.tolist() or [None]
    notes = Counter(text for text, port in zip(events.texts, events.ports, strict=True) if not port)
    rises = {
        port: {str(line): n for line in range(PORT_LINES) if (n := len(events.edges(line, port)))}
        for port in events.port_names[:MAX_LISTED]
    }
    return {
        "kind": "events",
        "path": str(events.path),
        "application": events.header.application,
        "records": len(events.texts),
        **time_span(times_us[0], times_us[-1]),
        "rising_edges": rises,
        "notes": notes.total(),
        "commonest_notes": dict(notes.most_common(MAX_LISTED)),
        "cut_bytes": events.cut_bytes,
    }
