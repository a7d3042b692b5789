"""What the graph's C processors should do, one sample at a time. Times are in microseconds."""

from collections import deque

import numpy as np


class Moments:
    def __init__(self, burn_in):
        self.burn_in, self.seen, self.mean, self.deviation = burn_in, 0, 0.0, 0.0

    @property
    def ready(self):
        return self.seen >= self.burn_in

    def add(self, value, weight):
        self.seen += 1
        if self.seen <= self.burn_in:
            weight += (1 - weight) / self.seen
        self.mean = (1 - weight) * self.mean + weight * value
        self.deviation = (1 - weight) * self.deviation + weight * abs(value - self.mean)


def running_stats(values, samples, zscore=None, half_life=None):
    moments = Moments(int(samples))
    for value in values:
        weight = 1 / samples
        if zscore is not None and moments.ready and moments.deviation:
            z = abs(value - moments.mean) / moments.deviation
            weight *= 2 ** ((zscore - z) / half_life) if z > zscore else 1
        moments.add(value, weight)
        yield moments.mean, moments.deviation


class Surge:
    """RippleDetector and BurstDetector. `smooth` and `lockout` are in samples."""

    def __init__(self, deviations, smooth, lockout):
        self.deviations, self.smooth, self.lockout = deviations, smooth, lockout
        self.moments, self.previous, self.locked = Moments(max(1, int(smooth))), 0, 0
        self.statistics = []

    def take(self, times, values, enabled=True):
        """One packet. Returns the times of its detections."""
        moments, found = self.moments, []
        if not moments.ready:
            for value in values:
                moments.add(value, 1 / moments.burn_in)
            return found
        threshold = self.deviations * moments.deviation
        for time, value in zip(times, values, strict=True):
            distance = abs(value - moments.mean)
            self.statistics.append((time, distance, threshold))
            if self.locked:
                self.locked -= 1
            elif enabled:
                if self.previous <= threshold < distance:
                    found.append(time)
                    self.locked = int(self.lockout)
                self.previous = distance
                moments.add(value, 1 / self.smooth)
        return found


def level_crossings(signal, threshold, upslope, block):
    sample = 1
    while sample < len(signal):
        pairs = zip(signal[sample - 1], signal[sample], strict=True)
        if any(a <= threshold < b if upslope else a >= threshold > b for a, b in pairs):
            yield sample
            sample += block
        sample += 1


def spikes(signal, threshold, lifetime):
    """The sample at which each began and that at which it finished, and its amplitudes."""
    previous = slopes = np.zeros(signal.shape[1])
    began = None
    for sample, values in enumerate(signal):
        if began is None:
            if np.any((previous <= threshold) & (threshold < values)):
                began, amplitudes, peaked = sample, previous, np.zeros(len(values), bool)
        else:
            peaks = ~peaked & (slopes > 0) & (values < previous)
            amplitudes, peaked = np.where(peaks, previous, amplitudes), peaked | peaks
            if sample - began == lifetime or peaked.all():
                if peaked.any():
                    yield began, sample, amplitudes
                began = None
        if began is not None:
            slopes = np.where(values != previous, values - previous, slopes)
        previous = values


def gap_filled(samples, batch, mode):
    """The sample numbers in NlxParser's packets, from those that arrived."""
    given, filled = [], 0
    for count, sample in enumerate(samples, 1):
        if count % batch == 0:
            lag = (sample - samples[0] + 1 - count) - filled
            extra = {"none": 0, "asap": lag // batch, "distributed": min(1, lag // batch)}[mode]
            given += [*samples[count - batch : count], *[sample] * (extra * batch)]
            filled += extra * batch
    return given


def synchronised(slots, target):
    """Each slot is a list of (time, text)."""
    for one_each in zip(*slots, strict=False):
        if all(text == target for _, text in one_each):
            yield max(time for time, _ in one_each)


def filtered(slots, blockers, criterion, sync, block, wait):
    """The times of the arrivals that survive. Slots are served in order within one sample."""
    latest = {}
    for time, slot in sorted((time, slot) for slot, own in enumerate(slots) for time in own):
        latest[slot] = time
        together = sum(time - other < sync for other in latest.values())
        if together >= criterion and not any(-wait <= time - each <= block for each in blockers):
            yield time


def gated(times, gates, window, invert):
    return [time for time in times if any(0 <= time - gate <= window for gate in gates) != invert]


class Scheduler:
    """EventDelayed with one delay. Call `step` at every sample."""

    def __init__(self, mode, delay, period_ms, on_detection, on_stimulation, analysis, starts):
        self.mode, self.delay, self.period_ms = mode, delay, period_ms
        self.on_detection, self.on_stimulation = on_detection, on_stimulation
        self.analysis, self.starts = analysis, starts
        self.accepted, self.given, self.pending, self.events = [], [], deque(), []

    def analysing(self, now):
        since = [now - time - start for time in self.given for start in self.starts]
        return not any(0 <= each < self.analysis for each in since)

    def step(self, now, detected):
        if detected and not (self.on_detection and self._near(now, self.accepted)):
            self._consider(now)
        while self.pending and self.pending[0] <= now:
            cause = self.pending.popleft() - self.delay
            if self.analysing(now):
                self._give("d", cause, now)

    def _near(self, time, others):
        return any(abs(time - other) // 1000 <= self.period_ms for other in others)

    def _consider(self, now):
        time = now + self.delay if self.mode == "delayed" else now
        if self.on_stimulation and self._near(time, [*self.given, *self.pending]):
            return
        self.accepted.append(now)
        if self.mode == "on time":
            self._give("o", now, now)
        else:
            self.events.append(("r", now, now))
        if self.mode == "delayed":
            self.pending.append(time)

    def _give(self, text, cause, now):
        self.given.append(now)
        self.events.append((text, cause, now))
