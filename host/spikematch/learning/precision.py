"""Choose each unit's margin so that it reaches a wanted precision."""

import math

from spikematch.learning.cross_validation import CrossValidation, Tally

MARGINS = (1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10, 13, 17, 22, 30)
MIN_RECALL = 0.1
CAUTION = 0.75
"""Standard errors by which a cross-validation must beat the wanted precision."""


def choose_margins(validation: CrossValidation, wanted: float) -> list[float | None]:
    """The least margin that is enough, or None where none is."""
    margins: list[float | None] = [None] * len(validation.fitter.cells)
    for margin in MARGINS:
        tallies = validation.tallies([margin if each is None else each for each in margins])
        for unit, tally in enumerate(tallies):
            if margins[unit] is None and _reaches(tally, wanted):
                margins[unit] = margin
        if None not in margins:
            break
    return margins


def _reaches(tally: Tally, wanted: float) -> bool:
    if tally.precision is None or tally.recall < MIN_RECALL:
        return False
    error = math.sqrt(wanted * (1 - wanted) / len(tally.waits_us))
    return tally.precision >= min(wanted + CAUTION * error, 1)
