"""Falcon's requests, and their replies."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib.metadata import version
from typing import Any, NamedTuple, cast

from spikematch.config.text import Text, parse_placed, read_text, suggest
from spikematch.control.frames import Frames, Reply
from spikematch.errors import SpikematchError
from spikematch.graph.graph import Graph
from spikematch.graph.mistakes import GraphError
from spikematch.graph.reading import LARGEST_GRAPH_BYTES, load_graph, parse_graph
from spikematch.graph.serving.describing import documentation, export, to_yaml
from spikematch.graph.serving.folders import list_files
from spikematch.graph.serving.lifecycle import Lifecycle, explain
from spikematch.graph.serving.log import ServerLog
from spikematch.graph.serving.reach import Reach
from spikematch.graph.serving.steering import ACTIONS, steer

FALCON_VERSION = "1.3.0"
TRUTHS = {"true": True, "on": True, "false": False, "off": False}
MAX_WORDS = 5
LONGEST_ERROR = 2000


class Later(NamedTuple):
    """Work whose length is up to the client. It must not touch the run."""

    worker: ThreadPoolExecutor
    work: Callable[[], "Outcome"]


Outcome = None | str | list[str] | dict[Any, Any] | Later
"""None is OK, and a map goes as YAML."""
Command = Callable[[Sequence[str]], Outcome]


class Commands:
    def __init__(self, life: Lifecycle, reach: Reach, log: ServerLog, *, test: bool) -> None:
        self._life, self._reach, self._log, self.test = life, reach, log, test
        self.over = False
        # Two, so that a change of state never waits for a long listing.
        self._reader, self._steerer = ThreadPoolExecutor(1), ThreadPoolExecutor(1)
        graph: dict[str, Command] = {
            "build": lambda words: life.build(partial(self._read_graph, _first(words, "a graph"))),
            "buildfile": lambda words: life.build(partial(self._load, _first(words, "a file"))),
            "destroy": lambda _: life.destroy(),
            "start": lambda words: life.start(*words[:3], test=self.test),
            "test": lambda words: life.start(*words[:3], test=True),
            "stop": lambda _: life.stop(),
            "state": lambda _: life.state,
            "yaml": lambda _: (
                Later(self._reader, partial(export, life.graph)) if life.graph else ""
            ),
            "documentation": lambda _: Later(self._reader, documentation),
            **{action: partial(self._steer, action) for action in ACTIONS},
        }
        resources: dict[str, Command] = {"list": self._list, "graphs": self._show_file}
        self._commands: dict[str, Command] = {
            "graph": partial(_choose, graph, "graph command"),
            "resources": lambda words: Later(
                self._reader, partial(_choose, resources, "resources command", words)
            ),
            "info": lambda _: self._info(),
            "documentation": graph["documentation"],
            "test": self._set_test,
            "quit": lambda _: self._quit(),
            "kill": lambda _: self._kill(),
            "arm": lambda _: life.arm(),
            "disarm": lambda _: life.disarm(),
            "status": lambda _: self._status(),
            "subscribed": lambda words: str(log.has_subscriber(_first(words, "a topic"))).lower(),
        }

    def answer(self, frames: Frames) -> Reply:
        """Whatever the request, this does not raise."""
        frames = frames[:MAX_WORDS]
        self._log("DEBUG", f"request {[frame[:100] for frame in frames]}")
        typed = frames[:1] == [b"graph"]
        return self._reply(lambda: _choose(self._commands, "command", _decode(frames)), typed)

    def close(self) -> None:
        for worker in self._reader, self._steerer:
            worker.shutdown(cancel_futures=True)

    def _reply(self, work: Callable[[], Outcome], typed: bool) -> Reply:
        try:
            outcome = work()
            if isinstance(outcome, Later):
                return cast(Reply, outcome.worker.submit(self._reply, outcome.work, typed))
            if isinstance(outcome, dict):
                outcome = to_yaml(outcome)
            words = (
                ["OK"] if outcome is None else [outcome] if isinstance(outcome, str) else outcome
            )
        except Exception as error:
            self._log("ERROR", text := explain(error)[:LONGEST_ERROR])
            kind = error.kind if isinstance(error, GraphError) else "exception"
            words = ["ERR", kind, text] if typed else ["ERR", text]
        return [word.encode(errors="replace") for word in words]

    def _read_graph(self, given: str) -> Graph:
        if not _is_graph_text(given):
            return self._load(given)
        return self._checked(parse_graph(given, self._life.paths))

    def _load(self, name: str) -> Graph:
        paths = self._life.paths
        return self._checked(load_graph(paths.find(name.strip(), "graphs"), paths))

    def _checked(self, graph: Graph) -> Graph:
        self._reach.check(graph)
        return graph

    def _steer(self, action: str, words: Sequence[str]) -> Outcome:
        if not words:
            return None
        graph = self._life.graph or Graph(self._life.paths, "")
        return Later(self._steerer, partial(steer, graph, action, words[0], self._log))

    def _list(self, words: Sequence[str]) -> Outcome:
        scheme = (words[0] if words else "").removesuffix("://") or "resources"
        if scheme not in (known := self._life.paths.folders):
            raise SpikematchError(f"there is no scheme {scheme[:100]!r}; {suggest(scheme, known)}")
        return list_files(self._life.paths, scheme) or ""

    def _show_file(self, words: Sequence[str]) -> Outcome:
        file = self._life.paths.find(_first(words, "a file's URI"), "graphs")
        content = parse_placed(read_text(file, LARGEST_GRAPH_BYTES), str(file))
        return {"falcon": {"version": Text("1.0.0")}, "graph": content}

    def _info(self) -> Outcome:
        folders = self._life.paths.folders
        return {
            "Falcon version": FALCON_VERSION,
            "run_environment_root": str(folders["runroot"]),
            "resource_root": str(folders["resources"]),
            "graph_state": self._life.state,
            "default_test_flag": self.test,
            "spikematch version": version("spikematch"),
        }

    def _status(self) -> Outcome:
        status = self._life.status()
        return Later(self._steerer, lambda: status)  # a large graph's is slow to write

    def _set_test(self, words: Sequence[str]) -> None:
        if words and words[0] not in TRUTHS:
            raise SpikematchError(f"test takes true, on, false or off, not {words[0][:40]!r}")
        self.test = TRUTHS[words[0]] if words else not self.test

    def _quit(self) -> None:
        if self._life.state == "PROCESSING":
            raise SpikematchError("the graph is running; stop it first, or use kill")
        self._kill()

    def _kill(self) -> None:
        self._life.close()
        self.over = True


def _choose(commands: Mapping[str, Command], what: str, words: Sequence[str]) -> Outcome:
    if (name := _first(words, f"a {what}")) not in commands:
        raise SpikematchError(f"there is no {what} {name[:100]!r}; {suggest(name, commands)}")
    return commands[name](words[1:])


def _first(words: Sequence[str], what: str) -> str:
    if not words:
        raise SpikematchError(f"the request lacks {what}; send it in a frame of its own")
    return words[0]


def _decode(frames: Frames) -> list[str]:
    try:
        return [frame.decode("utf-8-sig") for frame in frames]
    except UnicodeDecodeError:
        raise SpikematchError("the request is not text; send it as UTF-8") from None


def _is_graph_text(given: str) -> bool:
    """Several lines are no path, so a mistake in them is reported as one of YAML."""
    if "\n" in given.strip() or given.lstrip().startswith("{") or len(given) > 4096:
        return True
    try:
        return isinstance(parse_placed(given, "the graph"), dict)
    except SpikematchError:
        return False
