"""Where a sweep can show no spike: in the pulse itself, and while the amplifier is saturated."""

import numpy as np
from scipy import ndimage

from spikematch.collision.evidence import Flags
from spikematch.units.unit import FULL_SCALE_UV, Floats

CORNER_SPIKES, CORNER_NOISE = 4, 12
"""A corner is this many times sharper than the sharpest spike, and than the noise."""
RAIL_UV = 0.98 * FULL_SCALE_UV
CLIPPED_SAMPLES, CLIPPED_UV, HELD_SAMPLES = 3, 500, 16
"""A wire that repeats its value is clipped if it is far from rest, and else held or blanked."""
PLATEAU_UV, PLATEAU_SAMPLES, PLATEAU_SHARE = 1000, 16, 0.8
"""A saturated stage may be followed by a noisy one, so a plateau at the extreme counts too."""


def find_corners(microvolts: Floats, spike_bends_uv: Floats) -> Flags:
    """All arrays are [channel, sample]. A bend is a second difference."""
    bends = np.abs(np.diff(microvolts, 2, axis=1))
    limits = np.maximum(CORNER_SPIKES * spike_bends_uv, CORNER_NOISE * _noise_uv(bends))
    return np.pad(bends > limits[:, None], ((0, 0), (1, 1)))


def find_saturation(
    microvolts: Floats, rest_uv: Floats, needed: Flags, onset: int, soon: int
) -> Flags:
    """A dead wire hides nothing, unless it is `needed` for a spike.

    A plateau must begin within `soon` samples of the onset, which a field potential cannot.
    """
    steps, swings_uv = np.abs(np.diff(microvolts, axis=1)), np.abs(microvolts - rest_uv[:, None])
    noise_uv = _noise_uv(steps)
    alive = ((noise_uv > 0) | needed)[:, None]
    repeats = np.pad(steps == 0, ((0, 0), (1, 0))) & alive
    saturated: Flags = (np.abs(microvolts) > RAIL_UV) & alive
    some = (repeats[:, 2:] & repeats[:, 1:-1] & repeats[:, :-2]).any(axis=1)
    if some.any():
        saturated[some] |= _runs(repeats[some] & (swings_uv[some] > CLIPPED_UV), CLIPPED_SAMPLES)
        saturated[some] |= _runs(repeats[some], HELD_SAMPLES)

    early = slice(onset, onset + soon + PLATEAU_SAMPLES)
    # The rails lie about zero, or about the resting level if the offset is added later.
    for heights_uv in np.abs(microvolts), swings_uv:
        tops_uv = heights_uv[:, onset:].max(axis=1, initial=0)
        on_top = heights_uv[:, early] > (0.98 * tops_uv - 6 * noise_uv)[:, None]
        on_top &= swings_uv[:, early] > PLATEAU_UV
        for channel in np.flatnonzero(on_top.sum(axis=1) >= PLATEAU_SAMPLES):
            if (plateau := np.flatnonzero(_runs(on_top[channel], PLATEAU_SAMPLES))).size:
                first = onset + plateau[0]
                high = swings_uv[channel, first:] > PLATEAU_SHARE * swings_uv[channel, first]
                saturated[channel, onset : first + np.append(high, False).argmin()] = True
    return saturated


def stretches(flags: Flags) -> list[tuple[int, int]]:
    """The first sample of each run of true flags, and the first after it."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def widen(flags: Flags, before: int, after: int) -> Flags:
    """Along the last axis."""
    size = before + after + 1
    wide: Flags = ndimage.maximum_filter1d(flags, size, origin=after - size // 2, mode="nearest")
    return wide


def _runs(flags: Flags, shortest: int) -> Flags:
    """Only those that are at least so long."""
    return widen(~widen(~flags, shortest - 1, 0), 0, shortest - 1)


def _noise_uv(magnitudes: Floats) -> Floats:
    deviations: Floats = np.median(magnitudes[:, ::5], axis=1) / 0.6745
    return deviations
