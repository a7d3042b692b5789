"""What a record holds. A preamble's lines define it, for the writer and the reader alike."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from spikematch.errors import SpikematchError
from spikematch.graph.streams import EVENT, MUA, MULTICHANNEL, SPIKE, VECTOR, Stream

ENCODINGS = "binary", "yaml", "flatbuffer"
FORMATS = "full", "compact", "headeronly", "streamheader", "none"
STAMPS = "source_ts", "hardware_ts", "serial_number"
SPIKES_IN_RECORD = 100
LARGEST_RECORD_BYTES = 1 << 30

_STREAM_HEADER = ["stream uint16 (1)", "packet uint64 (1)"]
_HEADER = [*_STREAM_HEADER, *(f"{name} uint64 (1)" for name in STAMPS)]
_MUA = ["MUA float64 (1)", "n_spikes float64 (1)", "bin_size float64 (1)"]
_TAKEN = {"stream", "packet", *STAMPS, "type", "n_rows", "timestamps", "event_string"}
_NEVER_SCALAR = "signal", "spike_amplitudes", "data"
_LINE = re.compile(r"(.+) (u?int(?:8|16|32|64)|float(?:32|64)|bool|str) \(([0-9, ]{1,40})\)")


def named_columns(stream: Stream) -> tuple[str, ...]:
    """Those of a user's own type, if each can be a field. Otherwise they are one `signal`."""
    names = stream.type.fields
    usable = {name for name in names if re.fullmatch(r"\w+( \w+)*", name)} - _TAKEN
    return names if len(names) == len(usable) == stream.columns else ()


def describe(stream: Stream, format: str, *, v2: bool = False) -> list[str]:
    """A record's fields, each as `name type (shape)`."""
    header = {"full": _HEADER, "headeronly": _HEADER, "streamheader": _STREAM_HEADER}
    payload = _payload(stream, format == "full", v2) if format in ("full", "compact") else []
    return header.get(format, []) + payload


def _payload(stream: Stream, full: bool, v2: bool) -> list[str]:
    value, columns = "uint32" if stream.whole else "float64", stream.columns
    if stream.type == EVENT:
        return ["event_string str (128)"]
    if stream.type == MUA:
        return _MUA if full else _MUA[:1]
    if stream.type == VECTOR:
        return [f"data {value} ({stream.rows * columns})"]
    if stream.type == SPIKE:
        rows, shape = (SPIKES_IN_RECORD, f"{SPIKES_IN_RECORD},{columns}") if full else (1, columns)
        spikes = [f"TS_detected_spikes uint64 ({rows})", f"spike_amplitudes {value} ({shape})"]
        return ["n_detected_spikes uint32 (1)", *spikes] if full else spikes
    if v2 and stream.type == MULTICHANNEL:
        return [f"signal {value} ({stream.rows},{columns})", f"timestamps uint64 ({stream.rows})"]
    rows, shape = (stream.rows, f"{columns},{stream.rows}") if full else (1, columns)
    count = ["n_rows uint32 (1)"] if full and stream.type != MULTICHANNEL else []
    named = [f"{name} {value} ({rows})" for name in named_columns(stream)]
    return [*count, f"timestamps uint64 ({rows})", *(named or [f"signal {value} ({shape})"])]


def record_type(lines: Sequence[str]) -> "np.dtype[Any]":
    """Little-endian and packed. A signal's last axis is its channels."""
    found = [_LINE.fullmatch(str(line)) for line in lines]
    try:
        fields = {each[1]: (each[2], [*map(int, each[3].split(","))]) for each in found if each}
    except ValueError:
        fields = {}
    if len(fields) != len(lines):
        raise SpikematchError("its fields are not each 'name type (shape)', with a name of its own")
    if list(lines[-3:]) == _MUA and "timestamps" not in fields:
        fields["n_spikes"] = "uint32", [1]  # whatever Falcon's preamble says
    has_table = any(len(shape) > 1 for _, shape in fields.values())
    types: dict[str, tuple[Any, ...]] = {}
    size = 0.0
    for name, (kind, shape) in fields.items():
        size += np.prod(shape, dtype=float) * (1 if kind == "str" else np.dtype(kind).itemsize)
        if not all(shape) or size > LARGEST_RECORD_BYTES:
            raise SpikematchError(f"the field {name[:40]!r} is empty, or takes a record over 1 GiB")
        if name == "signal" and "timestamps" in types:
            shape.reverse()  # 1.3 names the fastest axis first, and v2 last
        is_array = name in _NEVER_SCALAR or (name == "timestamps" and has_table)
        if kind == "str":
            types[name] = (f"S{np.prod(shape)}",)
        else:
            axes = tuple(shape) if is_array or shape != [1] else ()
            types[name] = np.dtype(kind).newbyteorder("<"), axes
    return np.dtype([(name, *kind) for name, kind in types.items()])
