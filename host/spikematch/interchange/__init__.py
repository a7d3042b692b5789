"""The files of other sorters and matchers."""

from spikematch.interchange.boundaries import save_boundaries
from spikematch.interchange.hpp_table import save_table

__all__ = ["save_boundaries", "save_table"]
