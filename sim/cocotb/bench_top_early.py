"""The early matcher in the whole design against the model, among packets that leave no trace."""

import numpy as np
from bench_top import of_kind, running, spoilt
from clocked import bench

from engine.scenes import random_shape, random_whitener
from spikematch.engine import compile_plan
from spikematch.engine.events import Match
from spikematch.engine.model import detect
from spikematch.engine.rules import Route
from spikematch.learning.cross_validation import raw_counts
from spikematch.learning.noise import draw_noise
from spikematch.neuralynx import build_packets
from spikematch.units import EarlySite, Unit, UnitSet

RATE_HZ, SAMPLES, CHANNELS = 32_000, 96, (4, 17)


@bench
async def matches_equal_the_model(dut):
    rng = np.random.default_rng(3)
    whitener = random_whitener(rng, len(CHANNELS))
    shapes = [random_shape(rng, len(CHANNELS), 150) for _ in range(2)]
    units = tuple(Unit(f"S.{i}", shape, 0) for i, shape in enumerate(shapes))
    site = EarlySite("S", CHANNELS, units, 0, whitener=whitener, lookahead=6, certainty=3)
    plan = compile_plan(UnitSet(RATE_HZ, (site,)))
    signal = draw_noise(whitener, 2 * SAMPLES, rng)
    for first, shape in zip((30, 64), shapes, strict=True):
        signal[first:][: len(shape.waveform_uv)] += shape.waveform_uv
    counts = rng.normal(0, 500, (SAMPLES, 32)).astype(np.int32)
    counts[:, CHANNELS] = raw_counts(signal, RATE_HZ)[:SAMPLES]
    times_us = 1_000_000 + np.arange(SAMPLES) * 1_000_000 // RATE_HZ
    expected = detect(plan.image, counts)
    assert [found.unit for found in expected] == [0, 1]

    packets = list(build_packets(times_us, counts))
    # If one of these reached the filters, it would count as an artefact and hide the spike.
    railed = build_packets(times_us, np.full_like(counts, 2**23 - 1))
    for found in reversed(expected):
        packets.insert(found.sample, spoilt(railed[found.sample]))
        packets.insert(found.sample - 2, railed[found.sample - 4])
    board = await running(dut, False, plan, {"S.0": Route((1,)), "S.1": Route((2,))})
    await board.send(packets)
    matches = of_kind(Match, await board.events())
    assert [(each.timestamp_us, each.unit, each.score) for each in matches] == [
        (times_us[found.sample], plan.unit_names[found.unit], found.score) for found in expected
    ]
    assert board.lines == [1, 2]
