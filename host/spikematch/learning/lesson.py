"""From one electrode's examples to a site of units."""

import dataclasses
from typing import Any

import numpy as np

from spikematch.errors import SpikematchError, warn
from spikematch.learning.examples import Examples
from spikematch.learning.fit import Fitter
from spikematch.learning.options import LearnOptions
from spikematch.learning.rehearsal import Rehearsal
from spikematch.units.unit import MOST_SITE_UNITS, AnySite

FEW_SPIKES = 20


class Lesson:
    def __init__(self, examples: Examples, options: LearnOptions) -> None:
        self.examples, self.options = examples, options
        self.offered = [int(c) for c in np.unique(examples.cells) if c or not examples.cells.any()]

    def site(self) -> AnySite | None:
        examples, options = self.examples, self.options
        cells = [cell for cell in self.offered if cell in (options.cells or [cell])]
        if not cells:
            return None
        if len(cells) > MOST_SITE_UNITS:
            raise SpikematchError(
                f"{examples.name} has {len(cells)} cells, and the limit is {MOST_SITE_UNITS}; "
                "choose some with --cell"
            )
        if cells == [0]:
            warn(f"{examples.name} is not sorted, so all its spikes make one unit")
        fitter = Fitter(examples, cells, options)
        site: Any = fitter.site()
        units = []
        for unit, quality in zip(site.units, Rehearsal(fitter).qualities(), strict=True):
            if quality.spikes < FEW_SPIKES:
                warn(f"{unit.name} has only {quality.spikes} spikes, so its figures mean little")
            units.append(dataclasses.replace(unit, quality=quality))
        fitted: AnySite = dataclasses.replace(site, units=tuple(units))
        return fitted
