"""The detector's arithmetic, slow and obvious. Every platform must equal this bit for bit."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from spikematch.engine import image
from spikematch.engine.filter_model import Trace, filter_stream, rounded
from spikematch.engine.native import lib
from spikematch.units.unit import Integers


class Found(NamedTuple):
    sample: int
    unit: int
    age: int
    score: int


def detect(
    plan_image: bytes,
    counts: Integers,
    gaps: Sequence[int] = (),
    blanked: Sequence[bool] | None = None,
) -> list[Found]:
    """The matches in counts[sample, channel]. `gaps` are the samples that follow a break."""
    header = np.frombuffer(plan_image, image.HEADER, 1)[0]
    blanked = [False] * len(counts) if blanked is None else list(blanked)
    found = []
    for start, end in pairwise(sorted({0, *gaps, len(counts)})):
        trace = filter_stream(header, counts[start:end], blanked[start:end])
        for kind, node in image.split_image(plan_image):
            matches = (
                Early(node, trace).run() if kind == lib.SM_NODE_EARLY else envelope(node, trace)
            )
            found += [match._replace(sample=start + match.sample) for match in matches]
    return sorted(found)


def rise_elsewhere(trace: Trace, site: Any, now: int) -> int:
    rises = trace.filtered[now] - trace.filtered[now - lib.SM_RISE_SAMPLES]
    return int(rises.sum() - rises[site["channels"][: site["wires"]]].sum())


def envelope(node: bytes, trace: Trace) -> Iterator[Found]:
    head, bands, fir = image.split_envelope(node)
    site = head["site"]
    channels = site["channels"][: site["wires"]]
    wires = trace.counts[:, channels]
    if head["input"] == lib.SM_INPUT_HIGHPASS:
        wires = trace.filtered[:, channels] << lib.SM_FILTERED_BITS
    elif head["input"] == lib.SM_INPUT_FIR:
        sums = np.array([np.convolve(wire, fir[::-1])[: len(wires)] for wire in wires.T]).T
        wires = (sums >> lib.SM_FIR_BITS).clip(-lib.SM_COUNT_LIMIT, lib.SM_COUNT_LIMIT)
    common_limit = int(head["common_rise"]) * trace.counts.shape[1]
    filling = len(fir) + lib.SM_BAND_SAMPLES
    ready = lib.SM_SETTLE_SAMPLES + filling
    for now in range(lib.SM_SETTLE_SAMPLES, len(wires)):
        if trace.hidden[now, channels].any():
            ready = max(ready, now + 1 + filling)
        if abs(rise_elsewhere(trace, site, now)) > common_limit:
            ready = max(ready, now + int(head["age"]) + 2 * lib.SM_RISE_SAMPLES)
        if now < ready:
            continue
        window = wires[now + 1 - lib.SM_BAND_SAMPLES : now + 1].T[:, None]
        met = np.sum(window > bands["low"], axis=2) + np.sum(window < bands["high"], axis=2)
        worst = met.min(axis=0)
        if worst.max() >= head["threshold"]:
            unit = int(site["first_unit"]) + int(worst.argmax())
            yield Found(now, unit, int(head["age"]), int(worst.max()))
            ready = now + int(site["dead_samples"])


class Early:
    """Scores are log odds against noise, worked out afresh for each sample."""

    def __init__(self, node: bytes, trace: Trace) -> None:
        self.trace = trace
        self.head, blocks, self.rules = image.split_early(node)
        self.site = self.head["site"]
        rows = blocks["taps"].transpose(0, 3, 1, 2, 4)
        self.rows = rows.reshape(-1, lib.SM_TAPS, lib.SM_WIRES).astype(np.int64)
        self.prior, self.owner, self.clear_tap = (
            blocks[field].ravel().tolist() for field in ("prior", "owner", "clear_tap")
        )
        self.resume = lib.SM_SETTLE_SAMPLES  # earlier samples are no evidence
        self.first: int | None = None  # the first sample of evidence; None while asleep
        self.earliest_start = 0  # of a spike that can still be matched
        self.tail: tuple[int, int] | None = None  # the row being subtracted, and its start
        self.refractory = [0] * len(self.rules)  # the earliest start of each unit's next spike

    def run(self) -> Iterator[Found]:
        wires = self.trace.filtered[:, self.site["channels"]]
        stirred = np.any((wires < self.head["gate_low"]) | (wires > self.head["gate_high"]), axis=1)
        for now in range(self.resume, len(wires)):
            if self.trace.hidden[now, self.site["channels"]].any():
                self.first, self.tail, self.resume = None, None, max(self.resume, now + 1)
            if self.first is not None:
                evidence = np.array(
                    [self.whiten(wires, t) for t in range(self.first, now + 1)[-32:]]
                )
                scores = self.scores(evidence, now)
                yield from self.decide(scores, evidence, now)
                calm = not stirred[now + 1 - lib.SM_STIR_SAMPLES : now + 1].any()
                if calm and scores.max() < self.head["sleep_score"]:
                    self.first = None
            if self.first is None and stirred[now] and now >= self.resume:
                self.first = max(now + 1 - lib.SM_WAKE_TAPS, self.resume)
                self.earliest_start = max(
                    now + 1 - lib.SM_WAKE_TAPS, self.first - lib.SM_BLIND_TAPS
                )

    def whiten(self, wires: Integers, now: int) -> Any:
        recent = wires[now + 1 - lib.SM_WHITENER_TAPS : now + 1]
        sums = np.sum(self.head["whitener"] * recent, axis=(1, 2))
        white = rounded(sums, int(self.head["whitener_shift"]))
        if self.tail and now - self.tail[1] < lib.SM_TAPS:
            white = white - self.rows[self.tail[0], now - self.tail[1]]
        return white.clip(-lib.SM_WHITE_LIMIT, lib.SM_WHITE_LIMIT)

    def scores(self, evidence: Integers, now: int) -> Integers:
        """[row, tap]: that the row's spike started `tap` samples ago."""
        columns = []
        for tap in range(min(int(self.head["taps"]), now - self.earliest_start + 1)):
            seen = evidence[-tap - 1 :]
            misses = seen - self.rows[:, tap + 1 - len(seen) : tap + 1]
            columns.append(self.prior + np.sum(seen**2) - np.sum(misses**2, axis=(1, 2)))
        return np.array(columns).T

    def decide(self, scores: Integers, evidence: Integers, now: int) -> Iterator[Found]:
        row, tap = divmod(int(scores.argmax()), scores.shape[1])
        best, owner, start = int(scores[row, tap]), self.owner[row], now - tap
        last_chance = tap == self.head["taps"] - 1
        recovering = self.trace.recovering[now, self.site["channels"]].any()
        if best <= 0 or tap < lib.SM_PEAK_TAP or (recovering and not last_chance):
            return
        seen, explained = evidence[-tap - 1 :], best - self.prior[row]
        allowed = int(self.head["misfit_per_tap"]) * len(seen) + (explained >> 2)
        if np.sum(seen**2) - explained > allowed:
            if last_chance:
                self.first, self.tail = None, None
                self.resume = now + 1 + int(self.head["misfit_hold"])
            return
        lead = best - int(scores[np.array(self.owner) != owner].max(initial=0))
        matched = (
            owner < len(self.rules)
            and start >= self.refractory[owner]
            and self.rules["margin"][owner, tap] != lib.SM_UNREACHABLE
            and lead > self.rules["margin"][owner, tap]
            and best >> lib.SM_CEILING_BITS <= self.rules["ceiling"][owner, tap]
            and not self.is_common(int(self.rules["common_rise"][owner]), start + lib.SM_PEAK_TAP)
        )
        if matched:
            yield Found(now, int(self.site["first_unit"]) + owner, tap - lib.SM_PEAK_TAP, lead)
            self.refractory[owner] = start + int(self.site["dead_samples"])
        if matched or last_chance:
            self.first, self.tail = None, (row, start)
            self.resume = start + max(self.clear_tap[row], tap + 1)

    def is_common(self, mean_rise: int, peak: int) -> bool:
        rise = rise_elsewhere(self.trace, self.site, peak)
        limit = mean_rise * self.trace.counts.shape[1]
        return bool(rise < limit if limit < 0 else rise > limit)
