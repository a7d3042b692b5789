"""From the lab's files to units."""

from spikematch.learning.learn import learn_units
from spikematch.learning.options import LearnOptions

__all__ = ["LearnOptions", "learn_units"]
