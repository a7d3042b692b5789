"""Which units are not fit to trigger on, and the warning that says so."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from spikematch.units.unit import AnySite, EnvelopeSite, Unit, UnitSet

Doubts = Mapping[str, Sequence[str]]
"""The reasons of each unit that is not fit."""


def unit_doubts(site: AnySite, unit: Unit[Any]) -> list[str]:
    doubts = unit.quality.doubts if unit.quality else []
    if isinstance(site, EnvelopeSite) and not unit.quality:
        low, high = unit.template.low_counts, unit.template.high_counts
        if np.all((low < 0).sum(axis=0) + (high > 0).sum(axis=0) >= site.threshold):
            doubts.append("a flat line lies within its bounds")
    return doubts


def find_doubts(units: UnitSet) -> Doubts:
    sites: Sequence[Any] = units.sites
    return {u.name: found for site in sites for u in site.units if (found := unit_doubts(site, u))}


def describe_doubts(doubts: Doubts) -> list[str]:
    return [
        f"{name} is not fit to trigger on: {', and '.join(own)}" for name, own in doubts.items()
    ]
