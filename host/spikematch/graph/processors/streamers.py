"""Legacy Falcon's test sources, which play NumPy files."""

import math
import re
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikematch.errors import SpikematchError
from spikematch.graph.layout import Layout
from spikematch.graph.options import Option, anything, number, text, whole
from spikematch.graph.processor import Context, Inputs, Outputs
from spikematch.graph.processors.amplifiers import FedSource, batch_size
from spikematch.graph.processors.crossings import BIN_MS
from spikematch.graph.streams import MULTICHANNEL, SPIKE, Port, Stream
from spikematch.graph.tasks import BATCH_BYTES, Packets, PythonProcessor
from spikematch.neuralynx.packets import MAX_CHANNELS
from spikematch.recordings.arrays import read_array

HZ = number("Hz", 0.001, 1e9)
LATEST_US = 2**53
MAX_LEAD = 1024
"""Packets by which one SpikeStreamer may be ahead of another: well within SM_MUA_LEAD."""


class _Streamer(PythonProcessor):
    """Sends `count` packets, each when the time that it covers has passed."""

    ends = True
    count: int
    packet_hz: float

    def build(self, layout: Layout, inputs: Inputs) -> Outputs:
        if not any(each.is_amplifier for each in layout.graph.processors.values()):
            layout.rules = replace(layout.rules, max_lateness_us=FedSource.max_lateness_us)
        return super().build(layout, inputs)

    def start(self, context: Context) -> None:
        self.sent, self._began_ns = 0, 0

    def produce(self) -> float | None:
        port, now_ns = self.outputs[0].name, time.monotonic_ns()
        self._began_ns = self._began_ns or now_ns
        elapsed_s = (now_ns - self._began_ns) / 1e9
        room = max(1, BATCH_BYTES // self.runner.outputs[port].dtype.itemsize)
        end = min(math.floor(elapsed_s * self.packet_hz), self.sent + room, self._allowed())
        if end <= self.sent < self.count:
            return max(self.nap_s, (self.sent + 1) / self.packet_hz - elapsed_s)
        packets, numbers = self.new_packets(port, end - self.sent), np.arange(self.sent, end)
        packets["origin_ns"] = self._began_ns + (numbers + 1) * (1e9 / self.packet_hz)
        self._fill(packets, self.sent)
        if not np.isfinite(packets["values"]).all():
            raise SpikematchError("its file holds a value that is not a number; remove it")
        self.send(port, packets)
        self.sent = end
        return 0 if end < self.count else None

    def _allowed(self) -> int:
        return self.count

    def _fill(self, packets: Packets, first: int) -> None:
        raise NotImplementedError

    def _read(self, name: str) -> NDArray[Any]:
        array = read_array(path := self.paths.find(name, "resources"))
        if array.dtype.kind not in "iuf":
            raise SpikematchError(f"{path} holds {array.dtype}; save integers or floats")
        return array


class MultichannelDataFileStreamer(_Streamer):
    """Play a NumPy file of channels × samples."""

    outputs = (Port("data", MULTICHANNEL),)
    options = (
        Option("filepath", text),
        Option("sample rate", HZ),
        batch_size(10),
        Option("streaming rate", HZ, 3200.0, "Packets a second."),
        Option("initial timestamp", whole(0, LATEST_US, "us"), 0),
    )

    def configure(self) -> None:
        file, rows = self.settings["filepath"], self.settings["batch size"]
        self._values = np.atleast_2d(self._read(file))
        shape = self._values.shape
        if len(shape) > 2 or not 0 < shape[0] <= MAX_CHANNELS or shape[1] < rows:
            raise SpikematchError(
                f"{file} has the shape {shape}; save channels × samples, "
                f"with up to {MAX_CHANNELS} channels and at least {rows} samples"
            )
        self.count, self.packet_hz = shape[1] // rows, self.settings["streaming rate"]
        if rest := shape[1] % rows:
            self.warnings.append(
                f"the last {rest} samples of {file} fill no batch, and are left out"
            )

    def describe(self, inputs: Inputs) -> Mapping[str, Stream]:
        rows, rate_hz = self.settings["batch size"], self.settings["sample rate"]
        return {"data": Stream(MULTICHANNEL, len(self._values), rows, rate_hz)}

    def _fill(self, packets: Packets, first: int) -> None:
        given, shape = self.settings, packets["values"].shape
        begin, end = first * shape[1], (first + shape[0]) * shape[1]
        times_us = np.rint(np.arange(begin, end) * 1e6 / given["sample rate"]).astype(np.int64)
        packets["timestamps"] = given["initial timestamp"] + times_us.reshape(shape[:2])
        packets["hardware_ts"] = packets["timestamps"][:, 0]
        packets["values"] = self._values[:, begin:end].T.reshape(shape)


class SpikeStreamer(_Streamer):
    """Play NumPy files of spikes' amplitudes and times, in buffers like a SpikeDetector's."""

    outputs = (Port("spikes", SPIKE),)
    options = (
        Option("path to spikes", text, help="Amplitudes in µV, spike by spike."),
        Option("path to spike times", text, help="In seconds, in order."),
        Option("path to initial times", text, None, "It starts at the earliest, or else at 0."),
        Option("n channels", whole(1, MAX_CHANNELS), None, aliases=("nchannels",)),
        Option("path to nchannels", text, None, "A file of one number, in place of that."),
        Option("buffer size", BIN_MS, 1.0, aliases=("buffer size ms",)),
        Option("streaming rate", HZ, None, "Buffers a second. By default, real time."),
        Option("sample rate", anything, None, "Ignored: the times are in seconds."),
    )

    def configure(self) -> None:
        given = self.settings
        self._buffer_us = given["buffer size"] * 1000
        self.packet_hz = given["streaming rate"] or 1000 / given["buffer size"]
        self._times_us = self._read_times("path to spike times")
        if np.any(np.diff(self._times_us) < 0):
            raise SpikematchError("its spike times are out of order; sort them, with the spikes")
        starts_us = self._read_times("path to initial times")
        self._own_start_us = int(starts_us.min()) if starts_us.size else 0
        values, shape = self._read_own("path to spikes"), (len(self._times_us), self._channels())
        if values.size != math.prod(shape) or (values.ndim > 1 and values.shape != shape):
            raise SpikematchError(
                f"its amplitudes have the shape {values.shape}, for {shape[0]} spike times and "
                f"{shape[1]} channels; save one for each channel, spike by spike"
            )
        self._values = values.reshape(shape)

    def build(self, layout: Layout, inputs: Inputs) -> Outputs:
        # An MUAEstimator pairs its inputs' buffers, so these start, go and end together.
        self._peers = [
            each
            for each in layout.graph.processors.values()
            if isinstance(each, SpikeStreamer)
            and (each._buffer_us, each.packet_hz) == (self._buffer_us, self.packet_hz)
        ]
        self._start_us = min(each._own_start_us for each in self._peers)
        last_us = max(each._times_us.max(initial=self._start_us) for each in self._peers)
        self.count = int(self._buffer_of(last_us)) + 1
        self._buffers = self._buffer_of(self._times_us)
        if early := np.count_nonzero(self._buffers < 0):
            layout.warnings.append(f"{self.name} leaves out {early} spikes before its initial time")
        return super().build(layout, inputs)

    def describe(self, inputs: Inputs) -> Mapping[str, Stream]:
        _, counts = np.unique(self._buffers[self._buffers >= 0], return_counts=True)
        rows, channels = int(counts.max(initial=1)), self._values.shape[1]
        return {"spikes": Stream(SPIKE, channels, rows, 1e6 / self._buffer_us)}

    def _buffer_of(self, times_us: Any) -> Any:
        # In whole nanoseconds, so that a spike on a boundary falls in the later buffer.
        return (times_us - self._start_us) * 1000 // round(self._buffer_us * 1000)

    def _allowed(self) -> int:
        return min(self.count, MAX_LEAD + min(each.sent for each in self._peers))

    def _fill(self, packets: Packets, first: int) -> None:
        numbers = np.arange(first, first + len(packets) + 1)
        bounds = self._buffers.searchsorted(numbers)
        packets["rows"] = np.diff(bounds)
        packets["hardware_ts"] = self._start_us + np.rint(numbers[:-1] * self._buffer_us)
        spikes = np.arange(bounds[0], bounds[-1])
        packet = self._buffers[spikes] - first
        places = packet, spikes - bounds[packet]
        packets["timestamps"][places] = self._times_us[spikes]
        packets["values"][places] = self._values[spikes]

    def _read_own(self, option: str) -> NDArray[Any]:
        """One name can serve `streamer1`, `streamer2` and so on."""
        name = self.settings[option]
        digits = re.split("[^0-9]", self.name)[-1]
        return self._read(name if name.endswith(".npy") else f"{name}{digits}.npy")

    def _read_times(self, option: str) -> NDArray[np.int64]:
        seconds = self._read_own(option) if self.settings[option] else np.zeros(0)
        times_us: NDArray[Any] = np.rint(np.asarray(seconds, float).ravel() * 1e6)
        if not np.all((times_us >= 0) & (times_us <= LATEST_US)):
            raise SpikematchError(f"{option!r} holds an impossible time; save seconds, from 0 up")
        return times_us.astype(np.int64)

    def _channels(self) -> int:
        if self.settings["n channels"]:
            return int(self.settings["n channels"])
        if not self.settings["path to nchannels"]:
            raise SpikematchError("give the option 'n channels' or 'path to nchannels'")
        counts = self._read_own("path to nchannels")
        if counts.size != 1 or counts.item() not in range(1, MAX_CHANNELS + 1):
            raise SpikematchError(f"'path to nchannels' must hold one count, up to {MAX_CHANNELS}")
        return int(counts.item())
