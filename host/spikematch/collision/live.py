"""Run a screen on a platform, keep its folder, and resume it."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from spikematch.collision import folder
from spikematch.collision.logbook import Logbook
from spikematch.collision.planner import Trial
from spikematch.collision.protocol import Protocol
from spikematch.collision.screen import Screen, check_rules
from spikematch.collision.sources import read_logbook
from spikematch.collision.sweeps import SweepCutter, SweepReader
from spikematch.engine.events import Event, Notice
from spikematch.engine.rules import Route
from spikematch.errors import SpikematchError, warn
from spikematch.neuralynx import packet_timestamps
from spikematch.runs import Run, Settings, Triggers
from spikematch.runs.folder import UNITS, Table
from spikematch.runs.journal import Units, open_units
from spikematch.runs.recorder import Recorder
from spikematch.tables import as_cell

STEP_S = 0.01


class LiveScreen:
    """A `Run` that screens, for the length of a `with` block. It stimulates only while armed.

    With `resume`, `out` is an earlier screen, whose units and trials are taken over.
    """

    def __init__(
        self,
        units: Units = None,
        protocol: Protocol | None = None,
        settings: Settings | None = None,
        out: str | Path | None = None,
        *,
        arm: bool = False,
        resume: bool = False,
        control: bool = True,
        seed: int | None = None,
    ) -> None:
        self.settings = replace(settings or Settings(), triggers=Triggers(units=()))
        self._resumed = Path(out or ".") if resume else None
        earlier = folder.read_protocol(self._resumed) if self._resumed else None
        self.protocol = protocol = protocol or earlier or Protocol()
        check_rules(protocol, self.settings.rules)
        if self.settings.live.ttl is None:
            raise SpikematchError("a screen must reach a stimulator; give --ttl")
        if self._resumed:
            _check_same(self._resumed, earlier, protocol)
            units = self._resumed / UNITS
            out = self._resumed / folder.PART.format(len(folder.part_folders(self._resumed)) + 1)
        self._units = open_units(units)
        names = list(Triggers(protocol.units or None).routes(self._units.names))
        if self._resumed:
            logbook, _ = read_logbook(self._resumed, protocol.criteria)
        else:
            logbook = Logbook(names, protocol.sites, protocol.stimulator_delay_us)
        self.run = Run(self._units, self.settings, out, arm=arm, control=control)
        self.screen = Screen(
            self.run, protocol, self.settings.rules, logbook, seed, self._log_trial
        )
        self._reader = SweepReader(self._units)
        self._cutter = SweepCutter(protocol.criteria.longest_latency_us)
        self._known = set(logbook.moments())
        self._saved_us = 0

    def __enter__(self) -> "LiveScreen":
        with ExitStack() as stack:
            stack.enter_context(self.run)
            if self.run.can_subscribe:
                self.run.subscribe(self._cutter)
            else:
                warn("this device keeps its samples, so there are no sweeps and no second search")
            self.run.check_lines(Route(tuple(site.line or 0 for site in self.protocol.sites)))
            self.run.set_routes({})
            self.folder = self._resumed or self.run.folder
            folder.write_screen(self.folder, self.protocol, self.settings)
            self._planned = Table(self.run.folder / folder.PLANNED)
            stack.callback(self._planned.file.close)
            self._planned.append([folder.PLANNED_COLUMNS])
            self._recorder = Recorder(self.run.folder / folder.SWEEPS, self._units.rate_hz)
            stack.callback(self._recorder.join)
            stack.callback(self._recorder.close)
            stack.callback(self._read_sweeps, last=True)
            stack.callback(self.run.disarm)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *failure: Any) -> None:
        self._stack.__exit__(*failure)

    @property
    def over(self) -> bool:
        return self.run.over or self.screen.ended is not None

    def step(self) -> list[Event]:
        # The time is read first, so that every event up to it is in hand.
        status = self.run.status()
        events = self.run.step(STEP_S)
        if any(isinstance(event, Notice) and event.kind == "restart" for event in events):
            self.screen.ended = "the amplifier's clock restarted"
            return events
        if status.events_lost:
            self.screen.ended = "the log has lost events, so a miss would prove nothing"
            return events
        self.screen.take(events, status.timestamp_us)
        self._read_sweeps()
        self.screen.act(status.armed)
        return events

    def wait(self, observe: Callable[[list[Event]], None] | None = None) -> None:
        while not self.over:
            events = self.step()
            if observe:
                observe(events)

    def _log_trial(self, time_us: int, trial: Trial) -> None:
        strength = as_cell(self.protocol.strength)
        row = time_us, trial.kind, trial.site.name, trial.unit, trial.delay_us, strength
        self._planned.append([row])

    def _read_sweeps(self, last: bool = False) -> None:
        logbook = self.screen.logbook
        new = {at: on for at, on in logbook.moments().items() if at not in self._known}
        self._known.update(new)
        self._cutter.want((at - logbook.shift_us, on) for at, on in new.items())
        for sweep in self._cutter.take(last=last):
            logbook.add_sightings(self._reader.sightings(sweep))
            times_us = packet_timestamps(sweep.packets)
            self._recorder(sweep.packets[np.searchsorted(times_us, self._saved_us, "right") :])
            self._saved_us = max(self._saved_us, int(times_us[-1]))


def _check_same(path: Path, earlier: Protocol | None, protocol: Protocol) -> None:
    if earlier is None:
        raise SpikematchError(f"{path} has no {folder.SCREEN}; give the folder of a screen")
    for name in "sites", "units", "criteria", "stimulator_delay_us", "strength":
        if getattr(earlier, name) != getattr(protocol, name):
            what = name.removesuffix("_us").replace("_", " ")
            raise SpikematchError(f"a screen keeps its {what}; start a new one for that change")
