"""The HPP demo's table of 32 templates, in raw counts: all low bounds, then all high bounds."""

from pathlib import Path

import numpy as np

from spikematch.errors import SpikematchError, warn
from spikematch.interchange.numbers import read_numbers
from spikematch.units import Band, EnvelopeSite, UnitSet
from spikematch.units.unit import BAND_SAMPLES, FULL_SCALE_COUNTS

TEMPLATES = 32
SHAPE = (2, TEMPLATES, BAND_SAMPLES)
VALUES = 2 * TEMPLATES * BAND_SAMPLES
BINARY_SUFFIX, TEXT_SUFFIXES = ".bin", (".txt", ".csv", ".tsv", ".asc")
TEXT_LIMIT_BYTES = 2**20


def is_table(path: Path) -> bool:
    """A binary recording of a table's size would last a fraction of a second."""
    if path.suffix.lower() == BINARY_SUFFIX:
        return path.stat().st_size == 4 * VALUES
    return path.suffix.lower() in TEXT_SUFFIXES


def read_table(path: Path) -> dict[int, Band]:
    """The templates in use, numbered from 1."""
    if path.suffix.lower() == BINARY_SUFFIX:
        values = np.fromfile(path, "<i4", VALUES + 1).astype(np.int64)
    else:
        values = read_numbers(path, TEXT_LIMIT_BYTES)
    if len(values) != VALUES:
        raise SpikematchError(
            f"{path} has {len(values)} numbers, and an HPP table has {VALUES}; "
            "give 32 rows of 32 low bounds, then as many high bounds"
        )
    if np.abs(values).max() > FULL_SCALE_COUNTS:
        raise SpikematchError(
            f"{path} has a bound beyond 24 bits; give raw counts, little-endian if binary"
        )
    bands = {}
    for number, (low, high) in enumerate(zip(*values.reshape(SHAPE), strict=True), 1):
        if np.any(low > high):
            raise SpikematchError(
                f"{path}: a low bound of template {number} is above its high bound; "
                "all the low bounds come first"
            )
        if np.any(low < high):
            bands[number] = Band(low[:, None], high[:, None])
    if not bands:
        raise SpikematchError(f"every template in {path} is empty; give another table")
    return bands


def envelope_sites(units: UnitSet, holder: str) -> list[EnvelopeSite]:
    for site in units.sites:
        if not isinstance(site, EnvelopeSite):
            raise SpikematchError(
                f"{holder} holds only envelopes, and {site.name} has none; "
                "make the units with --method envelope"
            )
    return [site for site in units.sites if isinstance(site, EnvelopeSite)]


def save_table(units: UnitSet, path: str | Path) -> list[tuple[str, int]]:
    """Write a new file, binary if it is a .bin. Return each template's unit and channel."""
    path, sites = Path(path), envelope_sites(units, "an HPP table")
    if len(units.names) > TEMPLATES:
        raise SpikematchError(
            f"there are {len(units.names)} units, and an HPP table holds {TEMPLATES}; "
            "choose some with --cell"
        )
    if any(site.filter != "none" for site in sites):
        warn(
            "these envelopes are for a filtered signal, and the HPP's demo compares raw counts; "
            "for it, make the units with --filter none"
        )
    if any(len(site.channels) > 1 for site in sites):
        warn("a template has one wire, so each unit keeps its largest, and is less selective")
    table = np.zeros(SHAPE, "<i4")  # nothing lies strictly between equal bounds
    slots: list[tuple[str, int]] = []
    for site in sites:
        for unit in site.units:
            bounds = np.array([unit.template.low_counts, unit.template.high_counts])
            wire = int(np.ptp(bounds.sum(axis=0), axis=0).argmax())
            table[:, len(slots)] = bounds[:, :, wire]
            slots.append((unit.name, site.channels[wire]))
    with path.open("xb") as file:
        if path.suffix.lower() == BINARY_SUFFIX:
            file.write(table.tobytes())
        else:
            separator = {".csv": ",", ".tsv": "\t"}.get(path.suffix.lower(), " ")
            np.savetxt(file, table.reshape(-1, BAND_SAMPLES), "%d", separator)
    return slots
