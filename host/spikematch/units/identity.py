"""Whether two units are one neuron. docs/units.md gives the rule and its error rates.

Unrelated cells correlate at 0.9, so resemblance alone will not do. A unit's change is also measured
against its distance from its nearest neighbour.
"""

import math
from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np

from spikematch.units.filters import delay_matrix
from spikematch.units.unit import SHAPE_PEAK, AnySite, EarlySite, Floats, UnitSet

MAX_SHARE_OF_GAP = 0.5
"""Under this, a waveform is nearer to its old self than to any neighbour."""
MAX_SHAPE_CHANGE = 0.17
"""What no scaling of the old waveform explains, as a share of the new one."""
MAX_SIZE_RATIO = 1.33
DELAYS = np.arange(-12, 13) / 4
WINDOW = np.arange(-6, 12)
"""From the peak. A spike file says little of the samples further out."""
TINY = 1e-9


def changed_units(old: UnitSet, new: UnitSet) -> list[str]:
    """The names in both sets that may stand for another neuron in the new one."""
    known = set(old.names)
    names = [name for name in new.names if name in known]
    changes = unit_changes(old, new, zip(names, names, strict=True))
    return [name for name, change in zip(names, changes, strict=True) if change >= 1]


def unit_changes(old: UnitSet, new: UnitSet, pairs: Iterable[tuple[str, str]]) -> list[float]:
    """For each old and new name, the change as a share of what one neuron is allowed.

    It is infinite where the two are seen through different wires, filters or rates.
    """
    before, after, table = _places(old), _places(new), cache(_changes)
    found = []
    for old_name, new_name in pairs:
        (old_site, row), (new_site, column) = before[old_name], after[new_name]
        comparable = abs(old.rate_hz / new.rate_hz - 1) < 0.03
        comparable &= _view(old_site) == _view(new_site)
        found.append(float(table(old_site, new_site)[row, column]) if comparable else math.inf)
    return found


def _places(units: UnitSet) -> dict[str, tuple[AnySite, int]]:
    sites: Iterable[Any] = units.sites
    return {u.name: (site, place) for site in sites for place, u in enumerate(site.units)}


def _view(site: AnySite) -> tuple[object, ...]:
    if isinstance(site, EarlySite):
        return (sorted(site.channels),)
    return sorted(site.channels), site.filter, site.filter == "cheetah" and site.fir


def _changes(old: AnySite, new: AnySite) -> Floats:
    """[old unit, new unit]"""
    units = len(old.units)
    before, after = _shifted(old), _shifted(new)[:, : len(new.units)]
    fixed = before[len(DELAYS) // 2]
    moved, gaps = _distances(fixed, after), _distances(fixed[:units], before[:, :units])
    np.fill_diagonal(gaps, np.inf)
    # A competitor may be the unit's own unsorted spikes, so it counts only if it is the nearer.
    rival = moved[units:].min(axis=0, initial=np.inf)
    allowed = np.minimum(MAX_SHARE_OF_GAP * gaps.min(axis=1)[:, None], rival)
    old_sizes, new_sizes = (np.linalg.norm(each, axis=-1) + TINY for each in (fixed[:units], after))
    shape = _distances(fixed[:units] / old_sizes[:, None], after / new_sizes[..., None])
    size = np.abs(np.log(new_sizes[len(DELAYS) // 2] / old_sizes[:, None]))
    measures = (
        np.where(moved[:units] > TINY, moved[:units], 0) / (allowed + TINY),
        shape / MAX_SHAPE_CHANGE,
        size / math.log(MAX_SIZE_RATIO),
    )
    changes: Floats = np.max(measures, axis=0)
    return changes


def _shifted(site: AnySite) -> Floats:
    """[delay, unit and then competitor, value], with the wires in the order of their channels."""
    if isinstance(site, EarlySite):
        waveforms = np.array([shape.waveform_uv for shape in site.shapes], float)
        peak = SHAPE_PEAK
    else:
        bands = [unit.template for unit in site.units]
        waveforms = np.array([band.low_counts / 2 + band.high_counts / 2 for band in bands])
        peak = site.peak_sample
    samples = waveforms.shape[1]
    shifts = _shifts(samples)[:, None, np.clip(peak + WINDOW, 0, samples - 1)]
    shifted: Floats = shifts @ waveforms[..., np.argsort(site.channels, kind="stable")]
    return shifted.reshape(len(DELAYS), len(waveforms), -1)


def _distances(fixed: Floats, shifted: Floats) -> Floats:
    """[fixed, shifted], each pair at its best delay."""
    distances: Floats = np.linalg.norm(fixed[:, None, None] - shifted, axis=-1).min(axis=1)
    return distances


@cache
def _shifts(samples: int) -> Floats:
    return np.array([delay_matrix(samples, delay) for delay in DELAYS])
