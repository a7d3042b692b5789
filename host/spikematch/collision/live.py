"""Run a screen on a platform, keep its folder, and resume it."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from spikematch.collision import folder
from spikematch.collision.conductor import Conductor, check_output, new_logbook
from spikematch.collision.protocol import Protocol
from spikematch.collision.screen import check_rules
from spikematch.collision.sources import read_logbook
from spikematch.engine.events import Event
from spikematch.errors import SpikematchError
from spikematch.runs import Run, Settings, Triggers
from spikematch.runs.chapter import STEP_S
from spikematch.runs.folder import UNITS
from spikematch.runs.journal import Units, open_units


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
        check_output(self.settings)
        if self._resumed:
            _check_same(self._resumed, earlier, protocol)
            units = self._resumed / UNITS
            out = self._resumed / folder.PART.format(len(folder.part_folders(self._resumed)) + 1)
        self._units = open_units(units)
        logbook = new_logbook(self._units, protocol)
        if self._resumed:
            logbook, _ = read_logbook(self._resumed, protocol.criteria)
        self.run = Run(self._units, self.settings, out, arm=arm, control=control)
        self._conductor = Conductor(self.run, self._units, protocol, logbook, seed)
        self.screen = self._conductor.screen

    def __enter__(self) -> "LiveScreen":
        with ExitStack() as stack:
            stack.enter_context(self.run)
            self.folder = self._resumed or self.run.folder
            self._conductor.begin(stack, self.folder, self.run.folder)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *failure: Any) -> None:
        self._stack.__exit__(*failure)

    @property
    def over(self) -> bool:
        return self.run.over or self.screen.ended is not None

    def step(self) -> list[Event]:
        status = self.run.status()
        events = self.run.step(STEP_S)
        self._conductor.follow(status, events)
        return events

    def wait(self, observe: Callable[[list[Event]], None] | None = None) -> None:
        while not self.over:
            events = self.step()
            if observe:
                observe(events)


def _check_same(path: Path, earlier: Protocol | None, protocol: Protocol) -> None:
    if earlier is None:
        raise SpikematchError(f"{path} has no {folder.SCREEN}; give the folder of a screen")
    for name in "sites", "units", "criteria", "stimulator_delay_us", "strength":
        if getattr(earlier, name) != getattr(protocol, name):
            what = name.removesuffix("_us").replace("_", " ")
            raise SpikematchError(f"a screen keeps its {what}; start a new one for that change")
