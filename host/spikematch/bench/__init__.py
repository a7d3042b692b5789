"""Measure latency, on this machine or through a real rig."""

from spikematch.bench.plots import plot_bench
from spikematch.bench.spread import Spread
from spikematch.bench.suite import run_bench

__all__ = ["Spread", "plot_bench", "run_bench"]
