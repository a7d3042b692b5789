"""The processes that `mpiexec` started. One process alone needs no MPI, and never imports it."""

import itertools
import math
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any

from spikematch.errors import SpikematchError, import_extra
from spikematch.threads import start_thread

SIZE_VARIABLES = "PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS"
NAP_S, IDLE_NAP_S, EAGER_NAP_S = 0.001, 0.002, 0.0001


class OtherRankError(SpikematchError):
    """Another rank has failed, and this is its reason."""


def launched_size() -> int:
    sizes = (os.environ.get(name, "") for name in SIZE_VARIABLES)
    return next((int(size) for size in sizes if size.isdigit()), 1)


def world(*, threaded: bool = False) -> Any:
    """mpi4py's communicator of all ranks, or None where there is only this process."""
    if (size := launched_size()) < 2:
        return None
    try:
        mpi = import_extra("mpi4py.MPI", "mpi")
    except RuntimeError:
        raise SpikematchError("mpi4py finds no MPI library; try pip install mpich") from None
    if threaded and mpi.Query_thread() < mpi.THREAD_MULTIPLE:
        raise SpikematchError("this MPI cannot be used from several threads; try MPICH")
    if (everyone := mpi.COMM_WORLD).size != size:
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


class Rpc:
    """Calls between ranks, by the names in `handlers`. Nobody waits inside MPI, which would spin.

    Messages are handled in order by whichever thread is in `wait`, so handlers must not wait. After
    `start` a thread is always there, and each call that owes a reply gets one of its own.
    """

    def __init__(self, everyone: Any) -> None:
        self._ranks, self.rank, self.size = everyone.Dup(), everyone.rank, everyone.size
        self.others = [rank for rank in range(self.size) if rank != self.rank]
        self.handlers: dict[str, Callable[..., Any]] = {"ask": self._answer, "reply": self._reply}
        self.nap_s, self.spin_s = IDLE_NAP_S, 0.0
        """Between looks for a message; and after one, how long to look without a nap."""
        self._sending: deque[Any] = deque()
        self._owed: dict[int, Future[Any]] = {}
        self._numbers, self._receiving, self._closed = itertools.count(), threading.Lock(), False
        self._threads: list[threading.Thread] = []

    def start(self) -> None:
        self._threads = [start_thread("ranks", self.wait)]

    def tell(self, rank: int, handler: str, *arguments: Any) -> None:
        self._sending.append(self._ranks.issend((handler, arguments), rank))

    def ask(self, rank: int, handler: str, *arguments: Any) -> Future[Any]:
        """The reply, to `wait` for. This rank's own is ready at once."""
        reply = Future[Any]()
        if rank == self.rank:
            reply.set_result(self.handlers[handler](*arguments))
        else:
            self._owed[number := next(self._numbers)] = reply
            self.tell(rank, "ask", self.rank, number, handler, arguments)
        return reply

    def wait(self, reply: Future[Any] | None = None, timeout_s: float = math.inf) -> bool:
        """Handle messages until the reply has come, the time is up or this is closed."""
        began_s = heard_s = time.monotonic()
        while not (reply and reply.done()):
            if self._closed:
                return False
            if self._receive():
                heard_s = time.monotonic()
            elif (now_s := time.monotonic()) > began_s + timeout_s:
                return bool(reply and reply.done())
            elif now_s < heard_s + self.spin_s:
                os.sched_yield()
            else:
                time.sleep(self.nap_s)
        return True

    def close(self) -> None:
        """Answer no more."""
        self._closed = True
        while self._threads:
            self._threads[0].join()
            with self._receiving:
                self._threads = [thread for thread in self._threads if thread.is_alive()]

    def drain(self) -> None:
        """On all ranks, once none sends: MPI cannot end with a message on its way."""
        self._closed = True
        while any(meet(self._ranks, bool(self._sending))):
            while self._receive():
                pass

    def _receive(self) -> bool:
        with self._receiving:
            while self._sending and self._sending[0].Test():
                self._sending.popleft()
            # A look may only set MPI moving, and the next then finds the message.
            if message := self._ranks.improbe() or self._ranks.improbe():
                handler, arguments = message.recv()
                if not self._closed:
                    self.handlers[handler](*arguments)
        return bool(message)

    def _answer(self, rank: int, number: int, handler: str, arguments: tuple[Any, ...]) -> None:
        def work() -> None:
            try:
                self.tell(rank, "reply", number, self.handlers[handler](*arguments), None)
            except Exception as error:
                self.tell(rank, "reply", number, None, error)

        if self._threads:
            self._threads = [*filter(threading.Thread.is_alive, self._threads)]
            self._threads.append(start_thread("rank-call", work))
        else:
            work()

    def _reply(self, number: int, result: Any, error: Exception | None) -> None:
        reply = self._owed.pop(number)
        if error:
            reply.set_exception(error)
        else:
            reply.set_result(result)
