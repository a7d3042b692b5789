"""Connection rules, as links between slots."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

from spikematch.errors import SpikematchError
from spikematch.graph.graph import Graph, Slot
from spikematch.graph.mistakes import blaming, placed
from spikematch.graph.names import End, find, pair_up, port_name
from spikematch.graph.options import text
from spikematch.graph.streams import ANY, Port

MAX_LINKS = 16_384
KIND = "InvalidGraphError"


class Connector:
    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._readers: dict[tuple[str, str], Counter[int]] = defaultdict(Counter)
        self._taken: dict[tuple[str, str], set[int]] = defaultdict(set)

    def add(self, rule: Any) -> None:
        with blaming(rule, kind=KIND):
            for up, down in pair_up(text(rule)):
                self._link(up, down, rule)

    def check(self) -> None:
        for name, processor in self.graph.processors.items():
            key = self.graph.entries[name].key
            for port in processor.inputs:
                taken = self._taken[name, port_name(port.name)]
                with blaming(key, kind=KIND):
                    if free := set(range(max(port.least, len(taken)))) - taken:
                        raise SpikematchError(
                            f"nothing feeds {name}.{port.name}.{min(free)}; connect it"
                        )
            ports = [port.name for port in processor.outputs]
            if ports and not any(self._readers[name, port_name(port)] for port in ports):
                self.graph.warnings.append(placed(key, f"nothing reads {name}"))

    def _link(self, up: End, down: End, rule: Any) -> None:
        source, sink = self.graph.processor(up.processor), self.graph.processor(down.processor)
        output = _port(source.name, source.outputs, up.port, "output")
        input = _port(sink.name, sink.inputs, down.port, "input")
        if ANY not in (input.type, output.type) and input.type != output.type:
            raise SpikematchError(
                f"{source.name}.{output.name} gives {output.type.name} data, and "
                f"{sink.name}.{input.name} takes {input.type.name}"
            )
        if len(self.graph.links) == MAX_LINKS:
            raise SpikematchError(f"a graph can have {MAX_LINKS:,} connections")
        start = self._output_slot(source.name, output, up.slot)
        self.graph.links.append((start, self._input_slot(sink.name, input, down.slot)))
        self.graph.rules.setdefault(start, rule)

    def _output_slot(self, processor: str, port: Port, slot: int | None) -> Slot:
        readers = self._readers[processor, port_name(port.name)]
        if slot is None:
            unread = (slot for slot in range(port.most) if not readers[slot])
            slot = next(unread, readers.total() % port.most)
        if slot >= port.most:
            raise SpikematchError(f"{processor}.{port.name} has no slot {slot}; {_slots(port)}")
        readers[slot] += 1
        return Slot(processor, port_name(port.name), slot)

    def _input_slot(self, processor: str, port: Port, slot: int | None) -> Slot:
        taken = self._taken[processor, port_name(port.name)]
        if slot is None:
            slot = min(set(range(len(taken) + 1)) - taken)
        if slot >= port.most:
            raise SpikematchError(f"{processor}.{port.name} has no room for this; {_slots(port)}")
        if slot in taken:
            raise SpikematchError(f"{processor}.{port.name}.{slot} is fed twice; use another slot")
        taken.add(slot)
        return Slot(processor, port_name(port.name), slot)


def _port(processor: str, ports: Sequence[Port], name: str | None, side: str) -> Port:
    by_name = {port.name: port for port in ports}
    if name is not None:
        return by_name[find(name, by_name, f"{processor} has no {side}")]
    if len(ports) != 1:
        choice = f"; name one of {', '.join(list(by_name)[:30])}" if ports else ""
        raise SpikematchError(f"{processor} has {len(ports) or 'no'} {side}s{choice}")
    return ports[0]


def _slots(port: Port) -> str:
    return "it has only slot 0" if port.most == 1 else f"it has slots 0 to {port.most - 1}"
