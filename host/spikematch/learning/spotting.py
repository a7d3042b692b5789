"""Find a site's known shapes in a signal, with hindsight, and say how likely each one is.

The live matcher reports only sure, prompt matches of units. Their mean is larger than the neuron,
since noise helped them over the threshold. Here each event is shared between every shape, delay and
the noise, by its odds. Means weighted that way have no such bias.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import ndimage

from spikematch.learning.examples import CUT, CUT_PEAK, CUT_SAMPLES, SLACK
from spikematch.learning.recording import EDGE
from spikematch.learning.shapes import DELAYS, SHIFTS
from spikematch.units.filters import whiten
from spikematch.units.unit import EarlySite, Floats, Integers

WINDOW = slice(CUT_PEAK - 12, CUT_PEAK + 20)
APART = 16
"""Of two events within this many samples, only the likelier is seen."""
FAINTEST_NATS = -4
MISFIT_VARIANCES = 1.5
MISFIT_SHARE = 0.15
"""An event may leave this many times the noise unexplained, and this share of its own energy."""
CHUNK = 4096


@dataclass(frozen=True)
class Detections:
    samples: Integers
    cuts_uv: Floats
    """[event, CUT, wire]"""
    chances: Floats
    """[event, shape, delay]. What an event's chances lack of 1 is the noise's."""
    clean: NDArray[np.bool_]
    """Whether one shape explains it. Overlaps, artefacts and strangers are not clean."""

    def aligned_sums(self, chosen: NDArray[np.bool_]) -> Floats:
        """[shape, sample, wire]: the chosen events, each moved onto the shape and weighted."""
        by_delay = np.tensordot(self.chances[chosen], self.cuts_uv[chosen], (0, 0))
        sums: Floats = (SHIFTS[::-1] @ by_delay).sum(axis=1)[:, SLACK:-SLACK]
        return sums


def white_windows(whitener: Floats, waveforms_uv: Floats) -> Floats:
    """[..., shape's sample, wire] as vectors in which the noise is 1 in every direction."""
    white = whiten(whitener, waveforms_uv)[..., WINDOW.start - SLACK : WINDOW.stop - SLACK, :]
    return white.reshape(*white.shape[:-2], -1)


class Spotter:
    def __init__(self, site: EarlySite, rate_hz: float) -> None:
        self.whitener = site.whitener
        waveforms = np.array([shape.waveform_uv for shape in site.shapes], np.float32)
        padded = np.pad(waveforms, ((0, 0), (SLACK, SLACK), (0, 0)), "edge")
        self.rows = white_windows(site.whitener, (SHIFTS @ padded[:, None])[:, :, SLACK:-SLACK])
        """[shape, delay, window]"""
        self.energy = np.sum(self.rows**2, axis=2)
        self.variance = np.array([[s.amplitude_spread**2] for s in site.shapes], np.float32)
        self.prior = np.log([[s.rate_hz / rate_hz] for s in site.shapes], dtype=np.float32)

    def spot(self, filtered_uv: Floats) -> Detections:
        """In [sample, wire] behind the live high-pass, but for its edges."""
        white = np.ascontiguousarray(whiten(self.whitener, filtered_uv), np.float32)
        wires = white.shape[1]
        windows = sliding_window_view(white.ravel(), self.rows.shape[2])[::wires]
        starts = self._candidates(windows)
        samples = starts + CUT_PEAK - WINDOW.start
        cuts_uv = filtered_uv[samples[:, None] + CUT].reshape(-1, CUT_SAMPLES, wires)
        return Detections(samples, cuts_uv, *self.weigh(windows[starts]))

    def weigh(self, events: Floats) -> tuple[Floats, NDArray[np.bool_]]:
        """The chances of [event, white window], and which events are clean."""
        products = np.tensordot(events, self.rows, (1, 2))
        explained = self._explained(products, self.energy)
        nats = explained / 2 + self._penalty(self.energy) + np.log(DELAYS[1] - DELAYS[0])
        top = nats.max(axis=(1, 2), keepdims=True, initial=0)
        odds = np.exp(nats - top)
        chances = odds / (odds.sum(axis=(1, 2), keepdims=True) + np.exp(-top))
        best = explained.max(axis=(1, 2), initial=0)
        allowed = MISFIT_VARIANCES * events.shape[1] + MISFIT_SHARE * best
        return (chances, np.sum(events**2, axis=1) - best <= allowed)

    def _candidates(self, windows: Floats) -> Integers:
        middle = len(DELAYS) // 2
        rows, energy = self.rows[:, middle], self.energy[:, middle, None]
        nats = np.empty(len(windows), np.float32)
        for start in range(0, len(windows), CHUNK):
            products = rows @ np.ascontiguousarray(windows[start : start + CHUNK]).T
            each = self._explained(products, energy) / 2 + self._penalty(energy)
            nats[start : start + CHUNK] = each.max(axis=0)
        peaks = (nats > FAINTEST_NATS) & (nats == ndimage.maximum_filter1d(nats, 2 * APART + 1))
        peaks[:EDGE] = peaks[-EDGE:] = False
        return np.flatnonzero(peaks)

    def _explained(self, products: Floats, energy: Floats) -> Floats:
        """The energy that a shape takes from an event, at the likeliest size."""
        give = self.variance / (1 + self.variance * energy)
        explained: Floats = 2 * products - energy + give * (products - energy) ** 2
        return explained

    def _penalty(self, energy: Floats) -> Floats:
        penalty: Floats = self.prior - np.log1p(self.variance * energy) / 2
        return penalty
