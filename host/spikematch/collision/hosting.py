"""Screens within a run that goes on, started and stopped through its control socket."""

import itertools
import shutil
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from typing import Any

from spikematch.collision.folder import locked
from spikematch.collision.protocol import Protocol
from spikematch.collision.runner import ScreenRunner, check_output, new_trial_log
from spikematch.collision.screen import check_rules
from spikematch.control.server import Request
from spikematch.engine.events import Event, Status
from spikematch.engine.rules import Route
from spikematch.errors import SpikematchError, warn
from spikematch.runs import Run
from spikematch.runs.history import History
from spikematch.units.file import dump_units


class ScreenHost:
    """A screen starts and ends disarmed, and the run's own lines are then as they were."""

    def __init__(self, run: Run) -> None:
        self._run, self._ending = run, ExitStack()
        self._runner: ScreenRunner | None = None
        self._helper = ThreadPoolExecutor(1, "screen")
        self._preparing: tuple[object, Future[tuple[ScreenRunner, str]]] | None = None
        run.commands |= {"screen": self.start, "end-screen": self._end_asked}

    def start(self, request: Request) -> dict[str, Any]:
        """It answers `again` until the units are ready, which may take longer than a heartbeat."""
        run = self._run
        try:
            protocol = Protocol.from_options(request.arguments)
        except (LookupError, TypeError, AttributeError, ValueError):
            raise SpikematchError("the engine cannot read this screen; restart the run") from None
        check_output(run.settings)
        run.check_lines(Route(tuple(site.line or 0 for site in protocol.sites)))
        check_rules(protocol, run.settings.rules)
        run.check_lendable()
        wanted = protocol, len(run.summary()["uploads"])
        if not self._preparing or self._preparing[0] != wanted:
            self._preparing = wanted, self._helper.submit(self._prepare, protocol)
        if not (prepared := self._preparing[1]).done():
            return {"again": True}
        self._preparing = None
        runner, units_text = prepared.result()
        paths = (run.folder / f"screen-{number}" for number in itertools.count(1))
        path = next(each for each in paths if not each.exists())
        with ExitStack() as undo, ExitStack() as stack:
            path.mkdir()
            undo.callback(shutil.rmtree, path, ignore_errors=True)
            stack.enter_context(locked(path))
            run.open_chapter(
                path, units_text, self._follow, lambda: self._end("the run was stopped")
            )
            stack.callback(run.close_chapter)
            runner.begin(stack, path, path)
            self._ending, self._runner = stack.pop_all(), runner
            undo.pop_all()
        return {"folder": str(path)}

    def _prepare(self, protocol: Protocol) -> tuple[ScreenRunner, str]:
        units = History(self._run.folder).last_units()
        trial_log = new_trial_log(units, protocol)
        return ScreenRunner(self._run, units, protocol, trial_log, None), dump_units(units)

    def _follow(self, status: Status, events: list[Event]) -> None:
        assert self._runner
        try:
            self._runner.follow(status, events)
        except (SpikematchError, OSError) as error:
            self._end(str(error))
        else:
            if ended := self._runner.screen.ended:
                self._end(ended)

    def _end_asked(self, _: Request) -> dict[str, Any]:
        self._end("it was stopped")
        return {}

    def _end(self, reason: str) -> None:
        if runner := self._runner:
            runner.screen.ended, self._runner = reason, None
            self._ending.close()
            if runner.failure:
                warn(f"the screen has ended, since {runner.failure}")
