"""When after a stimulus a unit could not have been seen, for shading."""

import numpy as np

from spikematch.collision.evidence import MIN_RECALL, Evidence

STEP_US, MAX_TRIALS = 100, 50


def blind_spans_us(evidence: Evidence, unit: str, site: str, end_us: int) -> list[list[int]]:
    """By its measured recall, or else by when its wires were hidden in most trials."""
    lags_us = np.arange(0, end_us + STEP_US, STEP_US)
    if (sight := evidence.sights.get((unit, site))) and len(sight.recall):
        blind = np.interp(lags_us, sight.latencies_us, sight.recall, left=0) < MIN_RECALL
    elif len(stimuli_us := evidence.singles(site)[-MAX_TRIALS:]):
        times_us = stimuli_us[:, None] + lags_us
        hidden = evidence.hidden_from(unit).touch(times_us, times_us)
        blind = 1 - hidden.mean(axis=0) < MIN_RECALL
    else:
        return []
    edges = np.flatnonzero(np.diff(blind, prepend=False, append=False))
    spans_us: list[list[int]] = (edges.reshape(-1, 2) * STEP_US).tolist()
    return spans_us
