"""Run a screen on a platform, keep its folder, and resume it."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from spikematch.collision import folder
from spikematch.collision.limits import keep_limits
from spikematch.collision.protocol import Protocol
from spikematch.collision.runner import ScreenRunner, check_output, new_trial_log
from spikematch.collision.screen import check_rules
from spikematch.collision.sources import read_trial_log
from spikematch.collision.stimulus_log import read_charges
from spikematch.engine.events import Event
from spikematch.errors import SpikematchError
from spikematch.runs import Run, Settings, Triggers
from spikematch.runs.folder import UNITS
from spikematch.runs.run_log import Units, open_units
from spikematch.runs.sub_run import STEP_S


class LiveScreen:
    """A `Run` that screens, for the length of a `with` block. It stimulates only while armed.

    With `resume`, `out` is an earlier screen, whose units and trials are taken over. Its pulses
    count against the limits, and a limit that `settings` leaves at its default stays as the screen
    had it, unless `replace_limits`.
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
        replace_limits: bool = False,
    ) -> None:
        self.settings = replace(settings or Settings(), triggers=Triggers(units=()))
        self._resumed = Path(out or ".") if resume else None
        earlier = folder.read_protocol(self._resumed) if self._resumed else None
        self.protocol = protocol = protocol or earlier or Protocol()
        if self._resumed and earlier and not replace_limits:
            rules = keep_limits(self.settings.rules, folder.read_rules(self._resumed))
            self.settings = replace(self.settings, rules=rules)
        check_rules(protocol, self.settings.rules)
        check_output(self.settings)
        if self._resumed:
            _check_same(self._resumed, earlier, protocol)
            units, self._parts = self._resumed / UNITS, folder.part_folders(self._resumed)
            out = self._resumed / folder.PART.format(len(self._parts) + 1)
        self._units = open_units(units)
        trial_log = new_trial_log(self._units, protocol)
        if self._resumed:
            trial_log, _ = read_trial_log(self._resumed, protocol.criteria)
        self.run = Run(self._units, self.settings, out, arm=arm, control=control)
        self._runner = ScreenRunner(self.run, self._units, protocol, trial_log, seed)
        self.screen, self.limits = self._runner.screen, self._runner.limits

    def __enter__(self) -> "LiveScreen":
        with ExitStack() as undo, ExitStack() as stack:
            if self._resumed:
                stack.enter_context(folder.locked(self._resumed))
                self.limits.carry_over(each for part in self._parts for each in read_charges(part))
                self.run.settings = replace(self.settings, rules=self.limits.guard_rules())
            lock = stack.enter_context(ExitStack())
            stack.enter_context(self.run)
            undo.callback(self.run.discard)
            self.folder = self._resumed or self.run.folder
            if not self._resumed:
                lock.enter_context(folder.locked(self.folder))
            self._runner.begin(stack, self.folder, self.run.folder)
            if self.run.status().armed:
                self.run.show_limits()  # it had no lines when it was armed
            self._stack = stack.pop_all()
            undo.pop_all()
        return self

    def __exit__(self, *failure: Any) -> None:
        self._stack.__exit__(*failure)

    @property
    def over(self) -> bool:
        return self.run.over or self.screen.ended is not None or self.failure is not None

    @property
    def failure(self) -> str | None:
        """Why it could not be saved whole, such as a full disk. That ends it."""
        recording = self.run.facts.get("record") or {}
        return self._runner.failure or self.run.facts["log_error"] or recording.get("error")

    def step(self) -> list[Event]:
        status = self.run.status()
        events = self.run.step(STEP_S)
        self._runner.follow(status, events)
        return events

    def wait(self, observe: Callable[[list[Event]], None] | None = None) -> None:
        while not self.over:
            events = self.step()
            if observe:
                observe(events)
        if self.failure:
            raise SpikematchError(f"the screen has ended, since {self.failure}")


def _check_same(path: Path, earlier: Protocol | None, protocol: Protocol) -> None:
    if earlier is None:
        raise SpikematchError(f"{path} has no {folder.SCREEN}; give the folder of a screen")
    for name in "sites", "units", "criteria", "stimulator_delay_us", "strength":
        if getattr(earlier, name) != getattr(protocol, name):
            what = name.removesuffix("_us").replace("_", " ")
            raise SpikematchError(f"a screen keeps its {what}; start a new one for that change")
