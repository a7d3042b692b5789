"""Sort a probe, whose neurons show on more channels than an electrode has, to one cell each.

Each channel's events are clustered on its neighbourhood. A neuron is found on several channels,
and the copies are known by their shared spikes.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spikematch.errors import SpikematchError
from spikematch.interchange.sorting import MAX_CLUSTERS, Sorting
from spikematch.learning.detect import (
    MAX_EVENTS,
    THRESHOLD_DEVIATIONS,
    Collector,
    find_events,
    is_common,
    spike_band,
    spike_heights,
)
from spikematch.learning.examples import CUT, Examples
from spikematch.learning.neighbourhoods import Neighbourhoods
from spikematch.learning.recording import Progress, Stretch, live_highpass, stretches
from spikematch.learning.shapes import CORE, SHIFTS, align
from spikematch.learning.sorted_times import Counted
from spikematch.recordings import Signal
from spikematch.units.filters import noise_deviation_uv, whiten
from spikematch.units.unit import MAX_WIRES, MIN_SPIKES, Floats, Integers

MAX_CHANNEL_EVENTS = 4000
NOISE_SAMPLES = 30_000
EVENT_SHARE, CLUSTER_SHARE = 0.75, 0.9
"""Of the neighbourhood's largest peak, what an event and a cluster need on the channel."""
MIN_ENERGY = 40
"""Whitened. Noise that crosses the threshold reaches about 30 on a neighbourhood."""
SAME_SPIKE_S = 0.0003
MAX_LAG_S = 0.002
"""A spike's later phases are detected this long after its trough."""
COPY_SHARE = 0.5
MIN_PAIR_SHARE = 0.1
"""Two neurons share fewer of their spikes than this by chance."""


@dataclass(frozen=True, eq=False)
class Events:
    """One channel's, in one stretch."""

    filtered: Stretch
    """The channel's neighbourhood, behind the live high-pass."""
    peaks: Integers


class Clusters:
    """One channel's. They are learned from some of its events, and label all of them."""

    def __init__(self, examples: Examples) -> None:
        # Here, because scikit-learn takes a second to import.
        from spikematch.learning.sorting import sort_examples

        examples = sort_examples(examples)
        cells, self.whitener = examples.cells, examples.whitener
        kinds = np.unique(cells)
        members = (align(examples.waveforms_uv[cells == k], self.whitener) for k in kinds)
        # Medians, because on a probe many spikes have a neighbour's spike upon them.
        typical = np.array([np.median(each, axis=0) for each in members])
        white = whiten(self.whitener, typical)
        heights = np.abs(typical).max(axis=1) / noise_deviation_uv(self.whitener)
        is_home = heights[:, 0] >= CLUSTER_SHARE * heights.max(axis=1)
        stands_out = np.sum(white[:, CORE] ** 2, axis=(1, 2)) > MIN_ENERGY
        self.own = np.flatnonzero((kinds > 0) & is_home & stands_out)
        shifted = SHIFTS @ white[:, None]
        self._templates = shifted[:, :, CORE].reshape(len(kinds) * len(SHIFTS), -1)
        self._samples: list[Integers] = []
        self._labels: list[Integers] = []

    def label(self, samples: Integers, cuts_uv: Floats) -> None:
        points = whiten(self.whitener, cuts_uv)[:, CORE].reshape(len(samples), -1)
        odds = points @ self._templates.T - np.sum(self._templates**2, axis=1) / 2
        labels = odds.argmax(axis=1) // len(SHIFTS)
        kept = np.isin(labels, self.own) & (odds.max(axis=1) > 0)
        self._samples.append(samples[kept])
        self._labels.append(labels[kept].astype(np.int16))

    def trains(self) -> list[Integers]:
        if not self._samples:
            return []
        samples, labels = np.concatenate(self._samples), np.concatenate(self._labels)
        return [samples[labels == each] for each in self.own]


def sort_probe(signal: Signal, near: Neighbourhoods, progress: Progress | None = None) -> Sorting:
    """Cells are numbered in the order of `near`. The recording is read twice."""
    counted, size = Counted(signal), signal.size_bytes
    clusters = _cluster(counted, near, progress)
    told = None if progress is None else lambda done: progress(size + done)
    for _, channel, events in _events(counted, near, told):
        if channel in clusters and len(events.peaks):
            times_us = events.filtered.timestamps_us[events.peaks]
            samples = np.rint(times_us * (signal.rate_hz / 1e6)).astype(np.int64)
            clusters[channel].label(
                samples, events.filtered.microvolts[events.peaks[:, None] + CUT]
            )
    trains = [t for each in clusters.values() for t in each.trains() if len(t) >= MIN_SPIKES]
    trains = [trains[index] for index in without_copies(trains, signal.rate_hz)]
    if not 0 < len(trains) <= MAX_CLUSTERS:
        raise SpikematchError(
            f"{len(trains)} neurons stand out on the probe of {signal.path}, and 1 to "
            f"{MAX_CLUSTERS} are needed; give another recording, or name electrodes with --channels"
        )
    cells = np.repeat(np.arange(1, len(trains) + 1), list(map(len, trains)))
    return Sorting(signal.path, signal.rate_hz, np.concatenate(trains), None, cells)


def _cluster(
    signal: Signal, near: Neighbourhoods, progress: Progress | None
) -> dict[int, Clusters]:
    most = min(MAX_CHANNEL_EVENTS, MAX_EVENTS // len(near))
    collectors = {
        channel: Collector(signal.rate_hz, len(wires), None, most, NOISE_SAMPLES)
        for channel, wires in near.items()
    }
    for number, channel, events in _events(signal, near, progress):
        if number % collectors[channel].every == 0:
            cells = np.zeros(len(events.peaks), int)
            collectors[channel].add(number, events.filtered, events.peaks, cells)
    found = {}
    for channel, wires in near.items():
        examples = collectors.pop(channel).examples(f"ch{channel}", wires)
        if examples and len(examples.cells) >= MIN_SPIKES and len((new := Clusters(examples)).own):
            found[channel] = new
    return found


def _events(
    signal: Signal, near: Neighbourhoods, progress: Progress | None
) -> Iterator[tuple[int, int, Events]]:
    """With the stretch's number and the channel. What came on all channels at once is left out."""
    channels, rate_hz = sorted(near), signal.rate_hz
    reach = round(SAME_SPIKE_S * rate_hz)
    around = np.arange(-reach, reach + 1)[:, None]
    for number, (times_us, microvolts) in enumerate(stretches(signal, channels, progress)):
        band, filtered = spike_band(microvolts, rate_hz), live_highpass(microvolts, rate_hz)
        # A row for each channel, so that a neighbourhood is quick to copy.
        rows, total = np.ascontiguousarray(filtered.T), filtered.sum(axis=1)
        for channel, wires in near.items():
            columns = np.searchsorted(channels, wires)
            peaks = find_events(band[:, columns[:1]], rate_hz, THRESHOLD_DEVIATIONS)
            heights = spike_heights(band[peaks[:, None, None] + around, columns])
            peaks = peaks[heights[:, reach, 0] >= EVENT_SHARE * heights.max(axis=(1, 2))]
            own = rows[columns].T
            if (others := len(channels) - len(wires)) >= 2 * MAX_WIRES:
                peaks = peaks[~is_common(own, (total - own.sum(axis=1)) / others, peaks)]
            yield number, channel, Events(Stretch(times_us, own), peaks)


def without_copies(trains: list[Integers], rate_hz: float) -> list[int]:
    """Which trains of ascending samples stay. A copy has half of its spikes in longer trains."""
    if not trains:
        return []
    owners = np.repeat(np.arange(len(trains)), list(map(len, trains)))
    samples = np.concatenate(trains)
    order = np.argsort(samples, kind="stable")
    samples, owners = samples[order], owners[order]
    reach, width = round(MAX_LAG_S * rate_hz), round(SAME_SPIKE_S * rate_hz)
    kept = np.zeros(len(trains), bool)
    for index in sorted(range(len(trains)), key=lambda each: -len(trains[each])):
        own = trains[index][:: 1 + len(trains[index]) // MAX_CHANNEL_EVENTS]
        first, last = np.searchsorted(samples, [own - reach, own + reach + 1])
        spikes = np.repeat(np.arange(len(own)), last - first)
        places = np.arange(len(spikes)) + (last - np.cumsum(last - first))[spikes]
        others, lags = owners[places], samples[places] - own[spikes]
        shared = np.zeros(len(own), bool)
        often = np.bincount(others, minlength=len(trains)) >= MIN_PAIR_SHARE * len(own)
        for other in np.flatnonzero(kept & often):
            pair = others == other
            at_lag = spikes[pair][np.abs(lags[pair] - np.median(lags[pair])) <= width]
            if len(at_lag) >= max(MIN_PAIR_SHARE * len(own), np.count_nonzero(pair) / 2):
                shared[at_lag] = True
        kept[index] = shared.mean() < COPY_SHARE
    return [int(index) for index in np.flatnonzero(kept)]
