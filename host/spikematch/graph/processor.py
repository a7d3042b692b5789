"""What every class of processor is made from."""

from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from spikematch.engine.events import Status
from spikematch.engine.plan import Plan
from spikematch.graph.options import Option, choice, flag, number, table, text, whole
from spikematch.graph.paths import Paths
from spikematch.graph.states import Cell, State
from spikematch.graph.streams import Port, Stream
from spikematch.log import Log, Logger
from spikematch.units import UnitSet

Inputs = Mapping[str, list[Stream]]
Outputs = Mapping[str, Stream | list[Stream]]

COMMON_OPTIONS = (Option("test", flag, None, "In place of the run's test flag."),)
ADVANCED = (
    Option("threadcore", whole(-1, 1023), -1, aliases=("thread core",)),
    Option("threadpriority", whole(-1, 100), None, aliases=("thread priority",)),
    Option("thread", flag, False),
    Option("wait strategy", choice("sleep", "blocking", "yield", "spin"), None),
    Option("buffer sizes", table(text, whole(2, 1 << 24)), {}),
)


@dataclass(frozen=True)
class Context:
    """What a processor is told of the run that it is in."""

    folder: Path
    """Its own."""
    paths: Paths
    log: Log
    test: bool = False
    host: str = "127.0.0.1"
    """The address on which to publish."""
    secure: Callable[[Any], None] = lambda socket: None
    """Call it on a ZeroMQ socket before binding."""
    max_lateness_us: int = 0
    is_armed: Callable[[], bool] = lambda: False
    """These two are the guard's, for an output that passes its pulses on. Any thread may ask."""


class Processor:
    """A class that a graph can name. Its docstring is its documentation."""

    inputs: Sequence[Port] = ()
    outputs: Sequence[Port] = ()
    options: Sequence[Option] = ()
    states: Sequence[State] = ()
    methods: Sequence[str] = ()
    """Those that clients may call, each with one argument."""
    on_engine_thread = False
    is_amplifier = False
    """Its thread's settings are then the engine's."""
    is_python = False
    units: UnitSet | None = None
    plan: Plan | None = None
    """These two are the matcher's, for the engine to load."""
    announced_units: Set[str] = frozenset()

    def __init__(self, name: str, settings: Mapping[str, Any], paths: Paths) -> None:
        self.name, self.settings, self.paths = name, settings, paths
        self.cells = {state.name: self._new_cell(state) for state in self.states}
        self.warnings: list[str] = []
        self.log: Log = Logger("graph").about(name)

    def configure(self) -> None:
        """Check the settings together, and read any files. Open no socket and no device."""

    def build(self, layout: Any, inputs: Inputs) -> Outputs:
        """Check the inputs, add nodes to the `Layout`, and give each output port its streams."""
        raise NotImplementedError

    def tend(self, status: Status, packets: int, ended: bool) -> None:
        """Now and then during a run, and at its end. `packets` is how many it has taken."""

    def _new_cell(self, state: State) -> Cell:
        option = next((o for o in self.options if o.name == (state.option or state.name)), None)
        check = option.read if option else flag if isinstance(state.first, bool) else number()
        cell = Cell(type(state.first), state.permission, [check])
        given = self.settings[option.name] if option else None
        cell.value = state.first if given is None else given
        return cell
