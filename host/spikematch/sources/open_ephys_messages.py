"""What the two ZeroMQ plugins of Open Ephys send, in their old and current layouts."""

import json
import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from flatbuffers import number_types
from flatbuffers.table import Table
from numpy.typing import NDArray

FALCON_FIELDS = (
    *("samples", "event_codes", "stream", "n_channels", "n_samples"),
    *("sample_num", "timestamp", "message_id", "sample_rate"),
)
OLD_FALCON_FIELDS = "samples", "n_channels", "n_samples", "sample_num", "message_id", "sample_rate"
"""In the order of their ids. The old schema's own name for `sample_num` is `timestamp`."""

TTL_EVENT = 3
TTL_PAYLOAD = struct.Struct("<BBQ")
"""The line, its state, and the word of all lines."""
TTL_LINES = 32
FALCON_TTL_LINES = 16
MAX_SAMPLE_NUMBER = 2**47  # over a century, and it still fits the engine's clock


class MalformedError(ValueError):
    pass


class Samples(NamedTuple):
    first: int
    rate_hz: float
    """0 where the message does not say."""
    microvolts: NDArray[Any]
    """[channel, sample]"""
    ttl: Any = 0
    channel: int | None = None
    """Where the message is one channel's share of a block."""


class Edge(NamedTuple):
    sample: int
    line: int
    high: bool
    word: int | None = None

    def apply(self, word: int) -> int:
        """The whole word, where it was sent, makes up for any edge that was lost."""
        others = (word if self.word is None else self.word) & ~(1 << self.line)
        return (others | self.high << self.line) % (1 << TTL_LINES)


class Message(NamedTuple):
    number: int
    content: Samples | Edge | None = None
    """None for what is of no use here, such as a spike."""
    stream: str | None = None


def read_falcon_output(frames: Sequence[bytes]) -> Message:
    try:
        [data] = frames
        return _read_table(Table(data, struct.unpack_from("<I", data)[0]))
    except MalformedError:
        raise
    except (struct.error, TypeError, ValueError):
        raise MalformedError("it is not a FlatBuffer of the Falcon Output plugin") from None


def _read_table(table: Table) -> Message:
    vtable = table.Pos - table.Get(number_types.SOffsetTFlags, table.Pos)
    count = table.Get(number_types.VOffsetTFlags, vtable) // 2 - 2
    if len(OLD_FALCON_FIELDS) < count < len(FALCON_FIELDS):
        raise MalformedError(f"no known layout has {count} fields")
    names = OLD_FALCON_FIELDS if count <= len(OLD_FALCON_FIELDS) else FALCON_FIELDS
    slots = {name: 4 + 2 * index for index, name in enumerate(names)}

    def scalar(name: str, kind: Any = number_types.Uint32Flags) -> int:
        return int(table.GetSlot(slots[name], 0, kind))

    def vector(name: str, kind: Any) -> Any:
        offset = table.Offset(slots[name]) if name in slots else 0
        return table.GetVectorAsNumpy(kind, offset) if offset else np.zeros(0)

    rows, codes = scalar("n_samples"), vector("event_codes", number_types.Uint16Flags)
    values = _shaped(vector("samples", number_types.Float32Flags), scalar("n_channels"), rows)
    first = _bounded(scalar("sample_num", number_types.Uint64Flags))
    if 0 < len(codes) < rows:
        raise MalformedError(f"it has {len(codes)} event codes for {rows} samples")
    samples = Samples(first, scalar("sample_rate"), values, codes[:rows] if len(codes) else 0)
    named = table.Offset(slots["stream"]) if "stream" in slots else 0
    stream = table.String(table.Pos + named).decode(errors="replace") if named else None
    return Message(
        scalar("message_id", number_types.Uint64Flags), samples if rows else None, stream
    )


def read_zmq_interface(frames: Sequence[bytes]) -> Message:
    try:
        header, payload = json.loads(frames[1].decode(errors="replace")), b"".join(frames[2:])
        read = _read_current if "message_num" in header else _read_old
        return read(header, payload)
    except MalformedError:
        raise
    except (LookupError, TypeError, ValueError, OverflowError, AttributeError, RecursionError):
        raise MalformedError("it is not a message of the ZMQ Interface plugin") from None


def _read_current(header: dict[str, Any], payload: bytes) -> Message:
    number, kind = _bounded(header["message_num"]), header["type"]
    if kind not in ("data", "event"):
        return Message(number)
    content = header["content"]
    stream, sample = str(content["stream"]), _bounded(content["sample_num"])
    if kind == "data":
        values = _shaped(np.frombuffer(payload, "<f4"), 1, _bounded(content["num_samples"]))
        rate_hz, channel = float(content["sample_rate"]), _bounded(content["channel_num"])
        samples = Samples(sample, rate_hz, values, 0, channel)
        return Message(number, samples if values.size else None, stream)
    if not payload:
        return Message(number)
    if len(payload) != TTL_PAYLOAD.size:
        raise MalformedError(f"a TTL event has {TTL_PAYLOAD.size} bytes, not {len(payload)}")
    line, state, word = TTL_PAYLOAD.unpack(payload)
    return Message(number, Edge(sample, line, bool(state), word), stream)


def _read_old(header: dict[str, Any], payload: bytes) -> Message:
    number, kind = _bounded(header["message_no"]), header["type"]
    content = header.get("content", {})
    if kind == "data" and (rows := _bounded(content["n_real_samples"])):
        channels, room = _bounded(content["n_channels"]), _bounded(content["n_samples"])
        values = np.frombuffer(payload, "<f4").reshape(channels, room)[:, :rows]
        first, rate_hz = _bounded(content["timestamp"]), float(content.get("sample_rate", 0))
        return Message(number, Samples(first, rate_hz, _shaped(values, channels, rows)))
    if kind == "event" and content["type"] == TTL_EVENT:
        # Without a timestamp, it holds from the next block's first sample.
        sample, line = _bounded(content.get("timestamp", 0)), content["event_channel"]
        return Message(number, Edge(sample, _bounded(line, 256), bool(content["event_id"])))
    return Message(number)


def _bounded(value: Any, most: int = MAX_SAMPLE_NUMBER) -> int:
    if type(value) is not int or not 0 <= value < most:
        raise MalformedError(f"{repr(value)[:40]} is not a possible count or number")
    return value


def _shaped(values: NDArray[Any], channels: int, rows: int) -> NDArray[Any]:
    if values.size != channels * rows:
        raise MalformedError(f"it has {values.size} values for {channels} × {rows} samples")
    return values.reshape(channels, rows)
