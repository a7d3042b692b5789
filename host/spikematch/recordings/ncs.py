"""A set of NCS files as one signal, each on its A/D channel."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from spikematch.errors import SpikematchError, warn
from spikematch.neuralynx import ContinuousFile
from spikematch.neuralynx.continuous import RECORD, RECORD_SAMPLES
from spikematch.recordings.signal import (
    LACKING_POLARITY,
    LACKING_SCALE,
    SampledSignal,
    Samples,
    SignalFacts,
    require_facts,
)

HARMLESS_LOW_CUT_HZ, HARMLESS_HIGH_CUT_HZ = 50, 5000


class Follower:
    """Reads one file at the times that another sets."""

    def __init__(self, file: ContinuousFile, records: int) -> None:
        lag_us = file.timestamp_lag_us
        self.chunks = ((times - lag_us, stored) for times, stored in file.chunks(records))
        self.reach_us = 0.5e6 / file.rate_hz + 1
        self.chunk = next(self.chunks, None)

    def at(self, times_us: NDArray[np.int64]) -> NDArray[np.float32]:
        """Its stored samples, and NaN where it has none."""
        found = np.full(len(times_us), np.nan, np.float32)
        while self.chunk:
            own_us, stored = self.chunk
            if np.array_equal(own_us, times_us):
                self.chunk = next(self.chunks, None)
                return stored.astype(np.float32)
            places = np.searchsorted(own_us, times_us - self.reach_us).clip(max=len(own_us) - 1)
            near = np.abs(own_us[places] - times_us) <= self.reach_us
            found[near] = stored[places[near]]
            if own_us[-1] > times_us[-1]:
                break
            self.chunk = next(self.chunks, None)
        return found


class NcsSignal(SampledSignal):
    """It covers the times that all its files do."""

    def __init__(self, files: Sequence[ContinuousFile], facts: SignalFacts) -> None:
        first = files[0]
        for file in files:
            if not file.records:
                raise SpikematchError(f"{file.path} has a header and no samples; leave it out")
            if abs(file.rate_hz / first.rate_hz - 1) > 1e-3:
                raise SpikematchError(
                    f"{first.path} runs at {first.rate_hz:g} Hz and {file.path} at "
                    f"{file.rate_hz:g} Hz; give files of one rate"
                )
        self.files = files
        self._scales = np.array([signed_scale(file, facts) for file in files], np.float32)
        samples = first.records * RECORD_SAMPLES
        super().__init__(first.path, place(files), first.rate_hz, samples)
        self.damage.cut_bytes = sum(file.cut_bytes for file in files)
        if narrow := next(filter(is_narrow, files), None):
            warn(
                f"{narrow.path} was filtered within the spike band and the raw stream is not, "
                "so its spikes have another shape than the live ones"
            )

    def samples(self) -> Iterator[Samples]:
        records = max(self.block_samples // RECORD_SAMPLES, 8)
        followers = [Follower(file, records) for file in self.files[1:]]
        shared = False
        for times_us, stored in self.files[0].chunks(records):
            times_us = times_us - self.files[0].timestamp_lag_us
            wires = np.array([stored, *(each.at(times_us) for each in followers)], np.float32).T
            whole = ~np.isnan(wires).any(axis=1) & (times_us >= 0)
            shared |= bool(whole.any())
            self.damage.junk_bytes = RECORD.itemsize * sum(file.bad_records for file in self.files)
            yield times_us[whole], wires[whole] * self._scales
        if followers and not shared:
            raise SpikematchError(
                f"{self.path} and the other NCS files have no time in common; "
                "give the files of one recording"
            )


def signed_scale(file: ContinuousFile, facts: SignalFacts) -> float:
    scale = facts.microvolts_per_count or file.microvolts_per_count
    inverted = file.inverted if facts.inverted is None else facts.inverted
    lacking = {LACKING_SCALE: scale is None, LACKING_POLARITY: inverted is None}
    require_facts(f"the header of {file.path}", lacking)
    assert scale
    return -scale if inverted else scale


def place(files: Sequence[ContinuousFile]) -> list[int]:
    if unstated := [file for file in files if file.channel is None]:
        warn(
            f"{unstated[0].path} does not state its A/D channel, so the NCS files go on channels "
            "0, 1, ... in the order given"
        )
        return list(range(len(files)))
    taken: dict[int, ContinuousFile] = {}
    for file in files:
        if (other := taken.setdefault(file.channel or 0, file)) is not file:
            raise SpikematchError(
                f"{other.path} and {file.path} are both of channel {file.channel}; leave one out"
            )
    return list(taken)


def is_narrow(file: ContinuousFile) -> bool:
    low_hz, high_hz = file.filters.low_cut_hz or 0, file.filters.high_cut_hz or np.inf
    return bool(low_hz > HARMLESS_LOW_CUT_HZ or high_hz < HARMLESS_HIGH_CUT_HZ)
