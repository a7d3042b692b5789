"""One filter, outside any graph: apply it and time it on the engine's own node, and save it."""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spikematch.config.text import write_atomically
from spikematch.engine.flows import Flows
from spikematch.engine.native import ffi
from spikematch.engine.schedule import Node, Pipe, Schedule, Wire
from spikematch.errors import SpikematchError, warn
from spikematch.graph.filters import Filter
from spikematch.graph.processors.channels import filter_fields
from spikematch.neuralynx import RAW_MICROVOLTS, RawWriter, packet_counts
from spikematch.neuralynx.packets import RAW_FULL_SCALE
from spikematch.recordings import Signal
from spikematch.recordings.arrays import read_array
from spikematch.recordings.signal import Progress, wires_of

Values = NDArray[np.float64]

MAX_CHANNELS = 4096
BLOCK_VALUES = 1 << 17
FILE_VERSION = 1


class FilterNode:
    """The node of a MultiChannelFilter, between two pipes. Its state lasts from call to call."""

    def __init__(self, chosen: Filter, channels: int, rows: int = 64, *, read: bool = True) -> None:
        schedule = Schedule()
        [thread], parcels = schedule.threads, max(2, BLOCK_VALUES // (channels * rows))
        raw, filtered = Wire(channels, rows, thread), Wire(channels, rows, thread)
        capacity = 1 << min(parcels, 4096).bit_length() - 1
        inlet = Pipe("in", channels, rows, capacity, raw)
        outlet = Pipe("out", channels, rows, capacity)
        fields = filter_fields(chosen, filtered) | {"spans": [(0, channels), (0, 0)]}
        kind = "fir" if chosen.taps else "biquads"
        schedule.pipes += inlet, outlet
        schedule.nodes.append(Node(kind, thread, [(raw, 0, 0)], [filtered], fields))
        if read:
            schedule.nodes.append(Node("outlet", thread, [(filtered, 0, channels)], own=outlet))
        self._flows = Flows(schedule, ffi.NULL)
        self._inlet, self._outlet = self._flows.pipes[inlet], self._flows.pipes[outlet]
        self.channels, self._rows, self.most_samples = channels, rows, capacity * rows

    def __call__(self, samples: ArrayLike) -> Values:
        """From and to [sample, channel]."""
        given = np.asarray(samples, float)
        filtered = np.empty_like(given)
        for first in range(0, len(given), self.most_samples):
            part = slice(first, first + self.most_samples)
            self.push(given[part])
            values = self._outlet.take(self._outlet.capacity)["values"]
            filtered[part] = values.reshape(-1, self.channels)[: len(given[part])]
        return filtered

    def push(self, samples: Values) -> int:
        """Up to `most_samples`. Returns the nanoseconds that C took."""
        parcels = np.zeros(-(-len(samples) // self._rows), self._inlet.dtype)
        padded = np.pad(samples, [(0, -len(samples) % self._rows), (0, 0)])
        parcels["values"] = padded.reshape(parcels["values"].shape)
        parcels["rows"] = self._rows
        parcels["rows"][-1] = (len(samples) - 1) % self._rows + 1
        self._inlet.put(parcels)
        began_ns = time.perf_counter_ns()
        self._flows.drain(0)
        return time.perf_counter_ns() - began_ns


def time_filter(chosen: Filter, channels: int, batch: int = 1, seconds: float = 0.5) -> float:
    """Nanoseconds for a sample of all channels: the median of many blocks of noise."""
    node = FilterNode(chosen, channels, batch, read=False)
    noise = np.random.default_rng(1).normal(0, 100, (node.most_samples, channels))
    end_s, each_ns = time.monotonic() + seconds, [node.push(noise)]
    while time.monotonic() < end_s:
        each_ns.append(node.push(noise))
    return float(np.median(each_ns)) / len(noise)


def filter_array(
    chosen: Filter, source: Path, out: Path, *, channels_first: bool = False
) -> tuple[int, int]:
    """From one .npy to another of the same shape. Returns its samples and channels."""
    array = read_array(source)
    if array.dtype.kind not in "iuf" or array.ndim not in (1, 2) or not array.size:
        raise SpikematchError(f"{source} must hold real numbers, in one or two dimensions")
    turned = channels_first and array.ndim == 2
    samples = array.T if turned else array.reshape(len(array), -1)
    count, channels = samples.shape
    if channels > MAX_CHANNELS:
        remedy = "drop" if turned else "give"
        raise SpikematchError(
            f"{source} has {channels} channels, and the limit is {MAX_CHANNELS}; "
            f"if those are its samples, {remedy} --channels-first"
        )
    if channels > count:
        warn(f"{source} is read as {count} samples of {channels} channels; see --channels-first")
    node = FilterNode(chosen, channels)

    def blocks() -> Iterator[Values]:
        for first in range(0, count, node.most_samples):
            block = samples[first : first + node.most_samples]
            if len(bad := np.flatnonzero(~np.isfinite(block).all(axis=1))):
                raise SpikematchError(
                    f"sample {first + bad[0]} of {source} is not a finite number; fill or cut it"
                )
            yield node(block)

    with _new_file(out, ".npy"):
        return _write_array(out, blocks(), channels, flat=array.ndim == 1, turned=turned), channels


def filter_signal(
    chosen: Filter, signal: Signal, out: Path, progress: Progress | None = None
) -> tuple[int, int]:
    """To a .npy of µV, or an NRD with the same timestamps. Returns its samples and channels."""
    wires = wires_of(signal)
    node, count, clipped = FilterNode(chosen, len(wires)), 0, 0
    with _new_file(out, ".npy", ".nrd"):
        if out.suffix.lower() == ".npy":
            blocks = (packet_counts(each)[:, wires] for each in signal.blocks(progress))
            filtered = (node(counts * RAW_MICROVOLTS) for counts in blocks)
            return _write_array(out, filtered, len(wires)), len(wires)
        with RawWriter(out, signal.channels, signal.rate_hz) as writer:
            for packets in map(np.array, signal.blocks(progress)):
                counts = np.rint(node(packet_counts(packets)[:, wires]))
                stored = counts.clip(-RAW_FULL_SCALE, RAW_FULL_SCALE - 1)
                packet_counts(packets)[:, wires] = stored
                packets[:, -1] = np.bitwise_xor.reduce(packets[:, :-1], axis=1)
                writer.write(packets)
                count, clipped = count + len(packets), clipped + int((stored != counts).sum())
    if clipped:
        warn(f"{clipped} values were clipped to the amplifier's range; a .npy would keep them")
    return count, len(wires)


def save_filter(chosen: Filter, path: Path, description: str = "") -> None:
    """As a `.filter` file, which Falcon reads too."""
    sections = [(b0, b1, b2, 1.0, a1, a2) for b0, b1, b2, a1, a2 in chosen.sections]
    rows: list[Any] = [(tap,) for tap in chosen.taps] or [(chosen.gain,), *sections]
    header = {
        "format": "text",
        "type": "fir" if chosen.taps else "biquad",
        "description": " ".join(description.split()),
        "version": FILE_VERSION,
    }
    lines = ["##", *(f"# {key} = {value}" for key, value in header.items()), "##"]
    lines += (" ".join(repr(float(value)) for value in row) for row in rows)
    with _new_file(path):
        write_atomically(path, "\n".join(lines) + "\n")


@contextmanager
def _new_file(path: Path, *suffixes: str) -> Iterator[None]:
    if suffixes and path.suffix.lower() not in suffixes:
        raise SpikematchError(f"cannot save to {path}; end its name with {' or '.join(suffixes)}")
    if path.exists():
        raise SpikematchError(f"{path} exists; give a new name")
    try:
        yield
    except BaseException:
        path.unlink(missing_ok=True)  # a part must not pass for the whole
        raise


def _write_array(
    path: Path, blocks: Iterable[Values], channels: int, *, flat: bool = False, turned: bool = False
) -> int:
    """The length is known only at the end. NumPy pads the header, so its size does not change."""
    write_header: Any = np.lib.format.write_array_header_1_0  # untyped before NumPy 2
    count = 0

    def header() -> dict[str, Any]:
        shape = (count,) if flat else (channels, count) if turned else (count, channels)
        return {"descr": "<f8", "fortran_order": turned, "shape": shape}

    with path.open("wb") as file:
        write_header(file, header())
        for block in blocks:
            file.write(block.astype("<f8").tobytes())
            count += len(block)
        file.seek(0)
        write_header(file, header())
    return count
