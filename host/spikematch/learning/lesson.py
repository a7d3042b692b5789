"""From one electrode's examples to a site of units."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from spikematch.errors import SpikematchError, warn
from spikematch.learning.examples import Examples
from spikematch.learning.fit import Fitter
from spikematch.learning.options import LearnOptions
from spikematch.learning.precision import choose_margins
from spikematch.learning.quality import measure_quality
from spikematch.learning.rehearsal import Rehearsal, with_margins
from spikematch.units.fitness import describe_doubts
from spikematch.units.unit import MOST_SITE_UNITS, AnySite


class Lesson:
    """Sorts the examples, unless they are sorted."""

    def __init__(self, examples: Examples, options: LearnOptions) -> None:
        if options.resort or not np.any(examples.cells > 0):
            # Here, because scikit-learn takes a second to import.
            from spikematch.learning.sorting import sort_examples

            examples = sort_examples(examples)
        self.examples, self.options = examples, options
        self.offered = [int(cell) for cell in np.unique(examples.cells) if cell > 0]
        self.cells = [cell for cell in self.offered if cell in (options.cells or [cell])]
        if not self.offered:
            warn(f"{examples.name} shows only noise and artefacts, and is left out")
        if len(self.cells) > MOST_SITE_UNITS:
            raise SpikematchError(
                f"{examples.name} has {len(self.cells)} cells, and the limit is "
                f"{MOST_SITE_UNITS}; choose some with --cell"
            )

    def rehearsal(self, **changes: Any) -> Rehearsal:
        options = dataclasses.replace(self.options, **changes)
        return Rehearsal(Fitter(self.examples, self.cells, options))

    def site(self) -> AnySite | None:
        """None if no unit is left."""
        while self.cells:
            rehearsal = self.rehearsal()
            if self.options.precision is None or self.options.method != "early":
                return finish(rehearsal, [0.0] * len(self.cells))
            margins = choose_margins(rehearsal, self.options.precision)
            if None not in margins:
                return finish(rehearsal, [float(margin or 0) for margin in margins])
            for cell, margin in zip(list(self.cells), margins, strict=True):
                if margin is None:
                    self.cells.remove(cell)
                    warn(
                        f"{self.examples.name}.{cell} cannot reach a precision of "
                        f"{self.options.precision:g}, and is left out"
                    )
        return None


def finish(rehearsal: Rehearsal, margins: list[float], names: Sequence[str] = ()) -> AnySite:
    """The site fitted on all its examples, with what the rehearsal says of each unit.

    `names` take the place of those that come from the cells' numbers.
    """
    fitter = rehearsal.fitter
    site: Any = fitter.site()
    units = []
    names = names or [unit.name for unit in site.units]
    for unit, name, cell, tally in zip(
        with_margins(site, margins), names, fitter.cells, rehearsal.tallies(margins), strict=True
    ):
        quality = measure_quality(fitter, cell, tally)
        if quality.doubts:
            warn(*describe_doubts({name: quality.doubts}))
        units.append(dataclasses.replace(unit, name=name, quality=quality))
    finished: AnySite = dataclasses.replace(site, units=tuple(units))
    return finished
