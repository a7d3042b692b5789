"""What the three encodings share."""

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spikematch.graph.encodings.fields import STAMPS, named_columns
from spikematch.graph.streams import EVENT, MUA, SPIKE, VECTOR, Stream
from spikematch.graph.tasks import Packets

Item = dict[str, Any]
"""One packet in plain Python, under the keys that it has in YAML. Tables are flat lists."""


class Encoded(NamedTuple):
    data: bytes
    ends: NDArray[Any]
    """Where each message ends in the data."""

    @classmethod
    def joining(cls, messages: Sequence[bytes]) -> "Encoded":
        return cls(b"".join(messages), np.fromiter(accumulate(map(len, messages)), np.int64))

    def messages(self) -> Iterator[bytes]:
        spans = pairwise([0, *self.ends.tolist()])
        return (self.data[first:end] for first, end in spans if end > first)


class Encoder:
    """For one of a serializer's slots. `texts` is the graph's table of events."""

    def __init__(self, stream: Stream, slot: int, format: str, texts: Sequence[str]) -> None:
        self.stream, self.slot, self.format, self.texts = stream, slot, format, texts

    def encode(self, packets: Packets, numbers: NDArray[Any]) -> Encoded:
        raise NotImplementedError

    def values(self, packets: Packets) -> NDArray[Any]:
        if not self.stream.whole:
            return packets["values"]
        with np.errstate(invalid="ignore"):
            return packets["values"].astype(np.int64).astype(np.uint32)

    def items(self, packets: Packets) -> Iterator[tuple[Item, Item]]:
        """Each packet's stamps, and its payload."""
        stamps = zip(*(packets[name].tolist() for name in STAMPS), strict=True)
        parts = packets["rows"].tolist(), packets["text"].tolist(), packets["timestamps"]
        for own, rows, text, times, values in zip(
            stamps, *parts, self.values(packets), strict=True
        ):
            payload = self._payload(text, times[:rows].tolist(), values[:rows])
            yield dict(zip(STAMPS, own, strict=True)), payload

    def _payload(self, text: int, times: list[int], values: NDArray[Any]) -> Item:
        kind, flat = self.stream.type, values.ravel().tolist()
        if kind == EVENT:
            return {"event": self.texts[text]}
        if kind == MUA:
            rate_hz, spikes, bin_ms = (*flat, 0, 0, 0)[:3]
            return {"MUA": rate_hz, "n_spikes": spikes, "bin_size": bin_ms}
        if kind == VECTOR:
            return {"data": flat}
        if kind == SPIKE:
            counts = {"n_channels": self.stream.columns, "n_detected_spikes": len(times)}
            spikes = {"TS_detected_spikes": times, "spike_amplitudes": flat}
            return counts | spikes if times else counts
        if names := named_columns(self.stream):
            return {"timestamps": times, **dict(zip(names, values.T.tolist(), strict=True))}
        return {"timestamps": times, "signal": flat}
