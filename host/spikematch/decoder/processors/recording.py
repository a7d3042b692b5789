"""The decoder's streams, into tables on the disk."""

import json
import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from spikematch.decoder.decoder import OUTCOMES
from spikematch.decoder.processors.ripples import CROSSING
from spikematch.decoder.records import RECORDS_FILE, Table, create_records
from spikematch.decoder.streams import (
    DECODED,
    DECODED_FIELDS,
    OCCUPANCY,
    POSITION,
    SCORED,
    SCORED_FIELDS,
    Decoding,
)
from spikematch.errors import SpikematchError
from spikematch.graph.processor import Context, Inputs
from spikematch.graph.streams import ANY, EVENT, DataType, Port, Stream
from spikematch.graph.tasks import Packets, PythonProcessor

TIME = ("timestamp_us", "i8")
OWN_TABLES = "spikes", "likelihoods", "posteriors", "occupancy", "position", "events", "timings"
OUTCOME_NAMES = np.array(["scored" if each == "waiting" else each for each in OUTCOMES], "S")
WRITE_S, WRITE_BYTES = 0.25, 1 << 20
DETAILS = {
    CROSSING.name: "ripples",
    "envelope": "envelopes",
    "representation": "representations",
    "facing": "head_directions",
}


def _numbered(name: str, count: int) -> list[str]:
    return [f"{name}_{number}" for number in range(count)]


def _text_type(texts: Any) -> str:
    return f"S{max([1, *(len(each.encode()) for each in texts)])}"


def _maker(stream: Stream) -> str:
    return stream.name.partition(".")[0]


def _table_of(kind: DataType) -> str:
    return DETAILS.get(kind.name, re.sub(r"\W", "_", kind.name))


class DecoderRecorder(PythonProcessor):
    """Write all that the decoder and its rules see and find, as tables in `records.h5`."""

    inputs = (
        Port("decoded", DECODED),
        Port("scored", SCORED, 0),
        Port("occupancy", OCCUPANCY, 0),
        Port("position", POSITION, 0),
        Port("events", EVENT, 0, 256),
        Port("details", ANY, 0, 256),
    )
    nap_s = 0.02

    def describe(self, inputs: Inputs) -> Mapping[str, Stream]:
        self._about: Decoding = inputs["decoded"][0].about
        if any(each.about is not self._about for each in inputs["scored"] + inputs["occupancy"]):
            raise SpikematchError("it records one decoder; give each its own")
        for stream in inputs["details"]:
            if not stream.type.fields or _table_of(stream.type) in OWN_TABLES:
                raise SpikematchError(f"{stream.name} is not the details of a rule")
        self._inputs = inputs
        return {}

    def start(self, context: Context) -> None:
        about, path = self._about, context.folder / RECORDS_FILE
        if path.exists():
            raise SpikematchError(f"{path} is never overwritten; choose another --out")
        described = {name: getattr(about, name) for name in ("groups", "states", "bin_us")}
        self._file = create_records(path, described | {"arms": dict(about.track.arms)})
        self._file["distances_cm"] = about.track.distances_cm
        self._ids = np.array([*about.groups, -1])
        self._tables = {name: Table(self._file, name, own) for name, own in self._columns().items()}
        self._dropped: dict[str, int] | None = None
        self._write()

    def process(self, port: str, slot: int, packets: Packets) -> None:
        stream, (times_us, values) = self._inputs[port][slot], self.join_rows(packets)
        if port == "decoded":
            self._add_bins(times_us, values)
        elif port == "scored":
            self._add_spikes(times_us, values)
        elif port == "occupancy":
            self._tables[port].add(times_us, values[:, 0], values[:, 1:])
        elif port == "position":
            self._tables[port].add(times_us, *values.T)
        elif port == "events":
            texts = [each.encode() for each in self.texts(packets)]
            self._tables[port].add(packets["hardware_ts"], texts, _maker(stream).encode())
        else:
            self._tables[_table_of(stream.type)].add(times_us, _maker(stream).encode(), values)
        if sum(each.waiting_bytes for each in self._tables.values()) > WRITE_BYTES:
            self._write()

    def produce(self) -> float:
        self._write()
        return WRITE_S

    def stop(self) -> None:
        with self._file:
            self._write()
            os.fsync(self._file.id.get_vfd_handle())

    def _columns(self) -> dict[str, list[tuple[Any, str]]]:
        about, events, details = self._about, self._inputs["events"], self._inputs["details"]
        bins = _numbered("bin", about.track.bins)
        edges = [TIME, ("left_us", "i8"), ("right_us", "i8"), ("spikes", "i4")]
        animal = [("position_bin", "i2"), ("speed", "f4")]
        times = [("wait_us", "f4"), ("work_us", "f4")]
        rule = ("rule", _text_type(map(_maker, events + details)))
        tables: dict[str, list[tuple[Any, str]]] = {
            "spikes": [
                *(TIME, ("group", "i4"), ("outcome", OUTCOME_NAMES.dtype.str), *animal),
                *(("stored", "u1"), ("credible_bins", "i2"), *times),
                *((_numbered("mark", about.dimensions), "f4"), (bins, "f4")),
            ],
            "likelihoods": [*edges, ("credible_bins", "i2"), (bins, "f4")],
            "posteriors": [
                *(*edges, *animal, ("task_state", "i2"), ("peak_bin", "i2")),
                *(("credible_bins", "i2"), ([f"state_{each}" for each in about.states], "f4")),
                (bins, "f4"),
            ],
            "occupancy": [TIME, ("training", "u1"), (bins, "f4")],
            "position": [
                TIME,
                *((name, "i2" if name in ("segment", "bin") else "f8") for name in POSITION.fields),
            ],
            "events": [TIME, ("event", _text_type(t for s in events for t in s.events)), rule],
            "timings": [TIME, *times],
        }
        for kind in CROSSING, *(each.type for each in details):
            tables[_table_of(kind)] = [TIME, rule, (kind.fields, "f8")]
        return tables

    def _add_bins(self, times_us: Any, values: Any) -> None:
        about, own = self._about, dict(zip(DECODED_FIELDS, values.T, strict=False))
        edges = times_us, own["left_us"], own["right_us"], own["spikes"]
        posterior = values[:, about.posterior]
        self._tables["likelihoods"].add(
            *edges, own["likelihood_credible"], values[:, about.likelihood]
        )
        self._tables["posteriors"].add(
            *(*edges, own["bin"], own["speed"], own["task_state"], posterior.argmax(axis=1)),
            *(own["posterior_credible"], values[:, about.state_probabilities], posterior),
        )
        self._tables["timings"].add(times_us, own["wait_us"], own["work_us"])

    def _add_spikes(self, times_us: Any, values: Any) -> None:
        first = len(SCORED_FIELDS)
        group, outcome, *others = values[:, :first].T
        self._tables["spikes"].add(
            *(times_us, self._ids[group.astype(int)], OUTCOME_NAMES[outcome.astype(int)], *others),
            *np.split(values[:, first:], [self._about.dimensions], axis=1),
        )

    def _write(self) -> None:
        for table in self._tables.values():
            table.write()
        dropped = {
            self.stream(*place).name: pipe.dropped
            for place, pipe in self.runner.inputs.items()
            if pipe.dropped
        }
        if dropped != self._dropped:
            self._dropped, self._file.attrs["dropped"] = dropped, np.bytes_(json.dumps(dropped))
        self._file.flush()
