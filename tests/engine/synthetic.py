"""Units that match at exactly the samples that a test chooses."""

import numpy as np

from spikematch.engine import compile_plan
from spikematch.neuralynx import build_packets
from spikematch.units import Band, EnvelopeSite, Unit, UnitSet

MARK = 10_000


def marker_units(channels=(0,), rate_hz=32_000):
    """Unit M.<i> matches each sample at which the i-th of these channels is marked."""
    low = np.full((32, 1), -(2**23))
    low[-1] = MARK // 2
    band = Band(low, np.full((32, 1), 2**23))
    sites = [
        EnvelopeSite(f"M{i}", (channel,), (Unit(f"M.{i}", band),), 0, threshold=64, peak_sample=31)
        for i, channel in enumerate(channels)
    ]
    return UnitSet(rate_hz, tuple(sites))


def marker_plan(channels=(0,), rate_hz=32_000):
    return compile_plan(marker_units(channels, rate_hz))


def railed_packets(count, spans, channels=32, start_us=1_000_000):
    """Each span is (first sample, end, channel), and holds that wire on the converter's rail."""
    counts = np.zeros((count, channels), np.int32)
    for first, end, channel in spans:
        counts[first:end, channel] = 2**23 - 1
    return build_packets(start_us + np.arange(count) * 1_000_000 // 32_000, counts)


def restless_packets(count, channels):
    """Every wire is on its rail again and again, each at its own times."""
    rng = np.random.default_rng(0)
    starts = rng.integers(count, size=(channels, count // 100))
    spans = [(first, first + 2, wire) for wire, own in enumerate(starts) for first in own]
    return railed_packets(count, spans, channels)


def marker_packets(count, marks=(), channels=32, start_us=1_000_000, rate_hz=32_000):
    """Marks are (sample, channel). None matches within 64 samples of a gap, or 33 of a swap."""
    counts = np.zeros((count, channels), np.int32)
    for sample, channel in marks:
        counts[sample, channel] = MARK
    return build_packets(start_us + np.arange(count) * 1_000_000 // rate_hz, counts)
