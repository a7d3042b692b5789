"""Examples from a spike file and its raw recording: the spikes cut again, behind our filter."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from scipy import ndimage, signal

from spikematch.errors import SpikematchError
from spikematch.learning.examples import CUT, Examples, Views, spike_rates, thin
from spikematch.learning.noise import fit_whitener, lagged_products
from spikematch.learning.recording import EDGE, Progress, Stretch, live_highpass, stretches
from spikematch.learning.unfilter import cheetah_fir, stored_waveforms
from spikematch.neuralynx import RawFile, SpikeFile
from spikematch.units.filters import fir_coefficients
from spikematch.units.unit import BAND_SAMPLES, WHITENER_TAPS, Fir, Floats, Integers

NOISE_SAMPLES = 200_000
VIEW_PEAK = 7
LAG_SPIKES = 500
LAG_REACH = 320
"""Samples by which a header's filter delay may be wrong."""


class Cutter:
    """Gathers one site's spikes and noise as the recording goes by."""

    def __init__(
        self, file: SpikeFile, name: str, channels: tuple[int, ...], raw: RawFile, view: str | None
    ) -> None:
        if max(channels) >= raw.channels:
            raise SpikematchError(
                f"{file.path} is on channel {max(channels)}, but {raw.path} has only "
                f"{raw.channels} channels; give the raw recording of the same session"
            )
        self.file, self.name, self.channels, self.view = file, name, channels, view
        self.raw = raw
        self.fir = cheetah_fir(file, raw.rate_hz) or Fir()
        self.order = np.argsort(file.timestamps_us, kind="stable")
        self.times_us = file.timestamps_us[self.order] - file.timestamp_lag_us
        self.times_us += self._find_lag_us()
        self.covered = np.zeros(len(self.order), bool)
        self.seconds = 0.0
        self.cells: list[Integers] = []
        self.cuts: list[Floats] = []
        self.views: list[Floats] = []
        self.products = np.zeros((WHITENER_TAPS * len(channels),) * 2)
        self.quiet_samples = 0
        self.wanted = self._choose()

    def _choose(self) -> np.typing.NDArray[np.bool_]:
        """A bounded share of the spikes, from the part of the session that the raw file covers."""
        first_us = next(stretches(self.raw, self.channels)).timestamps_us[0]
        span_us = self.raw.size_bytes / (72 + 4 * self.raw.channels) / self.raw.rate_hz * 1e6
        inside = (self.times_us >= first_us) & ~self.file.clipped[self.order]
        usable = np.flatnonzero(inside)
        early = usable[self.times_us[usable] <= first_us + span_us]
        wanted = np.zeros(len(self.order), bool)
        for part in early, usable:
            wanted[part[thin(self.file.cells[self.order[part]])]] = True
        return wanted

    def _locate(self, stretch: Stretch, edge: int) -> tuple[Integers, Integers]:
        """The spikes well inside a stretch, and the sample of each."""
        times = stretch.timestamps_us
        if len(times) <= 2 * edge:
            return np.zeros(0, int), np.zeros(0, int)
        spikes = np.arange(*np.searchsorted(self.times_us, [times[edge], times[-edge]]))
        return spikes, np.searchsorted(times, self.times_us[spikes] - 0.5e6 / self.raw.rate_hz)

    def _find_lag_us(self) -> int:
        """Find the file's waveforms in the raw signal, which shows that they belong together."""
        reach = np.arange(-LAG_REACH - EDGE // 2, LAG_REACH + EDGE // 2 + 1)
        found, around = [], []
        for stretch in stretches(self.raw, self.channels):
            spikes, samples = self._locate(stretch, LAG_REACH + EDGE)
            found += list(self.order[spikes])
            filtered = live_highpass(stretch.microvolts, self.raw.rate_hz)
            around.append(filtered[samples[:LAG_SPIKES, None] + reach])
            if len(found) >= LAG_SPIKES:
                break
        if not found:
            raise SpikematchError(
                f"no spike of {self.file.path} lies within {self.raw.path}; "
                "give the raw recording of the same session"
            )
        stored, times = stored_waveforms(self.file, np.array(found[:LAG_SPIKES]), self.raw.rate_hz)
        # Slopes, because they do not depend on what each low cut has left.
        stored, cuts = np.diff(stored, axis=1), np.diff(np.concatenate(around)[:LAG_SPIKES], axis=1)
        lags = np.arange(-LAG_REACH, LAG_REACH + 1)
        starts = lags + times[0] - reach[0]
        likeness = np.array([np.vdot(stored, cuts[:, at : at + stored.shape[1]]) for at in starts])
        if not likeness.max() > max(0.5 * np.vdot(stored, stored), -likeness.min()):
            raise SpikematchError(
                f"the waveforms of {self.file.path} are not on channels "
                f"{','.join(map(str, self.channels))} of {self.raw.path}; check that both are "
                "of one session, and the file's scale and polarity"
            )
        return round(int(lags[likeness.argmax()]) * 1e6 / self.raw.rate_hz)

    def take(self, stretch: Stretch) -> None:
        spikes, samples = self._locate(stretch, EDGE)
        if not self.times_us[0] - 10**6 <= stretch.timestamps_us[-1]:
            return
        if not stretch.timestamps_us[0] <= self.times_us[-1] + 10**6:
            return
        self.seconds += (len(stretch.microvolts) - 2 * EDGE) / self.raw.rate_hz
        self.covered[spikes] = True
        filtered = live_highpass(stretch.microvolts, self.raw.rate_hz)
        if self.quiet_samples < NOISE_SAMPLES:
            quiet = quiet_samples(filtered, samples)
            self.products += lagged_products(filtered, quiet)
            self.quiet_samples += len(quiet)
        chosen = self.wanted[spikes]
        self.cells.append(self.file.cells[self.order[spikes[chosen]]])
        self.cuts.append(filtered[samples[chosen, None] + CUT])
        if self.view and chosen.any():
            window = samples[chosen, None] + np.arange(BAND_SAMPLES) - VIEW_PEAK
            self.views.append(self._viewed(stretch.microvolts, filtered)[window])

    def _viewed(self, microvolts: Floats, filtered: Floats) -> Floats:
        if self.view != "cheetah":
            return filtered if self.view == "causal" else microvolts
        taps = fir_coefficients(self.fir, self.raw.rate_hz)
        padded = np.pad(microvolts, ((len(taps) // 2,) * 2, (0, 0)), "edge")
        viewed: Floats = signal.oaconvolve(padded, taps[:, None], "valid", axes=0)
        return viewed

    def examples(self) -> Examples:
        cells = np.concatenate(self.cells)
        if self.quiet_samples < 20 * len(self.products) or not len(cells):
            raise SpikematchError(
                f"{self.raw.path} has too little quiet signal beside the spikes of "
                f"{self.file.path}; give a longer recording, or leave out --raw"
            )
        views, unclipped = None, ~self.file.clipped[self.order]
        if self.view:
            views = Views(np.concatenate(self.views), self.view, self.fir, VIEW_PEAK)
        return Examples(
            self.name,
            self.channels,
            self.raw.rate_hz,
            fit_whitener(self.products / self.quiet_samples),
            np.concatenate(self.cuts),
            cells,
            spike_rates(cells, self.file.cells[self.order[self.covered]], self.seconds),
            Counter(self.file.cells[self.order[self.covered & unclipped]].tolist()),
            views=views,
        )


def quiet_samples(filtered: Floats, spikes: Integers) -> Integers:
    """Samples with no known spike, and nothing else large, in the whitener's reach."""
    deviation = np.median(np.abs(filtered[::8]), axis=0) / 0.6745
    busy = (np.abs(filtered) > 6 * deviation + 1).any(axis=1)
    busy[spikes] = True
    busy = ndimage.maximum_filter1d(busy, 80, origin=20)
    busy[:EDGE] = busy[-EDGE:] = True
    return np.flatnonzero(~busy)[::2]


def recut(cutters: Sequence[Cutter], raw: RawFile, progress: Progress | None) -> list[Examples]:
    """One pass over the recording serves every site."""
    channels = sorted({channel for cutter in cutters for channel in cutter.channels})
    for times, microvolts in stretches(raw, channels, progress):
        for cutter in cutters:
            cutter.take(Stretch(times, microvolts[:, np.searchsorted(channels, cutter.channels)]))
    return [cutter.examples() for cutter in cutters]
