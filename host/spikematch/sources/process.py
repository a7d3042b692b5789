"""Run a source in a process of its own, so that the run's Python never delays a block."""

import json
import os
import select
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

from spikematch.config.amplifiers import parse_amplifier
from spikematch.engine.block_ring import BlockRing
from spikematch.engine.events import Notice
from spikematch.errors import SpikematchError
from spikematch.sources.stream import StreamReport

OPEN_TIMEOUT_S, CLOSE_TIMEOUT_S = 30.0, 2.0
PROGRAM = (
    "import sys; sys.path[:] = sys.argv[6:]; "
    "from spikematch.sources.child import main; main(*sys.argv[1:6])"
)


class AdapterProcess:
    """The source is open once this is made. Its blocks go into `ring` from `start` to `close`."""

    def __init__(self, amplifier: str) -> None:
        self.name = parse_amplifier(amplifier)
        if self.name.path and not self.name.path.is_file():
            raise SpikematchError(f"there is no file {self.name.path}; check --amplifier")
        self.failure: str | None = None
        """Why the stream has ended, as of the last `check`."""
        self.failed_us = 0
        """The time of its last sample, if it lived to say."""
        self._notices: list[Notice] = []
        self._unread, self._closed = b"", False
        with ExitStack() as stack:
            memory = os.memfd_create("spikematch-blocks")
            stack.callback(os.close, memory)
            wake = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
            stack.callback(os.close, wake)
            self._spawn(stack, memory, wake)
            self.stream = stream = self._await_stream()
            self.ring = BlockRing(
                memory, wake, stream["microvolts"], stream["rate_hz"], stream["delay_us"]
            )
            self._resources = stack.pop_all()

    @property
    def pid(self) -> int:
        return self._process.pid

    @property
    def report(self) -> dict[str, Any]:
        """For a run's summary."""
        return {"name": str(self.name), "kind": self.name.kind, **self.stream}

    def start(
        self, policy: int = os.SCHED_OTHER, priority: int = 0, cpu: int | None = None
    ) -> None:
        """Given the real-time thread's, it runs just below that, and on another core."""
        with suppress(OSError):  # `check` finds one that has died
            for thread in (int(each.name) for each in Path(f"/proc/{self.pid}/task").iterdir()):
                if cpu is not None and (others := os.sched_getaffinity(thread) - {cpu}):
                    os.sched_setaffinity(thread, others)
                if priority > 1:
                    os.sched_setscheduler(thread, policy, os.sched_param(priority - 1))
        with suppress(OSError):
            self._channel.send(b"\n")

    def check(self) -> None:
        """Read what it has reported."""
        if self._closed or self.failure:
            return
        exited = self._process.poll() is not None
        for message in self._receive():
            if "ended" in message:
                self._fail(message["ended"], message["at_us"])
            else:
                time_us, kind, detail = message["notice"]
                self._notices.append(Notice(time_us, kind, f"{self.name.label}: {detail}"))
        if exited and not self.failure:
            self._fail(f"{self._describe_exit()}; start a new run", 0)

    def take_notices(self) -> list[Notice]:
        notices, self._notices = self._notices, []
        return notices

    def close(self) -> None:
        self.check()
        self._closed = True
        self._resources.close()

    def _spawn(self, stack: ExitStack, memory: int, wake: int) -> None:
        self._channel, theirs = socket.socketpair()
        stack.enter_context(self._channel).setblocking(False)
        watched, held = os.pipe()
        stack.callback(os.close, held)
        with theirs, os.fdopen(watched, "rb"):
            passed = theirs.fileno(), memory, wake, watched
            paths = map(str, sys.path)
            self._process = subprocess.Popen(
                [sys.executable, "-c", PROGRAM, str(self.name), *map(str, passed), *paths],
                stdin=subprocess.DEVNULL,
                stdout=2,  # what a lab's file prints must not spoil --json
                pass_fds=passed,
                start_new_session=True,  # Ctrl-C is for the run, which then closes it
                env={"OPENBLAS_NUM_THREADS": "1", **os.environ},
            )
        stack.callback(self._stop)

    def _await_stream(self) -> StreamReport:
        deadline_s = time.monotonic() + OPEN_TIMEOUT_S
        while time.monotonic() < deadline_s:
            exited = self._process.poll() is not None
            for message in self._receive():
                if "ended" in message:
                    raise SpikematchError(f"{self.name.label}: {message['ended']}")
                stream: StreamReport = message["stream"]
                return stream
            if exited:
                raise SpikematchError(f"{self.name.label}: {self._describe_exit()} as it began")
            select.select([self._channel], [], [], 0.05)
        raise SpikematchError(
            f"{self.name.label} did not open in {OPEN_TIMEOUT_S:g} s; check that it is acquiring"
        )

    def _receive(self) -> list[dict[str, Any]]:
        with suppress(BlockingIOError, ConnectionError):
            while data := self._channel.recv(1 << 16):
                self._unread += data
        *lines, self._unread = self._unread.split(b"\n")
        return [json.loads(line) for line in lines]

    def _describe_exit(self) -> str:
        if (status := self._process.returncode) < 0:
            return f"the adapter's process died ({signal.strsignal(-status)})"
        return f"the adapter's process exited with status {status}"

    def _fail(self, cause: str, time_us: int) -> None:
        self.failure = f"{self.name.label}: {cause}"
        self.failed_us = time_us
        self.ring.end()

    def _stop(self) -> None:
        self._process.terminate()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(CLOSE_TIMEOUT_S)
        self._process.kill()
        self._process.wait()


def describe_amplifier(amplifier: str) -> dict[str, Any]:
    """Connect for a moment, and return what a run's summary would hold under `amplifier`."""
    with closing(AdapterProcess(amplifier)) as adapter:
        return adapter.report
