"""A graph as the C side needs it, still in plain Python. `flows.py` makes it real."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass(eq=False)
class Thread:
    name: str
    cpu: int | None = None
    priority: int = 0
    wait: str = "sleep"


@dataclass(eq=False)
class Wire:
    width: int
    rows: int
    thread: Thread
    on_stream_clock: bool = False


@dataclass(frozen=True)
class Zeros:
    """The value of a pointer field: this many zeroed items."""

    count: int


@dataclass(eq=False)
class Pipe:
    name: str
    columns: int
    rows: int
    capacity: int
    wire: Wire | None = None
    """Where its packets come out, if not in Python."""


@dataclass(eq=False)
class Node:
    kind: str
    """NAME, for `struct sm_NAME` and its functions; `native` is a user's processor."""
    thread: Thread
    inputs: list[tuple[Wire, int, int]]
    """Each is a wire, its first column and its columns."""
    outputs: Sequence[Wire] = ()
    own: Any = None
    """The struct's fields, a pipe, or a user's processor as a `Foreign`.
    A field that is callable is called once the whole graph is known."""
    states: Sequence[Any] = ()
    owners: dict[str, int] = field(default_factory=dict)
    """The processors that it works for, each with its share."""

    @property
    def on_stream_clock(self) -> bool:
        return bool(self.inputs) and all(wire.on_stream_clock for wire, _, _ in self.inputs)


@dataclass(eq=False)
class Probe:
    """An outlet that is no reader of its wire, and has no pipe, until somebody looks."""

    node: Node
    pipe: Pipe


@dataclass
class Schedule:
    """Nodes are in the graph's order. The first thread is the engine's."""

    threads: list[Thread] = field(default_factory=lambda: [Thread("engine", None, 80, "auto")])
    nodes: list[Node] = field(default_factory=list)
    pipes: list[Pipe] = field(default_factory=list)
    probes: dict[str, Probe] = field(default_factory=dict)
