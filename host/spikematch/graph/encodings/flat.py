"""A FlatBuffer for each packet, around a FlexBuffer map."""

import array
import math
import struct
from typing import Any

from flatbuffers import Builder, flexbuffers, number_types, table  # type: ignore[import-untyped, unused-ignore]
from numpy.typing import NDArray

from spikematch.errors import SpikematchError
from spikematch.graph.encodings.encoder import Encoded, Encoder, Item
from spikematch.graph.streams import MUA, MULTICHANNEL, SPIKE
from spikematch.graph.tasks import Packets

LAYOUT_VERSION = "1.3.0"
VERSION, PACKET, SOURCE, DATA, DATA_IN_V2 = range(5)
PROCESSOR, PORT, SLOT, STREAM = range(4)
_TIMES = "timestamps", "TS_detected_spikes"


class FlatEncoder(Encoder):
    def encode(self, packets: Packets, numbers: NDArray[Any]) -> Encoded:
        maps = (self._map(stamps | self._keyed(payload)) for stamps, payload in self.items(packets))
        return Encoded.joining([*map(self._buffer, numbers.tolist(), maps)])

    def _keyed(self, payload: Item) -> Item:
        kind = self.stream.type
        if kind == MULTICHANNEL:
            sizes = {"nchannels": self.stream.columns, "nsamples": len(payload["timestamps"])}
            payload = {"data": payload["signal"], "timestamps": payload["timestamps"]} | sizes
        elif kind == MUA:
            rate_hz = payload["MUA"]
            whole_hz = int(rate_hz) if math.isfinite(rate_hz) and 0 < rate_hz < 2**64 else 0
            payload = {"bin size": float(payload["bin_size"]), "mua": whole_hz}
        elif kind == SPIKE:
            payload = {"spike_amplitudes": [], "TS_detected_spikes": []} | payload
            del payload["n_channels"]
        return payload | {"type": kind.name}

    def _map(self, item: Item) -> bytes:
        builder = flexbuffers.Builder()
        with builder.Map():
            for key, value in item.items():
                builder.Key(key)
                if isinstance(value, list):
                    code = "Q" if key in _TIMES else "I" if self.stream.whole else "d"
                    builder.TypedVectorFromElements(array.array(code, value))
                elif isinstance(value, int):
                    builder.UInt(value)
                else:
                    builder.Add(value)
        return bytes(builder.Finish())

    def _buffer(self, number: int, data: bytes) -> bytes:
        processor, _, rest = self.stream.name.partition(".")
        port, _, slot = rest.rpartition(".")
        builder = Builder(len(data) + 256)
        payload = builder.CreateByteVector(data)
        version, processor, port = map(builder.CreateString, (LAYOUT_VERSION, processor, port))
        builder.StartObject(4)
        builder.PrependUOffsetTRelativeSlot(PROCESSOR, processor, 0)
        builder.PrependUOffsetTRelativeSlot(PORT, port, 0)
        builder.PrependUint16Slot(STREAM, self.slot, 0)
        builder.PrependUint8Slot(SLOT, int(slot) % 2**8, 0)
        source = builder.EndObject()
        builder.StartObject(4)
        builder.PrependUOffsetTRelativeSlot(VERSION, version, 0)
        builder.PrependUint32Slot(PACKET, number % 2**32, 0)
        builder.PrependUOffsetTRelativeSlot(SOURCE, source, 0)
        builder.PrependUOffsetTRelativeSlot(DATA, payload, 0)
        builder.Finish(builder.EndObject())
        return bytes(builder.Output())


def next_item(data: Any, first: int) -> tuple[Item, int]:
    """The packet that begins here, and where it ends."""
    try:
        return _read(data, first)
    except (struct.error, ArithmeticError, LookupError, RecursionError, TypeError, ValueError):
        raise SpikematchError("it is not a serializer's FlatBuffer") from None


def _read(data: Any, first: int) -> tuple[Item, int]:
    root = table.Table(data, table.Table(data, first).Indirect(first))
    source = table.Table(data, root.Indirect(root.Pos + root.Offset(_entry(SOURCE))))
    in_v2 = bool(root.Offset(_entry(DATA_IN_V2)))
    payload = _span(root, DATA_IN_V2 if in_v2 else DATA)
    strings = [_span(root, VERSION), _span(source, PROCESSOR), _span(source, PORT)]
    strings += [_span(root, DATA)] if in_v2 else []
    # A buffer does not say its size. It ends with a string and its NUL, or with the payload.
    end = max(payload.stop, *(string.stop + 1 for string in strings))
    end += (first - end) % 4
    if not first < payload.start < end <= len(data):
        raise ValueError
    item = flexbuffers.GetRoot(bytes(data[payload])).AsMap.Value
    item["stream"] = source.GetSlot(_entry(STREAM), 0, number_types.Uint16Flags)
    item["packet"] = root.GetSlot(_entry(PACKET), 0, number_types.Uint32Flags)
    if "nsamples" in item and "data" in item:
        item["signal"] = item.pop("data")
    if "mua" in item and "bin size" in item and "timestamps" not in item:
        item |= {"MUA": item.pop("mua"), "bin_size": item.pop("bin size")}
    return item, end


def _entry(field: int) -> int:
    """Its place in the vtable."""
    return 4 + 2 * field


def _span(holder: Any, field: int) -> slice:
    if not (offset := holder.Offset(_entry(field))):
        return slice(0, 0)
    return slice(holder.Vector(offset), holder.Vector(offset) + holder.VectorLen(offset))
