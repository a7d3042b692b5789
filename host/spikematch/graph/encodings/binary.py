"""Packed records, a whole batch at a time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikematch.graph.encodings.encoder import Encoded, Encoder
from spikematch.graph.encodings.fields import (
    SPIKES_IN_RECORD,
    STAMPS,
    describe,
    named_columns,
    record_type,
)
from spikematch.graph.streams import EVENT, MUA, SPIKE, VECTOR, Stream
from spikematch.graph.tasks import Packets

Columns = dict[str, Any]


class BinaryEncoder(Encoder):
    def __init__(self, stream: Stream, slot: int, format: str, texts: Sequence[str]) -> None:
        super().__init__(stream, slot, format, texts)
        self._type = record_type(describe(stream, format))
        self._events = np.array([text.encode() for text in texts], "S128")
        self._is_table = stream.type not in (EVENT, MUA, VECTOR)

    def encode(self, packets: Packets, numbers: NDArray[Any]) -> Encoded:
        times, values, rows = packets["timestamps"], self.values(packets), packets["rows"]
        used = np.arange(self.stream.rows) < rows[:, None]
        if self.format == "compact" and self._is_table:
            data = self._pack(int(rows.sum()), self._table(times[used], values[used]))
            return Encoded(data, np.cumsum(rows, dtype=np.int64) * self._type.itemsize)
        if not used.all():  # the other rows hold whatever was last in the ring
            times, values = (
                np.where(used, times, np.uint64(0)),
                np.where(used[..., None], values, 0),
            )
        columns = {"packet": numbers, "n_rows": rows} | {name: packets[name] for name in STAMPS}
        if self.format in ("full", "compact"):
            columns = self._with_payload(columns, packets["text"], times, values)
        count = len(columns["packet"])
        data = self._pack(count, columns | {"stream": np.full(count, self.slot)})
        return Encoded(data, np.arange(1, count + 1) * self._type.itemsize)

    def _with_payload(self, header: Columns, texts: Any, times: Any, values: Any) -> Columns:
        if self.stream.type == EVENT:
            return header | {"event_string": self._events[texts]}
        if self.stream.type == MUA:
            return header | dict(zip(MUA.fields, values[:, 0].T, strict=False))
        if self.stream.type == VECTOR:
            return header | {"data": values}
        if self.stream.type == SPIKE:
            return self._hundreds(header, times, values)
        return header | self._table(times, values)

    def _table(self, times: NDArray[Any], values: NDArray[Any]) -> Columns:
        if self.stream.type == SPIKE:
            return {"TS_detected_spikes": times, "spike_amplitudes": values}
        named = {name: values[..., at] for at, name in enumerate(named_columns(self.stream))}
        return {"timestamps": times, "signal": values} | named

    def _hundreds(self, header: Columns, times: NDArray[Any], values: NDArray[Any]) -> Columns:
        """A record holds 100 spikes, so a packet with more takes several, under one header."""
        firsts = np.arange(0, self.stream.rows, SPIKES_IN_RECORD)
        left = header["n_rows"][:, None].astype(np.int64) - firsts
        packet, part = np.nonzero((left > 0) | (firsts == 0))
        spare = -self.stream.rows % SPIKES_IN_RECORD
        shape = len(times), len(firsts), SPIKES_IN_RECORD
        times = np.pad(times, [(0, 0), (0, spare)]).reshape(shape)
        values = np.pad(values, [(0, 0), (0, spare), (0, 0)]).reshape(*shape, self.stream.columns)
        return (
            {name: column[packet] for name, column in header.items()}
            | {"n_detected_spikes": np.minimum(left[packet, part], SPIKES_IN_RECORD)}
            | self._table(times[packet, part], values[packet, part])
        )

    def _pack(self, count: int, columns: Columns) -> bytes:
        records = np.empty(count, self._type)
        for name in self._type.names or ():
            records[name] = columns[name].reshape(records[name].shape)
        return records.tobytes()
