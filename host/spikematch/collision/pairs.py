"""Paired pulses and trains: the refractory period, and whether the unit follows."""

from typing import NamedTuple

import numpy as np

from spikematch.collision.criteria import Criteria
from spikematch.collision.evidence import TRAIN_US, Evidence, count_between, last_before
from spikematch.collision.response import Response
from spikematch.collision.trials import SPIKE_US, Count


class Following(NamedTuple):
    refractory_us: int | None
    """The shortest gap from which both pulses are answered, if a shorter one failed."""
    fast: Count
    """Later pulses at the preset's following rate."""


def measure_following(
    evidence: Evidence, unit: str, site: str, response: Response, criteria: Criteria
) -> Following:
    """Only a pulse whose forerunner was answered counts, since the axon was then free."""
    at_us, spikes_us = evidence.stimuli[site], evidence.all_spikes(unit)
    gaps_us = at_us - last_before(at_us, at_us)
    start_us, end_us = response.window_us(wide=True)
    # The window must not reach back to the forerunner's answer.
    opens_us = at_us + np.maximum(start_us, round(max(response.peaks_us)) - gaps_us // 2)
    answered = count_between(spikes_us, opens_us, at_us + end_us) > 0
    peaks_us = at_us + round(response.latency_us)
    hidden = evidence.gaps.touch(at_us - TRAIN_US, at_us + end_us) | evidence.hidden_from(
        unit
    ).touch(peaks_us - SPIKE_US, peaks_us + SPIKE_US)
    usable = (gaps_us < TRAIN_US) & np.roll(answered, 1) & ~hidden
    order = np.argsort(gaps_us[usable])
    gaps_us, answered = gaps_us[usable][order], answered[usable][order]

    fast = np.abs(gaps_us / criteria.following_period_us - 1) <= 0.25
    failures_below = np.cumsum(np.where(answered, -1, 1))
    refractory_us = None
    if failures_below.max(initial=0) > 0 and (step := failures_below.argmax() + 1) < len(gaps_us):
        refractory_us = int(gaps_us[step])
    return Following(refractory_us, Count(int(answered[fast].sum()), int(fast.sum())))
