"""Score units on a recording whose spikes are known."""

import numpy as np

from spikematch.engine import compile_plan
from spikematch.engine.scan import scan
from spikematch.neuralynx import packet_counts, packet_timestamps
from spikematch.rig import score


def match_times(units, source):
    packets = np.concatenate(list(source.blocks()))
    found = scan(compile_plan(units), packet_counts(packets))
    times = packet_timestamps(packets)[found["sample"]]
    return {name: times[found["unit"] == index] for index, name in enumerate(units.names)}


def scores(units, source, truth=None):
    truth = truth or source.truth()
    return score({name: truth.get(name, []) for name in units.names}, match_times(units, source))
