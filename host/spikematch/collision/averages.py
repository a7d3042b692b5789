"""Mean waveforms that let the eye check a verdict. The report and the page both draw them."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from spikematch.collision.evidence import Evidence, Times, Trace, count_between
from spikematch.collision.finding import Test
from spikematch.collision.trials import COLLISION, CONTROL, LATE
from spikematch.units.unit import Floats

MIN_AVERAGED, MAX_AVERAGED, MAX_SPONTANEOUS = 3, 30, 300
AROUND_PEAK_US = -1200, 2000
PULSE_US = 600
"""Nothing is averaged sooner after a stimulus, where one sample's jitter is millivolts."""
LEVEL_SAMPLES = 4
DISTURBED_US = 5000
"""After a response's window."""


class Mean(NamedTuple):
    values: Floats
    errors: Floats
    """Standard errors."""
    averaged: int

    @classmethod
    def of(cls, curves: Floats) -> "Mean":
        errors = curves.std(axis=0, ddof=1) / np.sqrt(len(curves))
        return cls(curves.mean(axis=0), errors, len(curves))


class Difference(NamedTuple):
    """The mean of free trials less that of collision trials, as recorded.

    Artefact and field cancel, and the spike that collided is left, with no detection.
    """

    times_us: Floats
    microvolts: Floats
    errors_uv: Floats
    free: int
    collisions: int
    spontaneous_uv: Floats | None
    """The unit's mean spike before the stimuli, moved to the response's latency."""


class Shapes(NamedTuple):
    """[sample, wire], as a share of the spontaneous peak."""

    evoked: Mean
    spontaneous: Mean


def averaged_trials(test: Test) -> tuple[Times, Times]:
    """The newest free and collision trials, responding or not. Late ones make up the controls."""
    control_us, late_us, collision_us = (
        test.trials.stimuli_us[test.trials.kinds == kind] for kind in (CONTROL, LATE, COLLISION)
    )
    return np.append(late_us, control_us)[-MAX_AVERAGED:], collision_us[-MAX_AVERAGED:]


def difference(test: Test, traces: Mapping[int, Trace], spikes_us: Times) -> Difference | None:
    raws = {at_us: trace for at_us, trace in traces.items() if trace.raw_uv is not None}
    if not raws:
        return None
    period_us = float(np.median(np.diff(next(iter(raws.values())).times_us)))
    latency_us = test.response.latency_us
    lags_us = np.arange(*(round(us / period_us) for us in AROUND_PEAK_US)) * period_us
    lags_us = lags_us[latency_us + lags_us >= PULSE_US]
    free, collisions = (
        _mean_around(((raws[at], latency_us) for at in own.tolist() if at in raws), lags_us)
        for own in averaged_trials(test)
    )
    if not free or not collisions:
        return None
    earlier = (
        (trace, spike_us - at_us)
        for at_us, trace in raws.items()
        for spike_us in spikes_us[
            slice(*np.searchsorted(spikes_us, (at_us + trace.times_us[0], at_us - lags_us[-1])))
        ]
    )
    spontaneous = _mean_around(earlier, lags_us)
    return Difference(
        latency_us + lags_us,
        free.values - collisions.values,
        np.hypot(free.errors, collisions.errors),
        free.averaged,
        collisions.averaged,
        spontaneous.values if spontaneous else None,
    )


def shapes(evidence: Evidence, unit: str, test: Test) -> Shapes | None:
    if unit not in evidence.waveforms:
        return None
    (peaks_us, values), trials = evidence.waveforms[unit], test.trials
    evoked_us = (trials.stimuli_us + trials.latencies_us)[trials.free & trials.responded]
    since_us = peaks_us - test.response.window_us(wide=True)[1] - DISTURBED_US
    stimuli = count_between(evidence.all_stimuli, since_us, peaks_us + AROUND_PEAK_US[1])
    whole = np.isfinite(values).all(axis=(1, 2))
    evoked, spontaneous = (
        _levelled(values[np.flatnonzero(whole & chosen)[-MAX_SPONTANEOUS:]])
        for chosen in (np.isin(peaks_us, evoked_us), stimuli == 0)
    )
    if min(len(evoked), len(spontaneous)) < MIN_AVERAGED:
        return None
    peak = np.abs(spontaneous.mean(axis=0)).max() or 1
    return Shapes(Mean.of(evoked / peak), Mean.of(spontaneous / peak))


def _mean_around(moments: Iterable[tuple[Trace, float]], lags_us: Floats) -> Mean | None:
    cuts = [
        np.interp(at_us + lags_us, trace.times_us, trace.raw_uv, np.nan, np.nan)
        for trace, at_us in moments
        if trace.raw_uv is not None
    ]
    cuts = [cut for cut in cuts if np.isfinite(cut).all()]
    return Mean.of(_levelled(np.array(cuts))) if len(cuts) >= MIN_AVERAGED else None


def _levelled(cuts: Floats) -> Floats:
    """[cut, sample, ...], each less the straight line through its two ends."""
    first, last = (cuts[:, end].mean(axis=1) for end in np.s_[:LEVEL_SAMPLES, -LEVEL_SAMPLES:])
    shares = (np.arange(cuts.shape[1]) - (LEVEL_SAMPLES - 1) / 2) / (cuts.shape[1] - LEVEL_SAMPLES)
    lines = np.multiply.outer(1 - shares, first) + np.multiply.outer(shares, last)
    levelled: Floats = cuts - lines.swapaxes(0, 1)
    return levelled
