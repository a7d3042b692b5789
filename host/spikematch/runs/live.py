"""A live run: a platform, its folder and the control socket, tended from one thread."""

import json
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, nullcontext, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from spikematch.control.server import Handler, Request, Server
from spikematch.engine.events import Event, Notice, Status
from spikematch.engine.limits import Limits, describe_limits
from spikematch.engine.plan import Plan
from spikematch.engine.rules import Route
from spikematch.errors import SpikematchError, warn
from spikematch.home import no_lines_path
from spikematch.platforms import open_platform
from spikematch.runs import sub_run
from spikematch.runs.folder import RAW
from spikematch.runs.following import Follower
from spikematch.runs.reassignment import changed_names, find_reassignment, listed
from spikematch.runs.run_log import RunLog, Units, check_stream
from spikematch.runs.settings import Settings, to_options
from spikematch.runs.taps import Subscriber, Taps
from spikematch.runs.view import View
from spikematch.units.fitness import Doubts, describe_doubts

STEP_S = 0.05


class Run:
    """Match a live stream for the length of a `with` block. It starts disarmed, unless `arm`.

    Keep calling `step`, or call `wait`: that is the heartbeat, without which the guard faults.
    Use it from one thread; only `stop` may come from another, or from a signal handler.
    Without `control`, no other process can see, arm or change it.
    """

    def __init__(
        self,
        units: Units = None,
        settings: Settings | None = None,
        out: str | Path | None = None,
        *,
        arm: bool = False,
        control: bool = True,
    ) -> None:
        self.settings = settings or Settings()
        self._units = units
        self._out = out
        self._arm_at_start = arm
        self._controlled = control
        self._stopping = False
        self._disarms = 0
        self._control_loss: str | None = None
        self._unseen: list[Event] = []
        self._taps = Taps()
        self._follower: Follower | None = None
        self._window = View(self._taps)
        self._chapter: sub_run.Chapter | None = None
        self.experiment: dict[str, Any] = {}
        """What an experiment that sets the routes will do, for whoever is asked to arm it."""
        self.experiment_lines: list[int] = []
        self.on_limits: Callable[[Limits], None] = Limits.show
        """Is given the limits before arming, unless it has had the same already."""
        self._shown_limits: Limits | None = None
        self.commands: dict[str, Handler] = {
            "status": lambda _: self.summary(),
            "arm": self._take_arm,
            "disarm": lambda _: self._summary_after(self.disarm),
            "load": self._take_upload,
            "record": self._taps.start_asked_recording,
            "recording": self._taps.report_asked_recording,
            "stop": lambda _: self._summary_after(self.stop),
            "setup": self._tell_setup,
            "units": self._tell_units,
            "lines": self._take_lines,
            "look": self._look,
        }
        """What the control socket answers."""

    def __enter__(self) -> "Run":
        settings = self.settings
        if settings.rules.host_timeout_us < 4 * STEP_S * 1e6:
            raise SpikematchError(
                "the heartbeat comes every 50ms; give a --host-timeout of 200ms up"
            )
        with ExitStack() as stack:
            self._run_log = RunLog(self._out, settings, live=True)
            stack.callback(self._run_log.folder.discard)
            self._run_log.folder.reserve_room()
            # Before the units are read, so that an upload made meanwhile waits for this run.
            self._server = self._open_server() if self._controlled else None
            if self._server:
                stack.callback(self._server.close)
            stack.callback(self._taps.close)
            self._open(stack)
            # Before the port is bound, so that it holds from the first packet.
            if self._arm_at_start and not self._stopping:
                self.arm()
            self.granted = self._platform.start(settings.live)
            self._run_log.facts |= {"ttl": settings.live.ttl, "granted": asdict(self.granted)}
            self._run_log.facts["amplifier"] = self._platform.amplifier
            self._note_taps()
            self._run_log.begin(self._platform.status())
            stack.pop_all()
        self.folder = self._run_log.folder.path
        self._begin()
        return self

    def _open(self, stack: ExitStack) -> None:
        """Make the platform and load it. The stack undoes a start that fails."""
        settings = self.settings
        if self._units is None and settings.triggers.units is None and no_lines_path().exists():
            named = replace(settings.triggers, units=list(settings.triggers.lines))
            settings = self.settings = self._run_log.settings = replace(settings, triggers=named)
            warn("the units are a new sorting, so only those of --unit, --line or the page trigger")
        self._platform = open_platform(settings.platform, settings.rules, settings.device)
        stack.callback(self._platform.close)
        units, self._plan = self._run_log.prepare(self._platform, self._units)
        self._taps.connect(self._platform)
        if settings.record:
            self._taps.record(self._run_log.folder.claim(RAW), None)
        if settings.track:
            self._follower = Follower(units, settings.rules)
            stack.callback(self._follower.close)
            self.subscribe(self._follower)

    def _begin(self) -> None:
        """The engine has started."""

    def _finish(self) -> None:
        """The engine has stopped, and the last summary is yet to be written."""

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        with ExitStack() as stack:
            stack.callback(self._run_log.folder.close)
            if self._server:
                stack.callback(self._server.close)
            stack.callback(self._taps.close)
            if self._follower:
                stack.callback(self._follower.close)
            try:
                if self._chapter:
                    self._chapter.end()
            finally:
                self._platform.close()
            failed = kind is not None and issubclass(kind, Exception)
            ended = "error" if failed else "duration" if self._remaining_s() <= 0 else "stopped"
            self._run_log.end(ended)
            stack.callback(self._conclude)
            self._finish()

    def _conclude(self) -> None:
        self._collect()
        self._taps.close()
        self._note_taps()
        with self._logging():
            self._run_log.write_summary(self._platform.status())

    @property
    def over(self) -> bool:
        """Whether `stop` was called, or the duration has passed."""
        return self._stopping or self._remaining_s() <= 0

    def step(self, timeout_s: float = STEP_S) -> list[Event]:
        """Answer the control socket for up to this long. Logs and returns the new events."""
        if hosted := self._chapter:
            timeout_s, status = min(timeout_s, sub_run.STEP_S), self.status()
        self._pause(max(0.0, min(timeout_s, self._remaining_s())))
        self._collect()
        self._note_taps()
        self._follow()
        if self._run_log.summary_is_due:
            with self._logging():
                self._run_log.write_summary(self._platform.status())
                if self._chapter:
                    self._chapter.write_summary(self._platform.status())
        if hosted and hosted is self._chapter:
            hosted.step(status)
        events, self._unseen = self._unseen, []
        return events

    def wait(self, observe: Callable[[list[Event]], None] | None = None) -> None:
        """Step until the run is over, showing each step's events to `observe`."""
        while not self.over:
            events = self.step()
            if observe:
                observe(events)

    def subscribe(self, subscriber: Subscriber) -> Callable[[], None]:
        """Have `step` show it the matched packets, in blocks. Returns the way to end that.

        It runs between heartbeats, so it must be quick. It may come before the `with` block.
        """
        return self._taps.subscribe(subscriber)

    @property
    def can_subscribe(self) -> bool:
        return self._platform.can_tap

    def stop(self) -> None:
        self._stopping = True

    def arm(self) -> None:
        """Clear a latched fault and allow pulses."""
        if log_error := self._run_log.facts["log_error"]:
            raise SpikematchError(f"not armed, since {log_error}; make room and start a new run")
        if self._control_loss:
            raise SpikematchError(f"not armed, since {self._control_loss}; start a new run")
        if self.settings.live.ttl is None:
            warn("armed with no --ttl: pulses are logged, and no line moves")
        self.show_limits()
        self._platform.arm()

    def disarm(self) -> None:
        """Returns once every line is low."""
        self._disarms += 1
        self._platform.disarm()

    def lose_control(self, reason: str) -> None:
        """No `disarm` can reach the run any more, so it disarms for good."""
        self._control_loss = reason
        try:
            self.disarm()
        finally:
            warn(f"disarmed, since {reason} and 'spikematch disarm' cannot reach this run")
            self._collect()
            self._log([Notice(self.status().timestamp_us, "control", f"disarmed, since {reason}")])

    def check_confirmed(self, request: Request) -> None:
        """An `arm` may carry the count of disarms from the `setup` that its user confirmed."""
        if request.arguments.get("disarms", self._disarms) != self._disarms:
            raise SpikematchError("not armed, since it was disarmed while you were asked")

    def set_routes(self, routes: Mapping[str, Route]) -> None:
        """Choose what triggers from now on. Uploads are then refused: a name must keep its cell."""
        self._platform.set_routes(routes)
        self._run_log.routes = dict(routes)

    def check_lendable(self) -> None:
        self._check_free()
        if self._platform.further_routes:
            raise SpikematchError("the store's queries would pulse meanwhile; run without them")

    def open_chapter(
        self, path: Path, units_text: str, follow: sub_run.Follow, end: sub_run.End
    ) -> None:
        """Disarm, and lend the lines to an experiment, whose events also go into this folder."""
        self.check_lendable()
        self.disarm()
        run_log = self._run_log.branch(path, units_text)
        self._collect()
        status = self.status()
        self._log([Notice(status.timestamp_us, "lines", f"lent to {path.name}")])
        self._chapter = sub_run.Chapter(run_log, status, follow, end)
        self._chapter.record([*self._run_log.open_blank.notices(status.timestamp_us)])
        self.set_routes({})

    def close_chapter(self) -> None:
        """Disarm, and give the units their lines back."""
        self.disarm()
        self._collect()
        hosted, self._chapter, self._run_log.routes = self._chapter, None, None
        self._platform.set_routes(self.settings.triggers.routes(self._plan.unit_names))
        if hosted:
            with closing(hosted.run_log.folder), self._logging():
                hosted.run_log.end("stopped")
                hosted.write_summary(self.status())

    def stimulate(self, route: Route) -> None:
        """Pulse at the next packet, if the guard allows."""
        self._platform.stimulate(route)

    def check_lines(self, route: Route) -> None:
        """Raise if the output lacks one of its lines."""
        self._platform.check_lines({"the experiment": route})

    def limits(self) -> Limits:
        """Of each line in use."""
        routes = self._own_routes() if self._run_log.routes is None else self._run_log.routes
        lines = [line for route in routes.values() for line in route.lines]
        lent = self.experiment_lines if self._run_log.routes is not None else []
        outputs = dict.fromkeys(lines + lent, self.settings.live.ttl or "")
        return self._with_doubts(describe_limits(self.settings.rules, lines + lent, outputs))

    def show_limits(self) -> None:
        if (limits := self.limits()) != self._shown_limits:
            self._shown_limits = limits
            self.on_limits(limits)

    def not_fit(self) -> Doubts:
        """The units that can cause a pulse, and were marked not fit to trigger on."""
        names = set(self._triggering()) if self._run_log.doubts else ()
        return {name: own for name, own in self._run_log.doubts.items() if name in names}

    def _triggering(self) -> Collection[str]:
        if self._run_log.routes is None:
            return self._own_routes()
        screened = self.experiment and (self.experiment.get("unit") or self._plan.unit_names)
        return [*self._run_log.routes, *screened]

    def _with_doubts(self, limits: Limits) -> Limits:
        return Limits(limits.lines, limits.warnings + describe_doubts(self.not_fit()))

    @property
    def facts(self) -> dict[str, Any]:
        """The start of the summary, to which an experiment may add."""
        return self._run_log.facts

    def discard(self) -> None:
        """Remove the folder of a run that has ended, since its experiment could not start."""
        self._run_log.folder.discard()

    def status(self) -> Status:
        return self._platform.status()

    def summary(self) -> dict[str, Any]:
        """What `summary.json` would hold now. It still works after the run."""
        self._run_log.facts["not_fit"] = self.not_fit()
        return self._run_log.summary(self._platform.status())

    def _pause(self, timeout_s: float) -> None:
        if self._server:
            self._server.serve(timeout_s)
        else:
            time.sleep(timeout_s)

    def _remaining_s(self) -> float:
        return (self.settings.duration_us / 1e6 or float("inf")) - self._run_log.elapsed_s

    def _open_server(self) -> Server | None:
        try:
            folder = str(self._run_log.folder.path)
            return Server(self.commands, folder=folder, on_loss=self.lose_control)
        except (SpikematchError, OSError) as error:
            warn(
                f"status, arm, disarm and upload will not reach this run ({error}); "
                "give it a SPIKEMATCH_HOME of its own"
            )
            return None

    def _take_arm(self, request: Request) -> dict[str, Any]:
        self.check_confirmed(request)
        return self._summary_after(self.arm) | self.limits().as_reply()

    def _summary_after(self, action: Callable[[], None]) -> dict[str, Any]:
        action()
        return self.summary()

    def _collect(self) -> None:
        # In this order, so that no packet is shown before its events.
        blocks = self._platform.tapped()
        self._log(self._platform.poll())
        self._taps.deliver(blocks)

    def _log(self, events: list[Event]) -> None:
        self._unseen += events
        if self._follower:
            self._follower.observe(events)
        self._window.observe(events)
        with self._logging():
            self._run_log.record(events)
            if self._chapter and not self._run_log.facts["log_error"]:
                self._chapter.record(events)

    def _note_taps(self) -> None:
        file = self._run_log.folder.path / RAW
        record = self._taps.recorder(file).report() if self.settings.record else None
        self._run_log.facts |= {"record": record, "tap_lost": self._platform.tap_lost}
        self._run_log.facts["not_fit"] = self.not_fit()
        for trouble in self._taps.news(record):
            self._log([Notice(self._platform.status().timestamp_us, "record", trouble)])

    def _follow(self) -> None:
        for result in self._follower.results() if self._follower else ():
            if isinstance(result, Notice):
                warn(result.detail)
                self._log([result])
            elif not self._run_log.facts["log_error"]:
                self._log(self._run_log.track(self._platform, result.plan, result.update))

    @contextmanager
    def _logging(self) -> Iterator[None]:
        """No stimulus goes unrecorded: when the folder cannot be written, disarm for good."""
        try:
            yield
        except OSError as error:
            if not self._run_log.facts["log_error"]:
                log_error = f"{self.folder} cannot be written ({error.strerror})"
                self._run_log.facts["log_error"] = log_error
                if not self._run_log.facts["ended"]:
                    self.disarm()
                self._close_log()
                warn(f"disarmed, since {log_error}; nothing more is logged")

    def _close_log(self) -> None:
        """The engine went on pulsing until it was disarmed, and those pulses belong in the log."""
        last = self._platform.poll()
        self._log(last)
        self._run_log.folder.salvage(last)
        with suppress(OSError):
            self._run_log.write_summary(self._platform.status())

    def _look(self, request: Request) -> dict[str, Any]:
        if not self.can_subscribe:
            raise SpikematchError("this run's samples do not pass through its packet loop")
        self._collect()
        return self._window.look(request) | {"rate_hz": self.status().rate_hz}

    def _tell_setup(self, _: Request) -> dict[str, Any]:
        """What arming would allow."""
        lent = self._run_log.routes is not None
        routes = {} if lent else self._own_routes()
        return {
            "units": list(self._plan.unit_names),
            "routes": {name: route.lines for name, route in routes.items()},
            "doubts": self._run_log.doubts,
            "lent": lent,
            "disarms": self._disarms,
            "experiment": self.experiment if lent else {},
            "lines": self._platform.lines,
            **self.limits().as_reply(),
            "options": to_options(self.settings, live=True),
            "commands": list(self.commands),
        }

    def _own_routes(self) -> Mapping[str, Route]:
        usual = self.settings.triggers.routes(self._plan.unit_names)
        return {**usual, **self._platform.further_routes}

    def _tell_units(self, _: Request) -> dict[str, Any]:
        if not self._run_log.uploads:
            raise SpikematchError("this graph has no units")
        return {"attachments": [(self.folder / self._run_log.uploads[-1]["file"]).read_bytes()]}

    def _take_lines(self, request: Request) -> dict[str, Any]:
        """The other units keep theirs."""
        self._check_free()
        self._check_expected(request)
        routes, lines = (
            self.settings.triggers.routes(self._plan.unit_names),
            request.arguments.get("lines"),
        )
        if isinstance(lines, dict):
            lines = {name: route.lines for name, route in routes.items()} | lines
        with self._rerouting(lines):
            self._platform.set_routes(self.settings.triggers.routes(self._plan.unit_names))
        return {}

    @contextmanager
    def _rerouting(self, lines: object) -> Iterator[None]:
        """If the block fails, the old lines stay."""
        old = self.settings
        self.settings = self._run_log.settings = replace(old, triggers=old.triggers.only(lines))
        try:
            yield
        except BaseException:
            self.settings = self._run_log.settings = old
            raise
        chosen = json.dumps(self.settings.triggers.lines, ensure_ascii=False)
        self._collect()
        self._log([Notice(self.status().timestamp_us, "lines", chosen)])

    def _check_expected(self, request: Request) -> None:
        if request.arguments.pop("if_disarmed", False) and self.status().armed:
            raise SpikematchError("the run was armed meanwhile, so nothing has changed")

    def _check_free(self) -> None:
        if self._run_log.routes is not None:
            raise SpikematchError("an experiment is using the units; end it first")

    def _take_upload(self, request: Request) -> dict[str, Any]:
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
        old, was_armed, warnings = self.settings.triggers, self.status().armed, []
        in_force, known = [str(self.folder), len(self._run_log.uploads)], set(self._plan.unit_names)
        changed = [name for name in changed_names(comparison, in_force, names) if name in known]
        try:
            with nullcontext() if lines is None else self._rerouting(lines):
                self._check_upload(plan)
                queried = bool(self._platform.further_routes)
                moved = find_reassignment(changed, old, self.settings.triggers, queried=queried)
                if moved.chosen:
                    self.disarm()
                warnings += self._swap(plan, units_file)
        except (SpikematchError, OSError) as error:
            now = ", and is now disarmed" if was_armed and not self.status().armed else ""
            raise SpikematchError(f"the running engine keeps its old units{now}: {error}") from None
        self._run_log.doubts = doubts
        for text in (reassigned := moved.warnings(was_armed)):
            self._log([Notice(self.status().timestamp_us, "identity", text)])
        if moved.chosen and was_armed:
            warn(reassigned[0])
        newcomers = warnings if lines is None else []
        return {"warnings": reassigned + newcomers + describe_doubts(self.not_fit())}

    def _check_upload(self, plan: Plan) -> None:
        self._check_free()
        status = self._platform.status()
        check_stream(plan, "the stream", status.channels, status.rate_hz)
        self._platform.check_lines(self.settings.triggers.routes(plan.unit_names))

    def _swap(self, plan: Plan, units_file: bytes) -> list[str]:
        routes = self.settings.triggers.routes(plan.unit_names)
        self._collect()
        self._log(self._run_log.upload(self._platform, plan, units_file))
        if self._follower:
            self._follower.restart(self.folder / self._run_log.uploads[-1]["file"])
        newcomers = sorted(routes.keys() - set(self._plan.unit_names))
        self._plan = plan
        if self.status().armed and newcomers:
            return [f"the run is armed, and these new units now drive line 0: {listed(newcomers)}"]
        return []
