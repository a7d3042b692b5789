"""The processes that `mpiexec` started. One process alone needs no MPI, and never imports it."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from spikematch.errors import SpikematchError, import_extra

SIZE_VARIABLES = "PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS"
NAP_S = 0.001


class OtherRankError(SpikematchError):
    """Another rank has failed, and this is its reason."""


def launched_size() -> int:
    sizes = (os.environ.get(name, "") for name in SIZE_VARIABLES)
    return next((int(size) for size in sizes if size.isdigit()), 1)


def world() -> Any:
    """mpi4py's communicator of all ranks, or None where there is only this process."""
    if (size := launched_size()) < 2:
        return None
    try:
        everyone = import_extra("mpi4py.MPI", "mpi").COMM_WORLD
    except RuntimeError:
        raise SpikematchError("mpi4py finds no MPI library; try pip install mpich") from None
    if everyone.size != size:
        raise SpikematchError(
            f"{size} processes were started, and MPI joins {everyone.size}; "
            "use the mpiexec of the MPI that mpi4py loads"
        )
    return everyone


def meet(everyone: Any, own: Any = None) -> list[Any]:
    """Each rank's value, once all have come. It sleeps meanwhile, where MPI would spin."""
    arrived = everyone.Ibarrier()
    while not arrived.Test():
        time.sleep(NAP_S)
    return list(everyone.allgather(own))


@contextmanager
def together(everyone: Any) -> Iterator[None]:
    """If the block fails on one rank it fails on all, so that none is left waiting."""
    try:
        yield
    except Exception as error:
        meet(everyone, f"rank {everyone.rank}: {error}")
        raise
    if reason := next(filter(None, meet(everyone)), None):
        raise OtherRankError(reason)
