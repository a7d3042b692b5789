"""From the lab's files to units."""

from spikematch.learning.learn import learn_units
from spikematch.learning.options import LearnOptions
from spikematch.learning.refit import refit_units

__all__ = ["LearnOptions", "learn_units", "refit_units"]
