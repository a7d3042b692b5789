"""The figures that say whether a unit is fit to trigger on."""

import numpy as np

from spikematch.learning.cross_validation import Tally
from spikematch.learning.fit import Fitter
from spikematch.learning.shapes import CORE, SHIFTS
from spikematch.units.filters import noise_deviation_uv, whiten
from spikematch.units.unit import Quality

REFRACTORY_US = 1500
MIN_FOR_ISOLATION = 10


def measure_quality(fitter: Fitter, cell: int, tally: Tally) -> Quality:
    examples, own = fitter.examples, fitter.kinds == cell
    peaks_uv = np.abs(fitter.aligned[own].mean(axis=0)).max(axis=0)
    violations = None
    if examples.timestamps_us is not None and np.count_nonzero(own) > 1:
        intervals_us = np.diff(np.sort(examples.timestamps_us[own]))
        violations = round(float(np.mean(intervals_us < REFRACTORY_US)), 4)
    return Quality(
        spikes=examples.spike_counts[cell],
        amplitude_uv=round(float(peaks_uv.max()), 1),
        precision=None if tally.precision is None else round(tally.precision, 3),
        recall=round(tally.recall, 3),
        delay_us=tally.delay_us,
        snr=round(float(np.max(peaks_uv / noise_deviation_uv(examples.whitener))), 1),
        isolation=round(_isolation(fitter, cell), 1),
        violations=violations,
    )


def _isolation(fitter: Fitter, cell: int) -> float:
    kinds, counts = np.unique(fitter.kinds, return_counts=True)
    means = {
        kind: whiten(fitter.examples.whitener, fitter.aligned[fitter.kinds == kind].mean(axis=0))
        for kind, count in zip(kinds, counts, strict=True)
        if count >= MIN_FOR_ISOLATION or kind == cell
    }
    own = means.pop(cell)
    others = np.concatenate([np.zeros_like(own)[None], *(SHIFTS @ mean for mean in means.values())])
    return float(np.linalg.norm((others - own)[:, CORE], axis=(1, 2)).min())
