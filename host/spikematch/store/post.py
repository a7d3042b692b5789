"""Calls between the ranks of a store, over MPI."""

import itertools
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any

from spikematch.errors import SpikematchError, import_extra
from spikematch.ranks import meet
from spikematch.store.aligner import BusyError

IDLE_NAP_S, EAGER_NAP_S = 0.002, 0.0001


class Post:
    """Its thread carries out what other ranks `tell`, so those handlers must never wait.

    What they `ask` gets a thread of its own.
    """

    def __init__(self, everyone: Any) -> None:
        mpi = import_extra("mpi4py.MPI", "mpi")
        if mpi.Query_thread() < mpi.THREAD_MULTIPLE:
            raise SpikematchError("this MPI cannot be used from several threads; try MPICH")
        self._ranks, self.rank, self.size = everyone.Dup(), everyone.rank, everyone.size
        self.handlers: dict[str, Callable[..., Any]] = {"ask": self._answer, "reply": self._reply}
        self.eager = False
        """Whether a hit may depend on the next message."""
        self._sending: deque[Any] = deque()
        self._owed: dict[int, Future[Any]] = {}
        self._numbers, self._closed = itertools.count(), threading.Event()
        self._answering: list[threading.Thread] = []
        self._thread = threading.Thread(target=self._work, name="store-post", daemon=True)

    @property
    def others(self) -> list[int]:
        return [rank for rank in range(self.size) if rank != self.rank]

    def start(self) -> None:
        self._thread.start()

    def tell(self, rank: int, handler: str, *arguments: Any) -> None:
        self._sending.append(self._ranks.issend((handler, arguments), rank))

    def ask(self, rank: int, handler: str, *arguments: Any) -> Any:
        if rank == self.rank:
            return self.handlers[handler](*arguments)
        reply = self._owed[number := next(self._numbers)] = Future[Any]()
        self.tell(rank, "ask", self.rank, number, handler, arguments)
        while not wait([reply], 0.05).done:
            if self._closed.is_set():
                raise BusyError("the store has stopped")
        return reply.result()

    def close(self) -> None:
        """Answer no more."""
        self._closed.set()
        self._thread.join()
        for thread in self._answering:
            thread.join()

    def drain(self) -> None:
        """On all ranks, once none sends: MPI cannot end with a message on its way."""
        while any(meet(self._ranks, bool(self._sending))):
            while message := self._ranks.improbe():
                message.recv()
            self._forget_the_sent()

    def _forget_the_sent(self) -> None:
        while self._sending and self._sending[0].Test():
            self._sending.popleft()

    def _work(self) -> None:
        while not self._closed.is_set():
            self._forget_the_sent()
            if message := self._ranks.improbe():
                handler, arguments = message.recv()
                self.handlers[handler](*arguments)
            else:
                self._closed.wait(EAGER_NAP_S if self.eager else IDLE_NAP_S)

    def _answer(self, rank: int, number: int, handler: str, arguments: tuple[Any, ...]) -> None:
        def work() -> None:
            try:
                self.tell(rank, "reply", number, self.handlers[handler](*arguments), None)
            except Exception as error:
                self.tell(rank, "reply", number, None, error)

        self._answering = [thread for thread in self._answering if thread.is_alive()]
        self._answering.append(thread := threading.Thread(target=work, daemon=True))
        thread.start()

    def _reply(self, number: int, result: Any, error: Exception | None) -> None:
        reply = self._owed.pop(number)
        if error:
            reply.set_exception(error)
        else:
            reply.set_result(result)
