"""The served graph, from NOGRAPH to PROCESSING and back."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

from spikematch.config.text import write_atomically
from spikematch.control.client import IdleError
from spikematch.engine.events import Event, Notice
from spikematch.engine.limits import Limits
from spikematch.errors import SpikematchError
from spikematch.graph.graph import Graph
from spikematch.graph.mistakes import GraphError
from spikematch.graph.paths import Paths
from spikematch.graph.processor import Log
from spikematch.graph.running import GraphRun, RunOptions, graph_limits
from spikematch.graph.serving.folders import RunPlace

LAST_GRAPH = "graphs://_last_graph.yaml"


def explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return str(error) if isinstance(error, SpikematchError | OSError) else repr(error)


class Lifecycle:
    """Use it from one thread, and keep calling `step`."""

    def __init__(self, paths: Paths, options: RunOptions, log: Log, *, arm: bool) -> None:
        self.paths, self._options, self._log = paths, options, log
        self.state = "NOGRAPH"
        self.graph: Graph | None = None
        self._run: GraphRun | None = None
        self._running = ExitStack()
        self._arms_at_start, self._sources_ended = arm, False
        self._control_loss: str | None = None

    @property
    def folder(self) -> str | None:
        return str(self._run.folder) if self._run else None

    @property
    def run(self) -> GraphRun:
        if not self._run:
            arming = "; the next start is armed" if self._arms_at_start else ""
            message = f"the server runs no graph ({self.state}), so no line moves{arming}"
            raise IdleError(message, self.status())
        return self._run

    def build(self, read: Callable[[], Graph]) -> None:
        if self.graph:
            raise GraphError("there is a graph already; destroy it first", "InvalidStateError")
        self._enter("CONSTRUCTING")
        try:
            graph = read()
            limits = graph_limits(graph, self._options)
        except Exception:
            self._enter("NOGRAPH")
            raise
        self._enter("PREPARING")
        self.graph = graph
        for warning in graph.warnings:
            self._log("WARNING", warning)
        self._log_limits(limits)
        self._take_processors_logs()
        try:
            file = self.paths.resolve(LAST_GRAPH, "graphs")
            file.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(file, graph.text, durable=False)
        except (SpikematchError, OSError) as error:
            self._log("WARNING", f"{LAST_GRAPH} is not saved: {explain(error)}")
        self._enter("READY")

    def destroy(self) -> None:
        if self._run:
            raise GraphError("the graph is running; stop it first", "InvalidStateError")
        self.graph = None
        self._enter("NOGRAPH")

    def start(self, group: str = "", run_id: str = "", earlier: str = "", *, test: bool) -> None:
        graph = self._built()
        if self._run:
            return
        place = RunPlace.choose(self.paths.folders["runroot"], group, run_id, earlier)
        options = replace(self._options, test=test, folders=place.schemes())
        self._enter("STARTING")
        try:
            run = GraphRun(
                graph, options, place.base, arm=self._arms_at_start, control=False, log=self._log
            )
            run.on_limits = self._log_limits
            self._running.enter_context(run)
        except Exception:
            self._become_ready()
            raise
        self._run, self._sources_ended = run, False
        try:
            place.mark()
        except OSError as error:
            self._log("WARNING", f"the links to the last run are not made: {error.strerror}")
        self._log("INFO", f"the {'test ' if test else ''}run's folder is {place.base}")
        if not self._arms_at_start:
            self._log("WARNING", "disarmed: no line moves until 'arm'")
        self._enter("PROCESSING")

    def step(self) -> None:
        """The heartbeat. A processor's failure ends the run."""
        if not self._run:
            return
        try:
            self._observe(self._run.step(0))
            if not self._sources_ended and self._run.finished:
                self._sources_ended = True
                self._log("INFO", "the graph's sources have ended")
        except Exception as error:
            self._fail(error)
            self._end(error)

    def stop(self) -> None:
        self._built()
        self._end(None)

    def close(self) -> None:
        self._end(None)
        if self.graph:
            self.destroy()

    def lose_control(self, reason: str) -> None:
        """No `spikematch disarm` can reach the server any more, so it disarms for good."""
        self._control_loss = reason
        self._arm_no_more()
        self._log("ERROR", f"the server cannot be armed until it is restarted, since {reason}")
        if self._run:
            self._run.lose_control(reason)

    def arm(self) -> None:
        run = self.run
        if self._control_loss:
            raise SpikematchError(f"not armed, since {self._control_loss}; restart the server")
        self._note_any_fault(run)  # arming clears it
        run.arm()

    def disarm(self) -> None:
        self._arm_no_more()
        if self._run:
            self._run.disarm()

    def status(self) -> dict[str, Any]:
        summary: dict[str, Any] = self._run.summary() if self._run else {"armed": False}
        summary |= self._run.limits().as_reply() if self._run else {}
        return {"graph_state": self.state, "arms_at_start": self._arms_at_start, **summary}

    def _end(self, cause: Exception | None) -> None:
        if not (run := self._run):
            return
        self._enter("STOPPING")
        try:
            self._running.__exit__(type(cause) if cause else None, cause, None)
            self._note_any_fault(run)
        except Exception as error:
            self._fail(error)
        self._run = None
        self._become_ready()

    def _log_limits(self, limits: Limits) -> None:
        for line in limits.lines:
            self._log("INFO", line)
        for warning in limits.warnings:
            self._log("WARNING", warning)

    def _observe(self, events: list[Event]) -> None:
        for event in events:
            if isinstance(event, Notice) and event.kind == "fault":
                self._log("ERROR", f"fault: {event.detail}. Every line is low until 'arm'.")
                self._arm_no_more()
            elif isinstance(event, Notice) and event.kind in ("armed", "disarmed"):
                self._log("INFO", event.kind)

    def _note_any_fault(self, run: GraphRun) -> None:
        summary = run.summary()
        if summary["fault"] or summary["log_error"]:
            self._arm_no_more()

    def _fail(self, error: Exception) -> None:
        self._log("ERROR", explain(error))
        self._arm_no_more()

    def _arm_no_more(self) -> None:
        if self._arms_at_start:
            self._arms_at_start = False
            self._log("INFO", "from now on, no start arms by itself")

    def _built(self) -> Graph:
        if not self.graph:
            raise GraphError("there is no graph; build one first", "InvalidStateError")
        return self.graph

    def _become_ready(self) -> None:
        self._take_processors_logs()
        self._enter("READY")

    def _take_processors_logs(self) -> None:
        def log(name: str, level: str, text: str) -> None:
            self._log(level, f"{name}: {text}")

        for name, processor in self._built().processors.items():
            processor.log = partial(log, name)

    def _enter(self, state: str) -> None:
        self.state = state
        self._log("STATE", state)
