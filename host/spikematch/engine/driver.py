"""The host's side of the C engine: commands in, events out, and the memory that it runs in."""

import os
import time
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikematch.engine.events import Event, Status
from spikematch.engine.image import HEADER
from spikematch.engine.native import Block, ffi, lib
from spikematch.engine.plan import Plan
from spikematch.engine.rules import BlankingRules, GuardRules, Route
from spikematch.engine.structs import (
    Legends,
    pack_route,
    pack_routes,
    pack_rules,
    unpack_event,
    unpack_status,
)
from spikematch.errors import SpikematchError

EVENT_CAPACITY = 1 << 16
EVENT_BATCH = 256
ANSWER_TIMEOUT_S = 5.0


def find_kernels(name: str | None) -> Any:
    kernels = lib.sm_kernels_find(ffi.NULL if name is None else name.encode())
    if not kernels:
        best = kernels_name(find_kernels(None))
        choice = best if best == "scalar" else f"{best} or scalar"
        raise SpikematchError(f"this processor has no {name!r} kernels; choose {choice}")
    return kernels


def kernels_name(kernels: Any) -> str:
    return str(ffi.string(lib.sm_kernels_name(kernels)).decode())


def check_plan(plan: Plan) -> int:
    """Returns the memory that it needs."""
    size: int = lib.sm_plan_memory(plan.image, len(plan.image))
    if not size:
        raise SpikematchError("the engine cannot run this plan; compile it again from its units")
    if (
        np.frombuffer(plan.image, HEADER, 1)["units"] != len(plan.unit_names)
        or not plan.rate_hz > 0
    ):
        raise SpikematchError("this plan's names and rate do not match its image; compile it again")
    return size


class Driver:
    """It plays the real-time side too, except while `threaded`."""

    def __init__(self, rules: GuardRules) -> None:
        self.rules = rules
        self.threaded = False
        self.flow: Any = ffi.NULL
        """The graph that takes the packets, if there is one."""
        self._memory = Block(lib.sm_engine_memory(EVENT_CAPACITY))
        self.engine = lib.sm_engine_create(self._memory.pointer, EVENT_CAPACITY, pack_rules(rules))
        lib.sm_engine_set_blanking(
            self.engine, ffi.new("struct sm_blanking *", vars(rules.blanking))
        )
        self._batch = ffi.new("struct sm_event[]", EVENT_BATCH)
        self._status = ffi.new("struct sm_status *")
        self._replay: Any = None
        self._legends = Legends()
        self._plan: tuple[Any, int, Block] | None = None
        self._lent: list[object] = []  # all memory that the engine may still be using

    def load(self, plan: Plan, routes: Mapping[str, Route], legend: Plan | None = None) -> None:
        """A `legend` has more names than the plan's units, for other causes of pulses."""
        memory = Block(check_plan(plan))
        pointer = lib.sm_plan_create(memory.pointer, plan.image, len(plan.image))
        self._install((pointer, self._legends.tag_of(legend or plan), memory), routes)

    def set_routes(self, routes: Mapping[str, Route]) -> None:
        assert self._plan
        self._install(self._plan, routes)

    def blank(self, duration_us: int) -> None:
        BlankingRules(duration_us)  # checks the duration
        self._command(lib.SM_COMMAND_BLANK, duration_us=duration_us)

    def stimulate(self, route: Route, cause_us: int = 0, timeout_us: int = 0) -> None:
        cause = {"cause_us": max(0, cause_us), "duration_us": timeout_us}
        self._command(lib.SM_COMMAND_STIMULATE, route=pack_route(route, self.rules), **cause)

    def arm(self) -> None:
        self._command(lib.SM_COMMAND_ARM)
        self.check_low("not armed")

    def disarm(self) -> None:
        self._command(lib.SM_COMMAND_DISARM)
        self.check_low("disarmed")

    def fail_output(self, error: int) -> None:
        """Latch the fault that a write with this error number would."""
        self._command(lib.SM_COMMAND_FAIL_OUTPUT, error=error)

    def check_low(self, state: str) -> None:
        """Raise if, as of the last command or status, the output could not be lowered."""
        if error := self._status.guard.stuck:
            raise SpikematchError(
                f"{state}, but the output cannot be written ({os.strerror(error)}) and a line may "
                "still be high; switch the stimulator off"
            )

    def is_armed(self) -> bool:
        """Unlike the rest, this may be asked from any thread."""
        return bool(lib.sm_engine_is_armed(self.engine))

    def status(self) -> Status:
        if self.threaded:
            self._command(lib.SM_COMMAND_REPORT)
        else:
            lib.sm_engine_report(self.engine, self._status)
        return unpack_status(self._status, self._legends, self.rules)

    def poll(self) -> list[Event]:
        events: list[Event] = []
        # Bounded, so that an engine that outruns the host cannot keep it here.
        for _ in range(EVENT_CAPACITY // EVENT_BATCH):
            lib.sm_engine_heartbeat(self.engine)
            count = lib.sm_engine_take_events(self.engine, self._batch, EVENT_BATCH)
            for event in self._batch[0:count]:
                events += unpack_event(event, self._legends[event.plan], self.rules)
            if count < EVENT_BATCH:
                break
        return events

    def begin_replay(self) -> None:
        if self._replay is None:
            self._replay = ffi.new("struct sm_replay *")
            lib.sm_replay_start(self._replay, self.engine, find_kernels(None))
            if self.flow:
                self.flow.replay = self._replay

    def feed(self, packets: NDArray[np.uint32]) -> list[Event]:
        self.begin_replay()
        rest = np.require(packets, np.uint32, ["C", "A"])
        events = self.poll()
        while len(rest):
            words = ffi.from_buffer("uint32_t[]", rest)
            feed = partial(lib.sm_source_replay, self.flow) if self.flow else lib.sm_replay_feed
            rest = rest[feed(self._replay, words, *rest.shape) :]
            events += self.poll()
        return events

    @property
    def replay_ns(self) -> int:
        return 0 if self._replay is None else int(self._replay.now_ns)

    def _install(self, plan: tuple[Any, int, Block], routes: Mapping[str, Route]) -> None:
        pointer, tag, memory = plan
        table = pack_routes(routes, self._legends[tag].unit_names, self.rules)
        if self.threaded:
            lib.sm_lock_memory()  # a refusal was reported at the start
        self._lent += memory, table
        self._plan = plan
        self._command(lib.SM_COMMAND_LOAD, program=(pointer, table, tag))
        self._lent = [memory, table]

    def _command(self, kind: int, **fields: Any) -> None:
        command = ffi.new("struct sm_command *", {"kind": kind, "status": self._status, **fields})
        sent = lib.sm_engine_command(self.engine, command)
        if not self.threaded:
            lib.sm_engine_serve(self.engine, 0)
        # Counted in naps, so that a suspended process does not blame the thread on waking.
        nap_s = 0.0002
        for _ in range(round(ANSWER_TIMEOUT_S / nap_s) if sent else 0):
            if not lib.sm_engine_busy(self.engine):
                return
            time.sleep(nap_s)
        raise SpikematchError(
            "the real-time thread does not answer; another real-time task may be holding its core"
        )
