"""A live run that is one system of a store."""

import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from spikematch.config.quantities import format_address, format_duration
from spikematch.engine.events import Event, Notice, Status
from spikematch.engine.plan import Plan
from spikematch.engine.rates import rate_suits
from spikematch.engine.rules import Route
from spikematch.errors import SpikematchError, warn
from spikematch.neuralynx.packets import RawPackets
from spikematch.runs import Run, Settings, folder
from spikematch.runs.run_log import Units
from spikematch.store.bits import words_for
from spikematch.store.box_options import StoreOptions
from spikematch.store.client import StoreClient
from spikematch.store.clocks import AmplifierClock, HostClock
from spikematch.store.coverage import Coverage
from spikematch.store.protocol import read_key
from spikematch.store.query_file import load_queries
from spikematch.store.reflex import Reflex
from spikematch.store.roster import check_name
from spikematch.store.signals import Signals
from spikematch.units import load_units

PASS_S = 0.001
"""Between looks at the engine. Any box's query may be waiting for this one's bins."""
QUERY_TIMEOUT_S = 5.0


class Box(Run):
    """A `Run` that sends its spikes to a store, and pulses for the hits of its queries.

    With queries, a unit triggers only if the settings name it. The store is never waited for.
    """

    def __init__(
        self,
        units: Units = None,
        settings: Settings | None = None,
        out: str | Path | None = None,
        *,
        store: StoreOptions,
        arm: bool = False,
        control: bool = True,
    ) -> None:
        settings, self.store = settings or Settings(), store
        queries = load_queries(store.queries_file) if store.queries_file else []
        if queries and (triggers := settings.triggers).units is None:
            settings = replace(settings, triggers=replace(triggers, units=list(triggers.lines)))
        super().__init__(units, settings, out, arm=arm, control=control)
        self._key = read_key(store.key_file) if store.key_file else None
        self._reflex = Reflex(queries, store, self._key)
        self._names: set[str] = set()
        self._blocks: list[RawPackets] = []
        self._losses = 0
        self._said: set[str] = set()

    def arm(self) -> None:
        was_armed = self.status().armed
        super().arm()
        if not was_armed:
            self._reflex.note_arming(self.status())

    def stimulate(self, route: Route) -> None:
        self._collect()
        self._reflex.forget()
        super().stimulate(route)

    def _open(self, stack: ExitStack) -> None:
        store = self.store
        self._run_log.more_options = store.for_settings()
        super()._open(stack)
        self._platform.further_routes = self._reflex.routes
        self.subscribe(self._blocks.append)
        units = load_units(self._run_log.folder.path / folder.UNITS)
        self._names = self._with_room_for(units.names)
        clock = HostClock() if store.clock == "host" else AmplifierClock(store.shift_us)
        self._coverage = Coverage(units, clock)
        self._client = StoreClient(store, self._key)
        self._signals = Signals(units, store, self._client)
        stack.callback(self._hang_up)
        self._run_log.extras = lambda _: {"store": self._report()}

    def _begin(self) -> None:
        self._client.start(self._plan.unit_names)
        self._reflex.start()

    def _finish(self) -> None:
        try:
            self._collect()
        finally:
            self._hang_up()
        self._tell_news()

    def _hang_up(self) -> None:
        self._reflex.close()
        self._signals.close()
        self._client.close()

    def _pause(self, timeout_s: float) -> None:
        until_s = time.monotonic() + timeout_s
        while True:
            self._reflex.bell.clear()
            super()._pause(0)
            self._react()
            if (left_s := until_s - time.monotonic()) <= 0:
                break
            if not self._reflex.bell.wait(min(left_s, PASS_S)):
                self._collect()
        self._tell_news()

    def _react(self) -> None:
        if self._reflex.is_called:
            status = self.status()
            self._log(self._platform.poll())
            refusals = self._reflex.react(self._platform, status, self._coverage.clock.offset_us)
            self._run_log.refused_by_host += len(refusals)
            self._log(list(refusals))

    def _collect(self) -> None:
        super()._collect()
        wall_us, status = time.time_ns() // 1000, self.status()
        self._reflex.note_stream(status)
        losses = status.events_lost + self._platform.tap_lost
        if losses != self._losses or not self._can_match(status):
            self._coverage.doubt()
        self._losses, before_us = losses, self._coverage.clock.offset_us
        spans, stretches = self._coverage.advance(self._blocks, wall_us)
        self._blocks.clear()
        for span in spans:
            self._client.send(span)
        for stretch in stretches:
            self._signals.take(stretch)
        if (
            self.store.clock == "amplifier"
            and (now_us := self._coverage.clock.offset_us) != before_us
        ):
            shift = format_duration(now_us or 0)
            self._say(
                shift,
                f"the amplifier's clock restarted; boxes that start now need --store-shift {shift}",
            )

    def _can_match(self, status: Status) -> bool:
        suits = not status.rate_hz or rate_suits(self._plan.rate_hz, status.rate_hz)
        return not 0 < status.channels < self._plan.channels and suits

    def _log(self, events: list[Event]) -> None:
        self._coverage.observe(events)
        super()._log([self._reflex.name(event) for event in events])

    def _swap(self, plan: Plan, units_file: bytes) -> list[str]:
        names = self._with_room_for(plan.unit_names)
        warnings = super()._swap(plan, units_file)
        self._names = names
        self._client.name(plan.unit_names)
        units = load_units(self.folder / self._run_log.uploads[-1]["file"])
        self._coverage.expect(units)
        self._signals.expect(units)
        return warnings

    def _with_room_for(self, names: Sequence[str]) -> set[str]:
        known = self._client.known if self._names else []
        wanted = {*self._names, *known, *(check_name(name, "neuron") for name in names)}
        if len(wanted) > (room := 32 * words_for(self.store.neurons)):
            raise SpikematchError(
                f"{len(wanted)} units do not fit the {room} bits that this box has in the store; "
                "run with more --store-neurons, and a new --store-name"
            )
        return wanted

    def _report(self) -> dict[str, Any]:
        return {
            "address": format_address(self.store.address),
            "name": self.store.name,
            "clock": self.store.clock,
            "offset_us": self._coverage.clock.offset_us,
            **self._client.report(),
            "signal_packets_skipped": self._signals.skipped,
            "hits": dict(self._reflex.hits),
            "queries_waiting": self._reflex.waiting,
        }

    def _tell_news(self) -> None:
        report, channels = self._report(), self.status().channels
        if trouble := report["trouble"]:
            self._say("trouble", trouble)
        if report["dropped"]:
            self._say("dropped", "the store did not get some bins, which stay missing")
        if self._signals.skipped:
            self._say("skipped", "the LFP and waveforms fell behind the stream, and have gaps")
        if error := self._signals.worker.error:
            self._say("signals", f"the LFP and waveforms have stopped, since {error}")
        if 0 < channels <= (highest := max(self.store.lfp, default=0)):
            self._say("lfp", f"no LFP is sent, since the stream has no channel {highest}")
        if self._run_log.elapsed_s > QUERY_TIMEOUT_S and not self._run_log.facts["ended"]:
            for query, reason in report["queries_waiting"].items():
                self._say(f"query {query}", f"the query {query} is not in force: {reason}")

    def _say(self, kind: str, news: str) -> None:
        """Once for each kind. The summary has the counts."""
        if kind not in self._said:
            self._said.add(kind)
            warn(f"{news} (matching is not affected)")
            self._log([Notice(self.status().timestamp_us, "store", news)])
