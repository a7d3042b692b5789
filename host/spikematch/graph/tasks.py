"""Processors in Python. Each has a thread of its own, and pipes that the engine never waits for."""

import threading
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spikematch.config.text import suggest
from spikematch.engine.flows import GraphPackets, LivePipe
from spikematch.engine.schedule import Pipe
from spikematch.errors import SpikematchError
from spikematch.graph.contracts import check_description
from spikematch.graph.layout import Layout, Task
from spikematch.graph.processor import Context, Inputs, Outputs, Processor
from spikematch.graph.streams import EVENT, Stream

Packets = GraphPackets
"""A NumPy record for each: `source_ts`, `hardware_ts`, `serial_number`, `rows`, an event's `text`,
`timestamps[row]` and `values[row, column]`. Only the first `rows` rows mean anything."""

BATCH_BYTES = 1 << 20


class PythonProcessor(Processor):
    """Override `process` to read packets, `produce` to be a source, or both."""

    is_python = True
    nap_s = 0.0005
    """Between looks at inputs that were empty."""
    ends = False
    """Whether `produce` comes to an end by itself."""
    replays = False
    """Whether it is a recording, whose `produce` a replay calls without waiting."""

    def describe(self, inputs: Inputs) -> Mapping[str, Stream]:
        """Check the inputs, and say what each output port will carry."""
        return {}

    def start(self, context: Context) -> None:
        """Before the first packet. Open files and sockets here, and forget any earlier run."""

    def started(self) -> None:
        """Once the whole graph has, so that a start that fails destroys nothing."""

    def process(self, port: str, slot: int, packets: Packets) -> None:
        """All that have come to one slot since the last call."""

    def produce(self) -> float | None:
        """Emit what is due. Returns the seconds until the next call, or None for no more."""
        return None

    def stop(self) -> None:
        """After the last packet, if `start` returned."""

    def build(self, layout: Layout, inputs: Inputs) -> Outputs:
        # One that serves a processor in C must not be pinned under the engine's thread.
        thread = None if layout.thread is layout.engine_thread else layout.thread
        task, outputs = Task(self, thread=thread), {}
        for port, streams in inputs.items():
            for slot, stream in enumerate(streams):
                task.inputs[port, slot] = stream, layout.pipe_from(stream)
        for port, stream in self.describe(inputs).items():
            check_description(stream)
            task.outputs[port] = layout.pipe_into(stream, f"{self.name}.{port}")
            outputs[port] = task.outputs[port][0]
        layout.tasks.append(task)
        return outputs

    runner: "Runner"

    def stream(self, port: str, slot: int = 0) -> Stream:
        """What feeds an input, during a run."""
        return self.runner.task.inputs[port, slot][0]

    def texts(self, packets: Packets) -> list[str]:
        return [self.runner.texts[index] for index in packets["text"].tolist()]

    def join_rows(self, packets: Packets) -> tuple[NDArray[np.uint64], NDArray[np.float64]]:
        """The timestamps[row] and values[row, column] of all of these packets, end to end."""
        return join_rows(packets)

    def new_packets(self, port: str, count: int) -> Packets:
        """Full ones, to fill in and `send`. They are as late as the oldest that is in `process`."""
        return self.runner.new_packets(port, count)

    def send(self, port: str, packets: Packets) -> None:
        """It waits for room, so that none is lost."""
        self.runner.send(port, packets)

    def emit(self, port: str, timestamps: ArrayLike, values: ArrayLike) -> None:
        """One packet, from its rows."""
        times, stream = np.atleast_1d(timestamps), self.runner.output(port)
        shape = len(times), stream.columns
        if stream.type == EVENT:
            raise SpikematchError(f"{port} carries events; use announce")
        if len(times) > stream.rows or np.shape(values) not in _spellings(shape):
            raise SpikematchError(
                f"{port} takes up to {stream.rows} rows of {stream.columns} values, and is given "
                f"{len(times)} timestamps with values of shape {np.shape(values)}"
            )
        packets = self.new_packets(port, 1)
        packets["rows"], packets["hardware_ts"] = len(times), times[0] if len(times) else 0
        packets["timestamps"][0, : len(times)] = times
        packets["values"][0, : len(times)] = np.reshape(values, shape)
        self.send(port, packets)

    def announce(self, port: str, text: str, timestamp: int) -> None:
        """One event, of those that `describe` named."""
        if text not in self.runner.output(port).events:
            raise SpikematchError(
                f"{text!r} is not among the events that {port} was described with"
            )
        packets = self.new_packets(port, 1)
        packets["text"] = self.runner.texts.index(text)
        packets["hardware_ts"] = packets["timestamps"] = timestamp
        self.send(port, packets)


def join_rows(packets: Packets) -> tuple[NDArray[np.uint64], NDArray[np.float64]]:
    filled = np.arange(packets["timestamps"].shape[1]) < packets["rows"][:, None]
    return packets["timestamps"][filled], packets["values"][filled]


def _spellings(shape: tuple[int, int]) -> list[tuple[int, ...]]:
    """One row, or one column, may be given flat."""
    rows, columns = shape
    flat = [(rows * columns,)] if rows <= 1 or columns == 1 else []
    return [shape, *flat, *([()] if shape == (1, 1) else [])]


class Runner:
    """One Python processor, for one run."""

    def __init__(self, task: Task, pipes: Mapping[Pipe, LivePipe], texts: Sequence[str]) -> None:
        assert isinstance(task.processor, PythonProcessor)
        self.task, self.processor, self.texts = task, task.processor, texts
        self.processor.runner = self
        self.inputs = {place: pipes[pipe] for place, (_, pipe) in task.inputs.items()}
        self.outputs = {port: pipes[pipe] for port, (_, pipe) in task.outputs.items()}
        self.busy_s, self.packets = 0.0, 0
        self.error: BaseException | None = None
        self.stopping = threading.Event()
        self.make_room: Callable[[], bool] = lambda: self.stopping.wait(0.001)
        """Returns whether to give up."""
        self.clock_ns = time.monotonic_ns
        self._due_s: float | None = 0.0
        self._sent = dict.fromkeys(self.outputs, 0)
        self._cause: Any = None
        self._known = {
            port: {texts.index(event) for event in stream.events}
            for port, (stream, _) in task.outputs.items()
        }

    @property
    def producing(self) -> bool:
        return self._due_s is not None

    def work(self) -> None:
        """The thread's body. Once it is stopping, it empties its inputs and returns."""
        try:
            self.processor.started()
            while not self.stopping.is_set():
                busy = self.take()
                if self._due_s is not None and time.monotonic() >= self._due_s:
                    self._produce()
                waits = [self.processor.nap_s] if self.inputs or not self.producing else []
                waits += [self._due_s - time.monotonic()] if self._due_s is not None else []
                if not busy and min(waits) > 0:
                    self.stopping.wait(min(waits) if self.inputs or self.producing else None)
            while self.take():
                pass
        except BaseException as error:  # even sys.exit() must not leave the graph armed
            self.error = error

    def take(self) -> bool:
        """Returns whether more may be waiting."""
        more = False
        for (port, slot), pipe in self.inputs.items():
            most = max(1, BATCH_BYTES // pipe.dtype.itemsize)
            if len(packets := pipe.take(most)):
                began_s, self._cause = time.thread_time(), packets[0]
                self.processor.process(port, slot, packets)
                self.busy_s += time.thread_time() - began_s
                self.packets, self._cause = self.packets + len(packets), None
                more |= len(packets) == most
        return more

    def output(self, port: str) -> Stream:
        if port not in self.outputs:
            raise SpikematchError(f"it has no output {port!r}; {suggest(port, self.outputs)}")
        return self.task.outputs[port][0]

    def new_packets(self, port: str, count: int) -> Packets:
        stream, now_ns = self.output(port), self.clock_ns()
        packets = np.zeros(count, self.outputs[port].dtype)
        packets["rows"] = stream.rows
        if stream.type == EVENT and self._cause is not None:
            packets["values"] = self._cause["serial_number"]
        packets["source_ts"] = now_ns // 1000 if self._cause is None else self._cause["source_ts"]
        packets["origin_ns"] = now_ns if self._cause is None else self._cause["origin_ns"]
        return packets

    def send(self, port: str, packets: Packets) -> None:
        stream, pipe = self.output(port), self.outputs[port]
        if packets.dtype != pipe.dtype or np.any(packets["rows"] > stream.rows):
            raise SpikematchError(f"a packet does not fit what {port} was described with")
        if stream.type == EVENT and not self._known[port].issuperset(packets["text"].tolist()):
            raise SpikematchError(f"an event is not among those that {port} was described with")
        packets["serial_number"] = self._sent[port] + np.arange(len(packets))
        self._sent[port] += len(packets)
        while len(packets := packets[pipe.put(packets) :]) and not self.make_room():
            pass

    def _produce(self) -> None:
        began_s = time.thread_time()
        wait_s = self.processor.produce()
        self._due_s = None if wait_s is None else time.monotonic() + wait_s
        self.busy_s += time.thread_time() - began_s
