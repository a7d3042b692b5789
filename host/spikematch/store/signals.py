"""What a box sends besides spikes: LFP, and snapshots of its units' waveforms."""

import math
from collections import defaultdict
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikematch.engine.events import Match
from spikematch.neuralynx.packets import RAW_MICROVOLTS, packet_counts, packet_timestamps
from spikematch.runs.worker import Worker
from spikematch.store.box_options import StoreOptions
from spikematch.store.client import StoreClient
from spikematch.store.coverage import Stretch
from spikematch.units import UnitSet
from spikematch.units.unit import SHAPE_PEAK, SHAPE_SAMPLES

BACKLOG_BYTES, BATCH_PACKETS = 24 << 20, 1024
PASS_BAND, STOP_BAND = 0.3, 0.5
"""As shares of the LFP's rate."""
KAISER_BETA, KERNEL_PERIODS = 7.0, 24
MAX_AVERAGED, BASELINE_SAMPLES, KEPT_SAMPLES = 32, 8, 384


@cache
def low_pass(ratio: float) -> NDArray[np.float64]:
    """For keeping one sample in `ratio`. It is symmetric, so it delays nothing."""
    half = math.ceil(KERNEL_PERIODS * ratio / 2)
    kernel = np.sinc((PASS_BAND + STOP_BAND) / ratio * np.arange(-half, half + 1))
    kernel *= np.kaiser(len(kernel), KAISER_BETA)
    return np.asarray(kernel / kernel.sum())


class Tail:
    """The newest samples of an unbroken stream."""

    def __init__(self) -> None:
        self.times_us: NDArray[Any] = np.zeros(0, np.int64)
        self.samples: NDArray[Any] = np.zeros((0, 0))

    def extend(self, times_us: NDArray[Any], samples: NDArray[Any], kept: int) -> None:
        if kept and len(self.times_us):
            times_us = np.concatenate([self.times_us[-kept:], times_us])
            samples = np.concatenate([self.samples[-kept:], samples])
        self.times_us, self.samples = times_us, samples

    def nearest(self, times_us: Any, rate_hz: float) -> Any:
        return self.times_us.searchsorted(times_us - 0.5e6 / rate_hz)


class Lfp:
    """A sample whose filter would reach over a gap stays missing."""

    def __init__(self, channels: list[int], rate_hz: float, client: StoreClient) -> None:
        self._channels, self._rate_hz, self._client = channels, rate_hz, client
        self._tail, self._next = Tail(), 0

    def take(self, stretch: Stretch) -> None:
        counts, tail, sender = packet_counts(stretch.packets), self._tail, self._client.sender
        if not sender or max(self._channels) >= counts.shape[1]:
            self._tail = Tail()
            return
        kernel, step_us = low_pass(max(1, self._rate_hz / sender.lfp_hz)), 1e6 / sender.lfp_hz
        half = len(kernel) // 2
        # The spare samples let a slewed clock go on with the very next one.
        kept = (len(kernel) + KEPT_SAMPLES) * stretch.follows
        microvolts = counts[:, self._channels] * RAW_MICROVOLTS
        tail.extend(packet_timestamps(stretch.packets), microvolts, kept)
        if len(tail.times_us) < len(kernel):
            return
        first_us, last_us = tail.times_us[[half, -half - 1]] + stretch.offset_us
        first, end = max(self._next, math.ceil(first_us / step_us)), int(last_us // step_us) + 1
        if first < end:
            wanted_us = np.arange(first, end) * step_us - stretch.offset_us
            centres = tail.nearest(wanted_us, self._rate_hz).clip(
                half, len(tail.samples) - half - 1
            )
            values = [
                np.einsum("s,sc", kernel, tail.samples[c - half : c + half + 1]) for c in centres
            ]
            # Just after, so that a store whose samples lie half way always rounds alike.
            self._client.send_lfp(math.floor(first * step_us) + 1, np.array(values))
            self._next = end


class Waveforms:
    """A snapshot is the mean of a unit's first spikes in a period, unfiltered."""

    def __init__(self, units: UnitSet, period_us: int, client: StoreClient) -> None:
        self._wires = {unit.name: list(s.channels) for s in units.sites for unit in s.units}
        self._rate_hz, self._period_us, self._client = units.rate_hz, period_us, client
        self._tail, self._period = Tail(), 0
        self._unfinished: list[Match] = []
        self._cut: dict[str, list[tuple[int, NDArray[Any]]]] = defaultdict(list)

    def take(self, stretch: Stretch) -> None:
        tail, packets = self._tail, stretch.packets
        tail.extend(
            packet_timestamps(packets), packet_counts(packets), KEPT_SAMPLES * stretch.follows
        )
        matches, self._unfinished = self._unfinished * stretch.follows + stretch.matches, []
        for match in matches:
            self._reach(time_us := match.peak_us + stretch.offset_us)
            if match.unit not in self._wires or len(self._cut[match.unit]) == MAX_AVERAGED:
                continue
            first = tail.nearest(match.peak_us, self._rate_hz) - SHAPE_PEAK
            if first + SHAPE_SAMPLES > len(tail.samples):
                self._unfinished.append(match)
            elif first >= 0:
                counts = tail.samples[first : first + SHAPE_SAMPLES, self._wires[match.unit]]
                self._cut[match.unit].append((time_us, counts))
        self._reach(int(tail.times_us[-1]) + stretch.offset_us)

    def flush(self) -> None:
        for unit, cuts in self._cut.items():
            if cuts:
                mean = np.mean([counts for _, counts in cuts], axis=0) * RAW_MICROVOLTS
                self._client.send_waveform(cuts[0][0], unit, mean - mean[:BASELINE_SAMPLES].mean(0))
        self._cut.clear()

    def _reach(self, time_us: int) -> None:
        if (period := time_us // self._period_us) > self._period:
            self._period = period
            self.flush()


class Signals:
    """On a worker of its own, so that no spike waits for a filter. Falling behind leaves a gap."""

    def __init__(self, units: UnitSet, options: StoreOptions, client: StoreClient) -> None:
        self.skipped = 0
        """Packets."""
        self._period_us, self._client = options.waveforms_us, client
        self._lfp = Lfp(list(options.lfp), units.rate_hz, client) if options.lfp else None
        self._waveforms: Waveforms | None = None
        self._batch: list[Stretch] = []
        self._broken = False
        self.worker = Worker("store-signals", BACKLOG_BYTES)
        self.expect(units)

    def expect(self, units: UnitSet) -> None:
        self._hand_over()
        self.worker.offer(partial(self._begin, units))

    def take(self, stretch: Stretch) -> None:
        if not stretch.follows:
            self._hand_over()
        self._batch.append(stretch)
        if sum(len(each.packets) for each in self._batch) >= BATCH_PACKETS:
            self._hand_over()

    def close(self) -> None:
        self._hand_over()
        self.worker.offer(partial(self._begin, None))
        self.worker.close()
        self.worker.join()

    def _hand_over(self) -> None:
        batch, self._batch = self._batch, []
        if batch and (self._lfp or self._period_us):
            job = partial(self._work, batch, batch[0].follows and not self._broken)
            self._broken = not self.worker.offer(job, sum(each.packets.nbytes for each in batch))
            self.skipped += self._broken * sum(len(each.packets) for each in batch)

    def _begin(self, units: UnitSet | None) -> None:
        if self._waveforms:
            self._waveforms.flush()
        if units and self._period_us:
            self._waveforms = Waveforms(units, self._period_us, self._client)

    def _work(self, batch: list[Stretch], follows: bool) -> None:
        packets = np.concatenate([each.packets for each in batch])
        matches = [match for each in batch for match in each.matches]
        for taker in self._lfp, self._waveforms:
            if taker:
                taker.take(Stretch(packets, matches, follows, batch[-1].offset_us))
