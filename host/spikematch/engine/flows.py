"""A graph's schedule in C's memory, fresh for one run."""

import ctypes
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikematch.engine.driver import find_kernels
from spikematch.engine.foreign import MISTAKES, Foreign
from spikematch.engine.native import Block, ffi, lib
from spikematch.engine.schedule import Node, Pipe, Schedule, Thread, Wire, Zeros

GraphPackets = NDArray[Any]
STRUCTLESS = "outlet", "discard", "splitter", "squares"


def parcel_type(columns: int, rows: int) -> "np.dtype[Any]":
    """`struct sm_parcel`, and what follows it."""
    return np.dtype(
        [
            *((name, np.uint64) for name in ("source_ts", "hardware_ts", "serial_number")),
            *((name, np.uint32) for name in ("rows", "text")),
            ("origin_ns", np.uint64),
            ("timestamps", np.uint64, (rows,)),
            ("values", np.float64, (rows, columns)),
        ]
    )


class LivePipe:
    """Python may be at either end, with one thread."""

    def __init__(self, pipe: Pipe) -> None:
        self.name, self.capacity = pipe.name, pipe.capacity
        self.dtype = parcel_type(pipe.columns, pipe.rows)
        self._memory = Block(lib.sm_pipe_memory(self.dtype.itemsize, pipe.capacity))
        self.pointer = lib.sm_pipe_create(self._memory.pointer, self.dtype.itemsize, pipe.capacity)
        self.most_waiting = 0

    @property
    def waiting(self) -> int:
        waiting = int(lib.sm_pipe_waiting(self.pointer))
        self.most_waiting = max(self.most_waiting, waiting)
        return waiting

    @property
    def dropped(self) -> int:
        return int(lib.sm_pipe_dropped(self.pointer))

    def take(self, most: int) -> GraphPackets:
        parcels = np.empty(min(self.waiting, most), self.dtype)
        lib.sm_pipe_take(self.pointer, ffi.from_buffer(parcels), len(parcels))
        return parcels

    def put(self, parcels: GraphPackets) -> int:
        """Returns how many there was room for."""
        parcels = np.ascontiguousarray(parcels, self.dtype)
        return int(lib.sm_pipe_put(self.pointer, ffi.from_buffer(parcels), len(parcels)))


class Flows:
    def __init__(self, schedule: Schedule, engine: Any) -> None:
        self.schedule = schedule
        self._kept: list[Any] = []
        self.pipes = {pipe: LivePipe(pipe) for pipe in schedule.pipes}
        self.by_thread = {thread: self._new_flow() for thread in schedule.threads}
        self.main = self.by_thread[schedule.threads[0]]
        self.main.engine = engine
        self._wires: dict[Wire, Any] = {}
        self._natives: dict[Node, Any] = {}
        self.source: Any = None
        """The source's own struct, where there is one."""
        self._processors = {node: self._new_processor(node) for node in schedule.nodes}
        self._outlets = {name: self._new_processor(p.node) for name, p in schedule.probes.items()}
        self._probe_pipes: dict[str, LivePipe] = {}
        self._open_probes: set[str] = set()
        self._reader_counts: dict[Wire, tuple[int, int]] = {}
        self._connect_readers()
        for thread, flow in self.by_thread.items():
            self._fill_flow(thread, flow)

    def calls(self, node: Node) -> int:
        return int(self._processors[node].calls)

    def busy_s(self, node: Node) -> float:
        """Estimated from the packets that were timed."""
        return float(self._processors[node].timed_ns * lib.SM_TIMED_ONE_IN / 1e9)

    def mistakes(self) -> Iterator[str]:
        """Of users' C processors, each with its name."""
        for node, native in self._natives.items():
            if mistake := lib.sm_native_first_mistake(native):
                yield f"{next(iter(node.owners))}: {MISTAKES[mistake]}"

    def open_probe(self, name: str) -> LivePipe:
        """Its pipe is kept for good, since the thread may be in mid-copy when it is closed."""
        if name not in self._probe_pipes:
            self._probe_pipes[name] = LivePipe(self.schedule.probes[name].pipe)
        pipe = self._probe_pipes[name]
        pipe.take(pipe.capacity)
        self._open_probes.add(name)
        self._switch_probe(name, pipe.pointer)
        return pipe

    def close_probe(self, name: str) -> None:
        self._open_probes.discard(name)
        self._switch_probe(name, ffi.NULL)

    def _switch_probe(self, name: str, pipe: Any) -> None:
        wires = {each: probe.node.inputs[0][0] for each, probe in self.schedule.probes.items()}
        is_probed = any(wires[each] is wires[name] for each in self._open_probes)
        lib.sm_outlet_connect(self._outlets[name], pipe)
        self._wire(wires[name]).reader_count = self._reader_counts[wires[name]][is_probed]

    def drain(self, now_ns: int) -> None:
        """Play every thread, until the inlets are empty."""
        while any(lib.sm_flow_drain(flow, now_ns) for flow in self.by_thread.values()):
            pass

    def _new(self, ctype: Any, value: Any = None) -> Any:
        self._kept.append(made := ffi.new(ctype, value))
        return made

    def _new_flow(self) -> Any:
        clock = ffi.addressof(lib, "sm_output_clock"), self._new("struct sm_output *")
        return self._new("struct sm_flow *", dict(zip(("now_ns", "context"), clock, strict=True)))

    def _wire(self, wire: Wire) -> Any:
        if wire not in self._wires:
            fields = {
                "timestamps": self._new("uint64_t[]", wire.rows),
                "values": self._new("double[]", wire.rows * wire.width),
                "width": wire.width,
                "capacity": wire.rows,
            }
            self._wires[wire] = self._new("struct sm_wire *", fields)
        return self._wires[wire]

    def _new_processor(self, node: Node) -> Any:
        flow = self.by_thread[node.thread]
        if isinstance(node.own, Foreign):
            processor = self._new_native(node, node.own)
        else:
            processor = self._new("struct sm_processor *")
            processor.emit = ffi.addressof(lib, "sm_flow_emit")
        processor.flow = flow
        processor.clock_us = ffi.addressof(flow, "stream_us" if node.on_stream_clock else "host_us")
        processor.outputs = self._new("struct sm_wire *[]", list(map(self._wire, node.outputs)))
        cells = [ffi.cast("double *", memory.ctypes.data) for memory in node.states]
        processor.states = self._new("double *[]", cells)
        if node in self._natives:
            return processor
        for role in "take", "wake":
            if hasattr(lib, name := f"sm_{node.kind}_{role}"):
                setattr(processor, role, ffi.addressof(lib, name))
        if isinstance(node.own, Pipe):
            processor.own = self.pipes[node.own].pointer
        elif node.kind not in STRUCTLESS:
            processor.own = own = self._new_struct(f"struct sm_{node.kind} *", node.own)
        if node.kind == "source":
            own.kernels, self.source, flow.source = find_kernels(None), own, processor
            lib.sm_source_attach(processor)
        return processor

    def _new_native(self, node: Node, foreign: Foreign) -> Any:
        self._kept.append(own := foreign.own())
        texts = [(self._new("uint32_t[]", each), len(each)) for each in foreign.texts]
        processor = {
            "take": foreign.definition.take,
            "wake": foreign.definition.wake,
            "emit": ffi.addressof(lib, "sm_native_emit"),
            "own": ffi.cast("void *", ctypes.addressof(own)),
        }
        fields = {"processor": processor, "outputs": texts, "output_count": len(texts)}
        self._natives[node] = self._new_struct("struct sm_native *", fields)
        return ffi.addressof(self._natives[node], "processor")

    def _new_struct(self, name: str, fields: dict[str, Any]) -> Any:
        types, values = dict(ffi.typeof(name).item.fields), {}
        for key, given in fields.items():
            value, ctype = given() if callable(given) else given, types[key].type
            if ctype.kind == "pointer" and not isinstance(value, ffi.CData):
                items = value.count if isinstance(value, Zeros) else value
                value = self._new(ffi.getctype(ctype.item, "[]"), items)
            values[key] = value
        return self._new(name, values)

    def _connect_readers(self) -> None:
        """Whatever can lead to a pulse comes first."""
        readers = defaultdict(list)
        urgent = set(self._urgent_nodes())
        for node in sorted(self._processors, key=lambda node: node not in urgent):
            for slot, (wire, *columns) in enumerate(node.inputs):
                readers[wire].append((self._processors[node], self._wire(wire), slot, *columns))
        usual = {wire: len(inputs) for wire, inputs in readers.items()}
        for name, probe in self.schedule.probes.items():
            [(wire, *columns)] = probe.node.inputs
            readers[wire].append((self._outlets[name], self._wire(wire), 0, *columns))
        for wire, inputs in readers.items():
            self._wire(wire).readers = self._new("struct sm_input[]", inputs)
            self._wire(wire).reader_count = usual.get(wire, 0)
            self._reader_counts[wire] = usual.get(wire, 0), len(inputs)

    def _urgent_nodes(self) -> Iterator[Node]:
        wanted: set[Wire] = set()
        for node in reversed(self.schedule.nodes):
            if node.kind == "stimulator" or wanted.intersection(node.outputs):
                wanted.update(wire for wire, _, _ in node.inputs)
                yield node

    def _fill_flow(self, thread: Thread, flow: Any) -> None:
        sleepers = [p for node, p in self._processors.items() if node.thread is thread and p.wake]
        inlets = [
            (live.pointer, self._wire(pipe.wire))
            for pipe, live in self.pipes.items()
            if pipe.wire and pipe.wire.thread is thread
        ]
        flow.sleepers = self._new("struct sm_processor *[]", sleepers)
        flow.inlets = self._new("struct sm_inlet[]", inlets)
        flow.sleeper_count, flow.inlet_count = len(sleepers), len(inlets)
