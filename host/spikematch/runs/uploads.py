"""The control socket's commands that show and change a live run's units and lines."""

import json
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from typing import Any

from spikematch.config.run import to_options
from spikematch.control.server import Handler, Request
from spikematch.engine.plan import Plan, check_stream
from spikematch.errors import SpikematchError, warn
from spikematch.runs.plugin import Plugin
from spikematch.runs.reassignment import changed_names, find_reassignment, listed
from spikematch.units.fitness import describe_doubts


class Uploads(Plugin):
    def commands(self) -> Mapping[str, Handler]:
        return {
            "setup": self._tell_setup,
            "units": lambda _: {"attachments": [self.run.routing.file.read_bytes()]},
            "load": self._take_upload,
            "lines": self._take_lines,
        }

    def open(self, undo: ExitStack) -> None:
        if self.run.program:
            del self.run.commands["lines"]

    def check_units(self, plan: Plan) -> None:
        run = self.run
        if run.program:
            raise SpikematchError("a graph takes its units when it is built; build it again")
        run.routing.check_free()
        status = run.status()
        check_stream(plan, "the stream", status.channels, status.rate_hz)
        run.platform.check_lines(run.routing.usual_routes(plan))

    def _tell_setup(self, _: Request) -> dict[str, Any]:
        """What arming would allow."""
        run, routing = self.run, self.run.routing
        lent = routing.lent is not None
        routes = {} if lent else routing.own_routes()
        return {
            "units": list(routing.plan.unit_names),
            "routes": {name: route.lines for name, route in routes.items()},
            "doubts": routing.doubts,
            "lent": lent,
            "disarms": run.disarms,
            "experiment": run.experiment if lent else {},
            "lines": run.platform.lines,
            **run.limits().as_reply(),
            "options": to_options(run.settings, live=True),
            "commands": list(run.commands),
        }

    def _take_lines(self, request: Request) -> dict[str, Any]:
        """The other units keep theirs."""
        routing, lines = self.run.routing, request.arguments.get("lines")
        routing.check_free()
        self._check_expected(request)
        if isinstance(lines, dict):
            lines = {name: route.lines for name, route in routing.usual_routes().items()} | lines
        with self._rerouting(lines):
            self.run.platform.set_routes(routing.usual_routes())
        return {}

    @contextmanager
    def _rerouting(self, lines: object) -> Iterator[None]:
        """If the block fails, the old lines stay."""
        run, old = self.run, self.run.settings
        run.settings = replace(old, triggers=old.triggers.only(lines))
        try:
            yield
        except BaseException:
            run.settings = old
            raise
        run.collect()
        run.note("lines", json.dumps(run.settings.triggers.lines, ensure_ascii=False))

    def _check_expected(self, request: Request) -> None:
        if request.arguments.pop("if_disarmed", False) and self.run.status().armed:
            raise SpikematchError("the run was armed meanwhile, so nothing has changed")

    def _take_upload(self, request: Request) -> dict[str, Any]:
        run, routing = self.run, self.run.routing
        self._check_expected(request)
        lines = request.arguments.pop("lines", None)
        comparison = request.arguments.pop("comparison", None)
        doubts = request.arguments.pop("not_fit", {})
        try:
            image, units_file = request.attachments
            names = tuple(request.arguments["unit_names"])
            doubts = {name: list(map(str, own)) for name, own in dict(doubts).items()}
            plan = Plan(**{**request.arguments, "image": image, "unit_names": names})
        except (ValueError, KeyError, TypeError):
            raise SpikematchError("the engine cannot read this upload; restart the run") from None
        old, was_armed = run.settings.triggers, run.status().armed
        in_force, known = [str(run.folder), len(routing.uploads)], set(routing.plan.unit_names)
        changed = [name for name in changed_names(comparison, in_force, names) if name in known]
        try:
            with nullcontext() if lines is None else self._rerouting(lines):
                for plugin in run.plugins:
                    plugin.check_units(plan)
                queried = bool(run.platform.further_routes)
                moved = find_reassignment(changed, old, run.settings.triggers, queried=queried)
                if moved.chosen:
                    run.disarm()
                run.collect()
                routing.upload(plan, units_file)
        except (SpikematchError, OSError) as error:
            now = ", and is now disarmed" if was_armed and not run.status().armed else ""
            raise SpikematchError(f"the running engine keeps its old units{now}: {error}") from None
        routing.doubts = doubts
        for text in (warnings := moved.warnings(was_armed)):
            run.note("identity", text)
        if moved.chosen and was_armed:
            warn(warnings[0])
        newcomers = sorted(routing.usual_routes().keys() - known)
        if newcomers and lines is None and run.status().armed:
            warnings.append(
                f"the run is armed, and these new units now drive line 0: {listed(newcomers)}"
            )
        return {"warnings": warnings + describe_doubts(routing.not_fit())}
