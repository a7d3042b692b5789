"""Units: the neurons to be matched, and the file that keeps them."""

from spikematch.units.file import load_units, save_units
from spikematch.units.unit import (
    Band,
    EarlySite,
    EnvelopeSite,
    Quality,
    Shape,
    Unit,
    UnitSet,
)

__all__ = [
    "Band",
    "EarlySite",
    "EnvelopeSite",
    "Quality",
    "Shape",
    "Unit",
    "UnitSet",
    "load_units",
    "save_units",
]
