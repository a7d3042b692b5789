"""What platforms share whose packets come through this machine: the socket, the thread, the tap."""

import errno
import os
import socket
import weakref
from abc import abstractmethod
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from spikematch.config.amplifiers import is_lynx
from spikematch.config.quantities import format_address, is_group
from spikematch.config.settings import check_ranges
from spikematch.engine import multicast
from spikematch.engine.driver import Driver, check_plan
from spikematch.engine.events import Event
from spikematch.engine.forwarder import Forwarder
from spikematch.engine.linux import Loop, Output, Tap
from spikematch.engine.plan import Plan
from spikematch.engine.rules import GuardRules, Route
from spikematch.errors import SpikematchError, warn
from spikematch.platforms.adapted import AdaptedStream
from spikematch.platforms.base import Granted, LiveOptions, Platform
from spikematch.sources.process import AdapterProcess

POLICIES = {"fifo": os.SCHED_FIFO, "rr": os.SCHED_RR, "default": os.SCHED_OTHER}
MAX_CPUS = 1024
RECEIVE_BUFFER_BYTES = 32 << 20
SMALL_RECEIVE_BUFFER_BYTES = 2 << 20
SO_RCVBUFFORCE = 33  # the socket module has no name for it


class ReceivingPlatform(Platform):
    def __init__(self, rules: GuardRules) -> None:
        super().__init__(rules)
        self._routes: Mapping[str, Route] = {}
        self._plan: Plan | None = None
        self._adapted: AdaptedStream | None = None
        self._replayed = self._started = self._tapping = False
        self._loop: Loop | None = None
        self._tap: Tap | None = None
        self._resources = ExitStack()
        # Dropped unclosed, or at exit, it still ends with every line low.
        self._release = weakref.finalize(self, self._resources.close)

    @abstractmethod
    def _load(self, plan: Plan, routes: Mapping[str, Route]) -> None: ...

    @abstractmethod
    def _set_routes(self, routes: Mapping[str, Route]) -> None: ...

    @abstractmethod
    def _start(self, options: LiveOptions) -> Granted: ...

    @abstractmethod
    def _feed(self, packets: NDArray[np.uint32]) -> list[Event]: ...

    @abstractmethod
    def _stimulate(self, route: Route, cause: tuple[int, int]) -> None: ...

    def load(self, plan: Plan, routes: Mapping[str, Route]) -> None:
        self._check_open()
        self.check_lines(routes)
        check_plan(plan)
        if self._adapted:
            self._adapted.check_plan(plan)
        self._load(plan, routes)
        self._routes, self._plan = dict(routes), plan

    def set_routes(self, routes: Mapping[str, Route]) -> None:
        self._check_open()
        self.check_lines(routes)
        if not self._plan:
            raise SpikematchError("there are no units to route; load a plan first")
        self._set_routes(routes)
        self._routes = dict(routes)

    def start(self, options: LiveOptions) -> Granted:
        self._check_ready()
        if self._replayed:
            raise SpikematchError("this platform has replayed packets; open another to run live")
        _check_options(options)
        try:
            self._started = True
            return self._start(options)
        except BaseException:
            self._release()
            raise

    def feed(self, packets: NDArray[np.uint32]) -> list[Event]:
        self._check_ready()
        if packets.ndim != 2 or packets.dtype.kind not in "iu" or packets.dtype.itemsize != 4:
            raise SpikematchError(
                f"packets are rows of 32-bit words, not {packets.dtype} of shape {packets.shape}"
            )
        self._replayed = True
        return self._feed(np.require(packets, np.uint32, ["C", "A"]))

    def stimulate(self, route: Route, cause: tuple[int, int] = (0, 0)) -> None:
        self._check_open()
        self.check_lines({"the stimulus": route})
        self._stimulate(route, cause)

    def tap(self, wanted: bool) -> None:
        if wanted and not self.can_tap:
            raise SpikematchError(
                "this device's packets never reach the host; "
                "go without --record, --track, --store and learn"
            )
        if wanted and not self._tapping:
            self._tap = self._tap or Tap()
            self._tap.take()  # what the last listener left
        self._tapping = wanted
        if self._loop:
            self._loop.tap(self._tap if wanted else None)

    def tapped(self) -> list[NDArray[np.uint32]]:
        return self._tap.take() if self._tap else []

    @property
    def tap_lost(self) -> int:
        return self._tap.lost if self._tap else 0

    def _check_open(self) -> None:
        if not self._release.alive:
            raise SpikematchError("this platform is closed; open another")

    def _check_ready(self) -> None:
        self._check_open()
        if not self._plan:
            raise SpikematchError("there is nothing to match; load a plan first")
        if self._started:
            raise SpikematchError("this platform is already running live; open another")

    def _receive(
        self,
        taker: Driver | Forwarder,
        output: Output,
        options: LiveOptions,
        *,
        listens: bool = True,
    ) -> Granted:
        receiver = self._resources.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
        adapter = self._open_adapter(options) if listens else None
        buffer_bytes = adapter.ring.size_bytes if adapter else _enlarge_buffer(receiver)
        spin = _should_spin(options)
        loop = Loop(
            taker,
            adapter.ring if adapter else receiver.fileno(),
            output,
            kernels=options.kernels,
            policy=POLICIES[options.scheduler],
            priority=0 if options.scheduler == "default" else options.priority,
            cpu=options.cpu,
            spin=spin,
        )
        self._resources.callback(loop.stop)
        loop.start()
        self._loop = loop
        self.tap(self._tapping)
        grant = loop.grant
        if grant.pin_error == errno.EINVAL:
            raise SpikematchError(f"there is no CPU {options.cpu} to run on; {_cpu_choice()}")
        if adapter:
            adapter.start(grant.policy, grant.priority, options.cpu)
        elif listens:
            _bind(receiver, options.listen)

        host, port = receiver.getsockname()
        granted = Granted(
            listen=(options.listen[0] if is_group(host) else host, port),
            scheduler={policy: name for name, policy in POLICIES.items()}.get(
                grant.policy, "default"
            ),
            priority=grant.priority,
            cpu=None if grant.pin_error else options.cpu,
            wait="spin" if spin else "block",
            kernels=loop.kernels,
            memory_locked=not grant.lock_error,
            receive_buffer_bytes=buffer_bytes,
        )
        _warn_of_shortfalls(options, granted)
        return granted

    def _open_adapter(self, options: LiveOptions) -> AdapterProcess | None:
        if is_lynx(options.amplifier):
            return None
        assert self._plan
        self._adapted = adapted = AdaptedStream(options.amplifier)
        self._resources.callback(adapted.process.close)
        adapted.check_plan(self._plan)
        adapted.check_rules(self.rules)
        self.amplifier = adapted.report
        return adapted.process


def _cpu_choice() -> str:
    return f"choose one of {', '.join(map(str, sorted(os.sched_getaffinity(0))))}"


def _check_options(options: LiveOptions) -> None:
    if options.cpu is not None and not 0 <= options.cpu < MAX_CPUS:
        raise SpikematchError(f"there is no CPU {options.cpu} to run on; {_cpu_choice()}")
    # The default scheduler has no priority.
    check_ranges(replace(options, priority=1) if options.scheduler == "default" else options)


def _should_spin(options: LiveOptions) -> bool:
    cpus = os.sched_getaffinity(0) | ({options.cpu} if options.cpu is not None else set())
    if options.wait == "spin" and len(cpus) == 1:
        warn("spinning on the only core starves the rest of the run; use --wait block")
    needed = 1 if is_lynx(options.amplifier) else 2  # an adapter needs a core too
    return options.wait == "spin" or (options.wait == "auto" and len(cpus) > needed)


def _enlarge_buffer(receiver: socket.socket) -> int:
    try:
        receiver.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, RECEIVE_BUFFER_BYTES)
    except OSError:
        receiver.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER_BYTES)
    return receiver.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)


def _bind(receiver: socket.socket, address: tuple[str, int]) -> None:
    try:
        multicast.bind(receiver, address)
    except (OSError, OverflowError, TypeError) as error:
        remedy = {
            errno.EADDRINUSE: "stop the program that has this port, or choose another",
            errno.EADDRNOTAVAIL: "give this address to a network interface, or listen on 0.0.0.0",
        }.get(getattr(error, "errno", 0), "check the address")
        cause = getattr(error, "strerror", error)
        raise SpikematchError(
            f"cannot listen on {format_address(address)}: {cause}; {remedy}"
        ) from None


def _warn_of_shortfalls(options: LiveOptions, granted: Granted) -> None:
    if granted.scheduler != options.scheduler:
        warn(
            f"no permission for the {options.scheduler} scheduler, so other programs can delay a "
            f"pulse; raise the rtprio limit to {options.priority}, or grant CAP_SYS_NICE"
        )
    if granted.cpu != options.cpu:
        warn(f"no permission to pin the real-time thread to CPU {options.cpu}, so it may move")
    if not granted.memory_locked:
        warn(
            "no permission to lock memory, so paging can delay a pulse; "
            "set the memlock limit to unlimited, or grant CAP_IPC_LOCK"
        )
    if is_lynx(options.amplifier) and granted.receive_buffer_bytes < SMALL_RECEIVE_BUFFER_BYTES:
        warn(
            f"the receive buffer is only {granted.receive_buffer_bytes >> 10} kB, so a short stall "
            f"loses packets; set net.core.rmem_max to {RECEIVE_BUFFER_BYTES}"
        )
