"""Run a graph: live, on the engine's thread and behind its guard, or over recorded packets."""

import os
import queue
import shutil
import threading
import time
import traceback
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from spikematch.control.server import Request
from spikematch.engine.events import Event, Notice, Status
from spikematch.engine.limits import Limits
from spikematch.engine.plan import Plan
from spikematch.engine.rules import Route
from spikematch.errors import SpikematchError
from spikematch.graph.graph import Graph
from spikematch.graph.layout import Layout
from spikematch.graph.platform import GraphPlatform
from spikematch.graph.processor import Context, Log
from spikematch.graph.tasks import Runner
from spikematch.graph.viewing import GraphView
from spikematch.neuralynx.packets import RawPackets
from spikematch.runs import GuardRules, LiveOptions, Run, Settings
from spikematch.runs.live import STEP_S
from spikematch.runs.run_log import RunLog

GRAPH_FILE = "graph.yaml"
FULL_RING = 0.85
REPLAY_PACKETS = 128


@dataclass(frozen=True)
class RunOptions:
    """What is not in a graph's file, or overrides it."""

    ttl: str | None = None
    """The output of each DigitalOutput that names none."""
    listen: tuple[str, int] | None = None
    cpu: int | None = None
    scheduler: str | None = None
    wait: str | None = None
    min_interval_us: int | None = None
    max_lateness_us: int | None = None
    duration_us: int = 0
    test: bool = False
    host: str = "127.0.0.1"
    """Where serializers publish."""
    secure: Callable[[Any], None] = lambda socket: None
    """Is given each of their ZeroMQ sockets, before it binds."""
    folders: Mapping[str, Path] = field(default_factory=dict)
    """More URI schemes. `templatebase` and `lastrunbase` imply each processor's own."""
    amplifier: str = LiveOptions.amplifier
    """As for --amplifier. The graph's NlxReader or NlxPureReader takes its samples."""


def _settings(layout: Layout, options: RunOptions) -> Settings:
    rules = layout.guard.limit(layout.rules) if layout.guard else layout.rules
    if options.min_interval_us is not None:
        stated = replace(
            rules.default, min_interval_us=options.min_interval_us, interval_stated=True
        )
        rules = replace(rules, default=stated)
    if options.max_lateness_us is not None:
        rules = replace(rules, max_lateness_us=options.max_lateness_us)
    thread, amplifier = layout.engine_thread, layout.amplifier
    live = LiveOptions(
        options.listen or (amplifier and amplifier.listen) or ("0.0.0.0", 0),
        layout.devices.describe(),
        options.scheduler or ("fifo" if thread.priority else "default"),
        thread.priority or LiveOptions.priority,
        thread.cpu if options.cpu is None else options.cpu,
        options.wait or thread.wait,
        amplifier=options.amplifier,
    )
    rules = layout.devices.with_widths(rules)
    return Settings(rules=rules, live=live, duration_us=options.duration_us)


def graph_limits(graph: Graph, options: RunOptions | None = None) -> Limits:
    """Those that a run with these options would have. It opens nothing."""
    options = options or RunOptions()
    layout = Layout(graph, options.ttl)
    return layout.devices.limits(_settings(layout, options).rules)


class Processing:
    """What a live run and a replay share: the processors' folders, their log, and their load."""

    def __init__(self, layout: Layout, options: RunOptions, rules: GuardRules) -> None:
        self.layout, self.options, self.graph = layout, options, layout.graph
        self.platform = GraphPlatform(rules, layout)
        self.flows = self.platform.flows
        self.runners = [Runner(task, self.flows.pipes, layout.texts) for task in layout.tasks]
        self.lines: queue.Queue[tuple[str, str]] = queue.Queue(10_000)
        self._full: set[str] = set()
        self._raised: set[str] = set()

    def prepare(self, run_log: RunLog) -> Plan:
        self.folder = run_log.folder.path
        run_log.folder.claim(GRAPH_FILE).write_text(self.graph.text, encoding="utf-8")
        units = next((p.units for p in self.graph.processors.values() if p.units), None)
        return run_log.prepare_graph(self.platform, self.platform.plan, units)

    def start(self, stack: ExitStack, failed_start: ExitStack) -> None:
        """The first stack stops the processors, and the second removes their folders."""
        for name in self.graph.processors:
            if not (self.folder / name).exists():
                failed_start.callback(shutil.rmtree, self.folder / name, ignore_errors=True)
        failed_start.callback(stack.close)
        contexts = {name: self._context(name) for name in self.graph.processors}
        for name, processor in self.graph.processors.items():
            processor.log = contexts[name].log
            for state in processor.states:
                if state.kind in ("broadcaster", "producer"):
                    processor.cells[state.name].value = state.first
        for runner in self.runners:
            self.call(runner, runner.processor.start, contexts[runner.processor.name])
            stack.callback(self.call, runner, runner.processor.stop)

    def call(self, runner: Runner, method: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return method(*arguments)
        except (Exception, SystemExit) as error:
            raise failure(runner, error) from error

    def tend(self, status: Status, ended: bool) -> None:
        packets = {name: each["packets"] for name, each in self.load(1)["processors"].items()}
        for name, processor in self.graph.processors.items():
            processor.tend(status, packets[name], ended)
        for pipe in self.flows.pipes.values():
            if pipe.waiting > FULL_RING * pipe.capacity and pipe.name not in self._full:
                self._full.add(pipe.name)
                self._log("WARNING", f"the ring of {pipe.name} is nearly full")
            if ended and pipe.dropped:
                self._log("WARNING", f"{pipe.dropped} packets were dropped from {pipe.name}")

    def extras(self, seconds: float) -> dict[str, Any]:
        """For the summary. The engine pads a source in Python to a whole number of vectors."""
        amplifier, found = self.layout.amplifier, {"graph": self.load(seconds)}
        is_fed = amplifier and amplifier.node.inputs
        return {**found, "channels": amplifier.channels} if amplifier and is_fed else found

    def load(self, seconds: float) -> dict[str, Any]:
        """Each processor's share of a core, and each ring's fill."""
        found: dict[str, dict[str, Any]] = {
            name: {"thread": thread.name, "packets": 0, "busy_s": 0.0}
            for name, thread in self.layout.threads.items()
        }
        for node in self.layout.schedule.nodes:
            for name, share in node.owners.items():
                found[name]["busy_s"] += self.flows.busy_s(node) * share / sum(node.owners.values())
                if node.kind != "outlet" or self.graph.processors[name].is_python:
                    found[name]["packets"] += self.flows.calls(node)
        for runner in self.runners:
            found[runner.processor.name]["busy_s"] += runner.busy_s
        for each in found.values():
            each["load"] = round(each["busy_s"] / max(seconds, 1e-3), 6)
            each["busy_s"] = round(each["busy_s"], 6)
        rings = {
            pipe.name: {key: getattr(pipe, key) for key in ("waiting", "most_waiting", "capacity")}
            | {"dropped": pipe.dropped}
            for pipe in self.flows.pipes.values()
        }
        return {"processors": found, "rings": rings}

    def raise_any_mistake(self) -> None:
        """That a user's C processor has made, once."""
        for mistake in self.flows.mistakes():
            if mistake not in self._raised:
                self._raised.add(mistake)
                raise SpikematchError(mistake)

    def pass_log(self, log: Log | None) -> None:
        for _ in range(self.lines.qsize()):
            line = self.lines.get_nowait()
            if log:
                log(*line)

    def _log(self, level: str, text: str) -> None:
        if not self.lines.full():
            self.lines.put((level, text))

    def _context(self, name: str) -> Context:
        own, given = self.graph.processors[name].settings["test"], self.options
        test, folder = given.test if own is None else own, self.folder / name
        (folder / "test" if test else folder).mkdir(parents=True, exist_ok=True)
        folders = {**given.folders, "runbase": self.folder, "run": folder, "test": folder / "test"}
        for scheme, tests in ("template", "templatetest"), ("lastrun", "lasttest"):
            if base := folders.get(f"{scheme}base"):
                folders |= {scheme: base / name, tests: base / name / "test"}

        def log(level: str, text: str) -> None:
            self._log(level, f"{name}: {text}")

        paths, guard = self.graph.paths.adding(**folders), self.platform
        limit_us = guard.rules.max_lateness_us
        return Context(folder, paths, log, test, given.host, given.secure, limit_us, guard.is_armed)


def failure(runner: Runner, error: BaseException) -> SpikematchError:
    if isinstance(error, SpikematchError | OSError):
        return SpikematchError(f"{runner.processor.name}: {error}")
    *_, (frame, line) = traceback.walk_tb(error.__traceback__)
    place = f"{Path(frame.f_code.co_filename).name}, line {line}"
    return SpikematchError(f"{runner.processor.name}: {error!r} in {place}")


class GraphRun(Run):
    """A `Run` of a graph. `step` raises if a processor has failed, with the outputs disarmed."""

    def __init__(
        self,
        graph: Graph,
        options: RunOptions | None = None,
        out: str | Path | None = None,
        *,
        arm: bool = False,
        control: bool = True,
        log: Log | None = None,
    ) -> None:
        self.graph, self.options, self._on_log = graph, options or RunOptions(), log
        self._layout = Layout(graph, self.options.ttl)
        super().__init__(None, _settings(self._layout, self.options), out, arm=arm, control=control)
        self.commands |= {"states": self._tell_states, "set": self._set_state}
        del self.commands["lines"]
        self._threads: list[tuple[Runner, threading.Thread]] = []
        self._polled_s = 0.0

    @property
    def finished(self) -> bool:
        """Whether the graph has sources that end, and they all have."""
        flows, runners = self._processing.flows, self._processing.runners
        ended = [not each.producing for each in runners if each.processor.ends]
        if flows.source and flows.source.samples >= flows.source.limit:
            return True
        return bool(ended) and all(ended) and not any(p.waiting for p in flows.pipes.values())

    def limits(self) -> Limits:
        return self._with_doubts(self._layout.devices.limits(self.settings.rules))

    def _triggering(self) -> Collection[str]:
        processors = self.graph.processors.values() if self.settings.live.ttl else ()
        return [name for each in processors for name in each.announced_units]

    def step(self, timeout_s: float = STEP_S) -> list[Event]:
        events = super().step(timeout_s)
        self._graph_window.tend()
        if time.monotonic() > self._polled_s + 0.25:
            self._polled_s = time.monotonic()
            self._processing.tend(self.status(), False)
        self._processing.pass_log(self._on_log)
        self._raise_any_failure()
        return events

    def _open(self, stack: ExitStack) -> None:
        processing = self._processing = Processing(self._layout, self.options, self.settings.rules)
        self._platform = processing.platform
        stack.callback(self._platform.close)
        self._plan = processing.prepare(self._run_log)
        self._run_log.extras = processing.extras
        self._taps.connect(self._platform)
        self._graph_window = window = GraphView(self._layout, processing.flows)
        self.commands |= {"graph": window.describe, "probe": window.probe}
        self._closing = ExitStack()
        processing.platform.open_outputs()
        processing.start(self._closing, stack)

    def _begin(self) -> None:
        for runner in self._processing.runners:
            thread = threading.Thread(target=_work, args=[runner], daemon=True)
            thread.start()
            self._threads.append((runner, thread))

    def _finish(self) -> None:
        """Upstream first, so that all that was received reaches the sinks."""
        processing = self._processing
        try:
            with self._closing:
                for runner, thread in self._threads:
                    processing.platform.drain()
                    runner.make_room = processing.platform.drain
                    runner.stopping.set()
                    thread.join()
            processing.tend(self.status(), True)
        finally:
            processing.pass_log(self._on_log)
        self._raise_any_failure()

    def _raise_any_failure(self) -> None:
        for runner, _ in self._threads:
            if error := runner.error:
                runner.error = None
                self.disarm()
                raise failure(runner, error) from error
        try:
            self._processing.raise_any_mistake()
        except SpikematchError:
            self.disarm()
            raise

    def _own_routes(self) -> Mapping[str, Route]:
        return {}

    def _tell_states(self, _: Request) -> dict[str, Any]:
        return self.graph.readable_states()

    def _set_state(self, request: Request) -> dict[str, Any]:
        name = str(request.arguments.get("name"))
        self.graph.set(name, request.arguments.get("value"))
        value = self.graph.get(name)
        timestamp_us = self.status().timestamp_us
        self._log([Notice(timestamp_us, "state", f"{name} was set to {value}")])
        return {name: value}

    def _check_upload(self, plan: Plan) -> None:
        raise SpikematchError("a graph takes its units when it is built; build it again")


def _work(runner: Runner) -> None:
    thread = runner.task.thread
    if thread and thread.cpu is not None:
        try:
            os.sched_setaffinity(0, {thread.cpu})
        except OSError:
            runner.processor.log("WARNING", f"it may not use core {thread.cpu}")
    runner.work()


def replay_graph(
    graph: Graph,
    blocks: Iterable[RawPackets] | None = None,
    out: str | Path | None = None,
    options: RunOptions | None = None,
    *,
    log: Log | None = None,
) -> dict[str, Any]:
    """Run on these packets in place of the amplifier's, as fast as can be, and give the summary.

    With no packets, the graph's own source must be a recording.
    No output is opened: `pulses.csv` holds what an armed guard would have done. Sinks keep up.
    """
    layout, options = Layout(graph, replay=True), options or RunOptions()
    if not layout.amplifier:
        raise SpikematchError("this graph has no amplifier whose place a recording could take")
    settings = _settings(layout, options)
    processing = Processing(layout, options, settings.rules)
    platform, run_log = processing.platform, RunLog(out, settings, live=False)
    run_log.extras = processing.extras
    with closing(run_log.folder), closing(platform):
        with ExitStack() as stack:
            with ExitStack() as failed_start:
                failed_start.callback(run_log.folder.discard)
                processing.prepare(run_log)
                processing.start(stack, failed_start)
                failed_start.pop_all()
            platform.arm()
            run_log.begin(platform.status())
            for runner in processing.runners:
                runner.make_room, runner.clock_ns = platform.drain, platform.replay_ns
                processing.call(runner, runner.processor.started)
            for events in _played(processing) if blocks is None else _fed(processing, blocks):
                run_log.record(events)
                for runner in processing.runners:
                    while processing.call(runner, runner.take):
                        platform.drain()
                    platform.drain()
                processing.pass_log(log)
                processing.raise_any_mistake()
        processing.tend(platform.status(), True)
        processing.pass_log(log)
        run_log.record(platform.poll())
        run_log.end("recording")
        run_log.write_summary(platform.status())
        return run_log.summary(platform.status())


def _fed(processing: Processing, blocks: Iterable[RawPackets]) -> Iterator[list[Event]]:
    pipes = processing.layout.schedule.pipes
    step = min([REPLAY_PACKETS, *(pipe.capacity // 2 for pipe in pipes)])
    for block in blocks:
        for first in range(0, len(block), step):
            yield processing.platform.feed(block[first : first + step])


def _played(processing: Processing) -> Iterator[list[Event]]:
    source = next((each for each in processing.runners if each.processor.replays), None)
    if not source:
        raise SpikematchError("this graph's source is not a recording; give one to take its place")
    while processing.call(source, source.processor.produce) is not None:
        processing.platform.drain()
        yield processing.platform.poll()
