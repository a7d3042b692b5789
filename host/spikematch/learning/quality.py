"""The figures that say whether a unit is fit to trigger on."""

from dataclasses import replace

import numpy as np

from spikematch.learning.cross_validation import Tally
from spikematch.learning.examples import Examples
from spikematch.learning.fit import Fitter
from spikematch.learning.interference import mains_locking, measure_shape, presence
from spikematch.learning.shapes import CORE, SHIFTS
from spikematch.units.filters import noise_deviation_uv, whiten
from spikematch.units.unit import INTERVAL_EDGES_MS, TIME_BINS, Floats, Quality

REFRACTORY_US = 1500
MIN_FOR_ISOLATION = 10


def measure_quality(fitter: Fitter, cell: int, tally: Tally) -> Quality:
    examples, own = fitter.examples, fitter.kinds == cell
    mean_uv = fitter.aligned[own].mean(axis=0)
    peaks_uv = np.abs(mean_uv).max(axis=0)
    width_us, phases, wire_difference = measure_shape(mean_uv, examples)
    quality = Quality(
        spikes=examples.spike_counts[cell],
        amplitude_uv=round(float(peaks_uv.max()), 1),
        precision=None if tally.precision is None else round(tally.precision, 3),
        recall=round(tally.recall, 3),
        delay_us=tally.delay_us,
        snr=round(float(np.max(peaks_uv / noise_deviation_uv(examples.whitener))), 1),
        depth_um=_depth_um(fitter, peaks_uv),
        isolation=round(_isolation(fitter, cell), 1),
        width_us=width_us,
        phases=phases,
        # On a probe, a neuron may lie midway between its four best wires.
        wire_difference=None if examples.sorted_here else wire_difference,
    )
    return _with_timing(quality, examples, own)


def _with_timing(
    quality: Quality, examples: Examples, own: "np.typing.NDArray[np.bool_]"
) -> Quality:
    if examples.timestamps_us is None or np.count_nonzero(own) < 2:
        return quality
    all_us = examples.timestamps_us - examples.timestamps_us.min()
    times_us, end_us = np.sort(all_us[own]), max(int(all_us.max()), 1000)
    intervals_us = np.diff(times_us)
    intervals_ms = np.maximum(intervals_us / 1e3, INTERVAL_EDGES_MS[0])
    locking, mains_hz = mains_locking(times_us / 1e6)
    return replace(
        quality,
        violations=round(float(np.mean(intervals_us < REFRACTORY_US)), 4),
        mains_locking=round(locking, 3),
        mains_hz=mains_hz,
        presence=round(presence(examples, own, quality.spikes), 2),
        duration_s=round(end_us / 1e6, 3),
        time_counts=tuple(np.histogram(times_us, TIME_BINS, (0, end_us))[0].tolist()),
        interval_counts=tuple(np.histogram(intervals_ms, INTERVAL_EDGES_MS)[0].tolist()),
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


def _depth_um(fitter: Fitter, peaks_uv: Floats) -> float | None:
    if (depths_um := fitter.examples.depths_um) is None:
        return None
    return round(float(np.average(depths_um, weights=peaks_uv**2 + 1e-9)), 1)
