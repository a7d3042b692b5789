"""Rank 0 calls the methods of an object on each rank. Nobody waits inside MPI, which would spin."""

import os
import sys
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, Protocol

from spikematch.errors import SpikematchError
from spikematch.ranks import OtherRankError

RUNNING_NAP_S, IDLE_NAP_S = 0.0001, 0.01
HURRY_S = 0.002
PARTING_S = 5


class Servant(Protocol):
    running: bool
    """Whether a call may come at any moment."""
    hurried: bool
    """Whether calls follow each other at once, so that a nap would be most of the time."""


def _wait(done: Callable[[], bool], servant: Servant, limit_s: float = float("inf")) -> bool:
    began_s = time.monotonic()
    # A look may only set MPI moving, and the next then finds the message.
    while not (done() or done()):
        if (waited_s := time.monotonic() - began_s) > limit_s:
            return False
        if servant.hurried and waited_s < HURRY_S:
            os.sched_yield()
        else:
            time.sleep(RUNNING_NAP_S if servant.running else IDLE_NAP_S)
    return True


def serve(everyone: Any, servant: Servant) -> None:
    """On every rank but 0, until it is dismissed."""
    while True:
        _wait(lambda: everyone.Iprobe(0), servant)
        serial, method, arguments = everyone.recv(source=0)
        result = failure = None
        try:
            result = getattr(servant, method)(*arguments) if method else None
        except Exception as error:
            failure = str(error) if isinstance(error, SpikematchError) else repr(error)
        _wait(everyone.isend((serial, result, failure), 0).Test, servant)
        if not method:
            return


class Crew:
    """All ranks, as rank 0 sees them. Any thread may call, except a real-time one."""

    def __init__(self, everyone: Any, servant: Servant) -> None:
        self.size: int = everyone.size
        self._everyone, self._servant = everyone, servant
        self._lock, self._serial = threading.Lock(), 0
        self._sending: list[Any] = []
        self._failure: str | None = None
        self._is_stuck = False

    def call(self, method: str, arguments: Mapping[int, tuple[Any, ...]], limit_s: float) -> Any:
        """Each of these ranks' results. They work at the same time. A failure is final."""
        with self._lock:
            if self._failure:
                raise OtherRankError(self._failure)
            self._send(method, arguments)
            own = {0: getattr(self._servant, method)(*arguments[0])} if 0 in arguments else {}
            return own | {rank: self._receive(rank, limit_s) for rank in arguments if rank}

    def dismiss(self) -> None:
        """Last of all: if a rank does not respond, only ending the whole job frees it."""
        if not self._is_stuck:
            self._send("", dict.fromkeys(range(self.size), ()))
            with suppress(KeyboardInterrupt, OtherRankError):
                for rank in range(1, self.size):
                    self._receive(rank, PARTING_S)
                return
        sys.stdout.flush()
        self._everyone.Abort(1)

    def _send(self, method: str, arguments: Mapping[int, tuple[Any, ...]]) -> None:
        self._serial += 1
        self._sending = [each for each in self._sending if not each.Test()]
        for rank in filter(None, arguments):
            message = self._serial, method, arguments[rank]
            self._sending.append(self._everyone.isend(message, rank))

    def _receive(self, rank: int, limit_s: float) -> Any:
        """Replies to a call that was interrupted are passed over."""
        while _wait(lambda: self._everyone.Iprobe(rank), self._servant, limit_s):
            serial, result, failure = self._everyone.recv(source=rank)
            if serial == self._serial:
                return self._fail(f"rank {rank} failed: {failure}") if failure else result
        self._is_stuck = True
        return self._fail(f"rank {rank} gave no answer in {limit_s:g} s; check its machine")

    def _fail(self, reason: str) -> None:
        self._failure = reason
        raise OtherRankError(reason)
