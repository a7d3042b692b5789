"""A decoder that has learned a mark for every bin, so that a test can dictate what it decodes."""

import numpy as np

from decoder.rule_rig import ARMS, Script, rig
from graph.processor_rig import make

GROUPS = 0, 5, 9
START_MS, BIN_MS = 6000, 6
"""Training is over before the start, which is the edge of a time bin."""
WELL = 100, 100


def _train(feed):
    places = [(arm, own, bin) for arm, own in enumerate(ARMS.values()) for bin in own]
    for frame, (arm, own, bin) in enumerate(places * 3):
        time_us = 1000 * (START_MS - 300 + 2 * frame)
        feed.frames(time_us, WELL, arm, (bin - own[0] + 0.5) / len(own))
        feed.spikes(time_us + np.array([100, 200, 300]), GROUPS, [100 * bin] * 3)
    feed.lfp(1000 * np.arange(START_MS - 300, START_MS))


def stretch(first_ms, last_ms, spikes=(), frames=None, lost=()):
    """Times count from the start. A spike is its ms, group and bin; a frame its ms, x and y."""
    if frames is None:
        frames = [(ms, *WELL) for ms in range(first_ms, last_ms, 30)]

    def step(feed):
        feed.lfp([1000 * (START_MS + ms) for ms in range(first_ms, last_ms) if ms not in lost])
        for ms, group, bin in spikes:
            feed.spikes(1000 * (START_MS + ms) + 10 * (1 + group), group, 100 * bin)
        for ms, *leds in frames:
            feed.frames(1000 * (START_MS + ms), leds, 0, 0.5)

    return step


def burst(first_ms, bin=22, groups=GROUPS, length_ms=36):
    times = range(first_ms, first_ms + length_ms, BIN_MS)
    return [(ms, group, bin) for ms in times for group in groups]


def decoding(kind, steps, camera=True, transition="uniform", classes=(), **options):
    options = {name.replace("_", " "): value for name, value in options.items()}
    steps = [_train, lambda feed: graph.set("decoder.frozen", True), *steps]
    own = {"training speed": 0, "time bin": BIN_MS, "delay": BIN_MS, "transition": transition}
    graph = rig(
        Script(steps, groups=GROUPS, dimensions=1, lfp_rate_hz=1000),
        kind,
        options,
        {"decoded": "decoder.decoded"} | ({"position": "place"} if camera else {}),
        ["events", "decoder.decoded"] + ["details"] * (kind == "RemoteRepresentation"),
        {"decoder": make("ClusterlessDecoder", **own)},
        ["source.clock=decoder.clock", "source.spikes=decoder.spikes", "place=decoder.position"],
        classes,
    )
    return graph


def in_ms(times_us):
    return [time_us / 1000 - START_MS for time_us in times_us]
