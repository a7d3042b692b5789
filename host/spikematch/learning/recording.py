"""A raw signal of any length, as short unbroken stretches."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import signal

from spikematch.neuralynx import RAW_MICROVOLTS, packet_counts, packet_timestamps
from spikematch.recordings import Signal
from spikematch.units.filters import fir_coefficients, highpass_coefficients
from spikematch.units.unit import Fir, Floats, Integers

Progress = Callable[[int], None]

STRETCH_SAMPLES = 2**16
EDGE = 128
"""Samples at either end of a stretch that are left alone: the filters have not settled there."""


class Stretch(NamedTuple):
    timestamps_us: Integers
    microvolts: Floats
    """[sample, channel]"""


def stretches(
    file: Signal, channels: Sequence[int], progress: Progress | None = None
) -> Iterator[Stretch]:
    times: list[Integers] = []
    counts: list[Integers] = []
    for packets in file.blocks(progress):
        times.append(packet_timestamps(packets))
        counts.append(packet_counts(packets)[:, channels])
        if sum(map(len, times)) >= STRETCH_SAMPLES:
            yield from _split_at_gaps(np.concatenate(times), np.concatenate(counts), file.rate_hz)
            times, counts = [], []
    if times:
        yield from _split_at_gaps(np.concatenate(times), np.concatenate(counts), file.rate_hz)


def _split_at_gaps(times: Integers, counts: Integers, rate_hz: float) -> Iterator[Stretch]:
    breaks = np.flatnonzero(np.abs(np.diff(times) * rate_hz / 1e6 - 1) > 0.5) + 1
    for start, end in zip([0, *breaks], [*breaks, len(times)], strict=True):
        if end - start > 3 * EDGE:
            microvolts = counts[start:end].astype(np.float32) * np.float32(RAW_MICROVOLTS)
            yield Stretch(times[start:end], microvolts)


def live_highpass(microvolts: Floats, rate_hz: float) -> Floats:
    numerator, denominator = np.array(highpass_coefficients(rate_hz), np.float32)
    filtered: Floats = signal.lfilter(numerator, denominator, microvolts - microvolts[0], axis=0)
    return filtered


def envelope_input(
    view: str, fir: Fir, microvolts: Floats, filtered: Floats, rate_hz: float
) -> Floats:
    if view != "cheetah":
        return filtered if view == "causal" else microvolts
    taps = fir_coefficients(fir, rate_hz)
    padded = np.pad(microvolts, ((len(taps) // 2,) * 2, (0, 0)), "edge")
    viewed: Floats = signal.oaconvolve(padded, taps[:, None], "valid", axes=0)
    return viewed
