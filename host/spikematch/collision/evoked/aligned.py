"""Lay a sweep on a common grid, with the artefact's onset at the same sample in every trial."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import signal

from spikematch.collision.evidence import Flags, Times
from spikematch.collision.evoked.electrodes import Electrode
from spikematch.collision.evoked.hidden import find_corners, find_saturation, widen
from spikematch.collision.sweeps import BEFORE_US, Sweep
from spikematch.neuralynx import RAW_MICROVOLTS, packet_counts, packet_timestamps
from spikematch.units.filters import highpass_coefficients
from spikematch.units.unit import Floats

AFTER_US = 3000
"""Beyond the longest latency, so that the last spike is whole."""
ONSET_US = -1500, 5000
"""Where the artefact may begin, from the time that was logged."""
SOON_US = 1000
SHORTEST_VIEW_US = 750
"""A glimpse between two hidden stretches, such as a pulse's phases, is of no use."""
DEAD_WIRE_UV = 1
"""A wire whose templates stay under this was dead already when they were learned."""


@dataclass(frozen=True)
class Grid:
    rate_hz: float
    longest_latency_us: int

    @property
    def zero(self) -> int:
        """The sample of the onset."""
        return self.samples(BEFORE_US)

    @property
    def length(self) -> int:
        return self.zero + self.samples(self.longest_latency_us + AFTER_US)

    def samples(self, duration_us: float) -> int:
        return round(duration_us * self.rate_hz / 1e6)

    def lags_us(self, places: ArrayLike) -> Times:
        lags_us: Times = np.rint((np.asarray(places) - self.zero) * 1e6 / self.rate_hz)
        return lags_us.astype(np.int64)


class Aligned(NamedTuple):
    """Arrays are [channel, sample], for the channels that electrodes use."""

    at_us: int
    onset_us: int
    filtered_uv: Floats
    """Behind the live high-pass, as the templates are."""
    hidden: Flags
    own: Flags
    """[sample]: those that are not left to another stimulus's sweep."""


class Aligner:
    def __init__(self, grid: Grid, electrodes: Sequence[Electrode]) -> None:
        self.grid = grid
        self.channels = sorted({channel for each in electrodes for channel in each.channels})
        self._bends_uv = np.zeros(len(self.channels), np.float32)
        self._needed = np.zeros(len(self.channels), bool)
        for each in electrodes:
            rows, sharpest_uv = self.rows(each), np.abs(np.diff(each.waveforms_uv, 2, axis=1)).max()
            self._bends_uv[rows] = np.maximum(self._bends_uv[rows], sharpest_uv)
            self._needed[rows] |= np.abs(each.waveforms_uv).max(axis=(0, 1)) > DEAD_WIRE_UV

    def rows(self, electrode: Electrode) -> list[int]:
        return [self.channels.index(channel) for channel in electrode.channels]

    def align(self, sweep: Sweep, others_us: Sequence[int] = ()) -> Aligned:
        """`others_us` are the stimuli nearby. Each has the signal from itself to the next."""
        grid = self.grid
        later_us = min((at for at in others_us if at > sweep.at_us), default=None)
        earlier_us = max((at for at in others_us if at < sweep.at_us), default=None)
        onset_us = self._find_onset(sweep, earlier_us) if sweep.stimulated else sweep.at_us
        microvolts, recorded = self._on_grid(sweep, onset_us, self.channels)
        own = recorded | (np.arange(grid.length) >= grid.zero)
        if later_us is not None:
            own[max(grid.zero + grid.samples(later_us - sweep.at_us) - 2, 0) :] = False
        if earlier_us is not None:
            reach = grid.length - grid.samples(sweep.at_us - earlier_us)
            own[: np.clip(reach, 0, grid.zero)] = False

        rest_uv = microvolts[:, grid.zero + grid.samples(ONSET_US[0])]
        hidden = find_saturation(
            microvolts, rest_uv, self._needed, grid.zero, grid.samples(SOON_US)
        )
        hidden |= find_corners(microvolts, self._bends_uv) | ~(own & recorded)
        glimpse = grid.samples(SHORTEST_VIEW_US)
        hidden = ~widen(~widen(hidden, 1, glimpse), glimpse - 1, 0)
        # Leaving out the hidden steps keeps the pulse from ringing in the filter.
        steps = np.diff(microvolts, axis=1, prepend=microvolts[:, :1]) * ~hidden
        filtered_uv = signal.lfilter([1], highpass_coefficients(grid.rate_hz)[1], steps)
        return Aligned(sweep.at_us, onset_us, filtered_uv.astype(np.float32), hidden, own)

    def raw_uv(self, sweep: Sweep, onset_us: int, channel: int) -> Floats:
        """Less the level before the stimulus."""
        (microvolts,), recorded = self._on_grid(sweep, onset_us, [channel])
        last = self.grid.zero + self.grid.samples(ONSET_US[0])
        return np.where(recorded, microvolts - np.median(microvolts[last - 64 : last]), np.nan)

    def _on_grid(self, sweep: Sweep, onset_us: int, channels: list[int]) -> tuple[Floats, Flags]:
        """Microvolts as [channel, sample], and which samples were recorded."""
        grid = self.grid
        places = np.rint((packet_timestamps(sweep.packets) - onset_us) * grid.rate_hz / 1e6)
        wanted = np.arange(grid.length) - grid.zero
        packets = np.searchsorted(places, wanted).clip(0, len(places) - 1)
        counts = packet_counts(sweep.packets).T[channels][:, packets]
        # A clock that is rounded to whole microseconds may slip by one place, and lose nothing.
        recorded = (np.abs(places[packets] - wanted) <= 1) & (wanted <= places[-1])
        return counts.astype(np.float32) * np.float32(RAW_MICROVOLTS), recorded

    def _find_onset(self, sweep: Sweep, earlier_us: int | None) -> int:
        """The first corner near the stimulus; with none, the stimulus's own sample."""
        times_us = packet_timestamps(sweep.packets)
        first_us = sweep.at_us + ONSET_US[0]
        if earlier_us is not None:
            first_us = max(first_us, sweep.at_us - (sweep.at_us - earlier_us) // 8)
        start, first, own, last = np.searchsorted(
            times_us, [first_us - 10_000, first_us, sweep.at_us, sweep.at_us + ONSET_US[1]]
        )
        if last - start > 2:
            microvolts = packet_counts(sweep.packets)[start:last].T[self.channels] * RAW_MICROVOLTS
            corners = find_corners(microvolts, self._bends_uv)[:, first - start :].any(axis=0)
            if corners.any():
                return int(times_us[first + corners.argmax() + 1])
        near = own < len(times_us) and times_us[own] - sweep.at_us < 2e6 / self.grid.rate_hz
        return int(times_us[own]) if near else sweep.at_us
