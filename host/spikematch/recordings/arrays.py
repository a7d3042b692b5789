"""NumPy files that another program saved."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikematch.errors import SpikematchError


def read_array(path: Path) -> NDArray[Any]:
    """Mapped, so a false size costs nothing. Pickled objects could run code, and are refused."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            open_memmap: Any = np.lib.format.open_memmap  # untyped before NumPy 2
            array: NDArray[Any] = open_memmap(path, "r")
    except OSError:
        raise
    except Exception:  # NumPy parses the header as Python, and lets that parser's errors out
        raise SpikematchError(
            f"{path} is not a whole NumPy array of plain values; save it again, without pickling"
        ) from None
    return array
