"""The shape of a spike file's records. Headers go stale, so the records have the last word."""

from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from spikematch.errors import SpikematchError
from spikematch.neuralynx.header import HEADER_BYTES, Header, read_header

RecordType: TypeAlias = "np.dtype[np.void]"  # quoted for NumPy 1.21

WIRES_BY_SUFFIX = {".nse": 1, ".nst": 2, ".ntt": 4}
KINDS = {
    **dict.fromkeys([*WIRES_BY_SUFFIX, "spike"], "spikes"),
    **dict.fromkeys([".ncs", "csc", "ncs"], "continuous"),
    **dict.fromkeys([".nev", "event"], "events"),
    **dict.fromkeys([".nvt", "video"], "video"),
    **dict.fromkeys([".nrd", "raw", "rawdata", "rawdatafile", "nrd"], "raw"),
}
CONTENTS = {
    "spikes": "spikes",
    "continuous": "continuous signal",
    "events": "events",
    "video": "video tracking",
    "raw": "a raw recording",
}
LATEST_US = 2**53
LEAD_BYTES = 48
LENGTHS = range(32, 513)
PROBED_RECORDS = 256


def stated_kind(path: Path, header: Header) -> str | None:
    return KINDS.get(header.get("FileType", "").lower()) or KINDS.get(path.suffix.lower())


def kind_of(path: str | Path) -> str | None:
    """One of CONTENTS, by the header or else the name. None for what is not a Neuralynx file."""
    path = Path(path)
    if path.suffix.lower() not in KINDS and path.stat().st_size < HEADER_BYTES:
        return None
    return stated_kind(path, read_header(path))


def require_kind(path: Path, header: Header, kind: str, remedy: str) -> None:
    if (found := stated_kind(path, header) or kind) != kind:
        raise SpikematchError(
            f"{path} holds {CONTENTS[found]}, not {CONTENTS[kind]}; give {remedy}"
        )


def record_type(wires: int, length: int) -> RecordType:
    lead = [("time", "<u8"), ("entity", "<u4"), ("cell", "<u4"), ("features", "<i4", (8,))]
    return np.dtype([*lead, ("samples", "<i2", (length, wires))])


def candidate_types(path: Path, header: Header) -> list[RecordType]:
    """What the header and the name allow, the likeliest first."""
    stated = header.positive("NumADChannels") or len(header.numbers("ADChannel"))
    known = [stated, WIRES_BY_SUFFIX.get(path.suffix.lower())]
    wire_counts = [int(wires) for wires in known if wires and wires in WIRES_BY_SUFFIX.values()]
    sample_bytes = (header.positive("RecordSize") or 0) - LEAD_BYTES
    shapes = [(wires, header.positive("WaveformLength") or 0) for wires in wire_counts]
    shapes += [(wires, sample_bytes / 2 / wires) for wires in wire_counts]
    shapes += [(wires, length) for length in (32, 64) for wires in wire_counts]
    shapes += [(wires, 32) for wires in WIRES_BY_SUFFIX.values()]
    return [record_type(wires, int(length)) for wires, length in shapes if length in LENGTHS]


def plausibility(data: bytes, record: RecordType) -> float:
    """From 0 to 1. Read at the wrong size, samples land in the time and the cell number."""
    records: NDArray[Any] = np.frombuffer(
        data, record, min(len(data) // record.itemsize, PROBED_RECORDS)
    )
    if not len(records):
        return 0.01  # nothing speaks for or against it
    times: NDArray[Any] = records["time"]
    sane = (times < LATEST_US) & (records["cell"] < 2**16)
    if sane.mean() < 0.9:
        return 0
    return float(np.mean(sane & np.append(True, times[1:] >= times[:-1])))


def find_record_type(path: Path, header: Header) -> RecordType:
    require_kind(path, header, "spikes", "an NSE, NST or NTT file")
    if path.suffix.lower() not in WIRES_BY_SUFFIX and not header:
        raise SpikematchError(
            f"{path} has no Neuralynx header and no known extension; "
            "give an NSE, NST, NTT, NRD, NCS or NEV file"
        )
    candidates = candidate_types(path, header)
    with path.open("rb") as file:
        file.seek(header.size_bytes)
        data = file.read(PROBED_RECORDS * max(record.itemsize for record in candidates))
    if header and len(data) < candidates[0].itemsize:
        return candidates[0]
    scores = [plausibility(data, record) for record in candidates]
    if max(scores) < 0.1:
        raise SpikematchError(
            f"{path} does not hold Neuralynx spike records; "
            "check that it is an NSE, NST or NTT file and was copied whole, in binary mode"
        )
    # Sorters may write cell after cell, so a few steps back in time do not outvote the header.
    return next(r for r, score in zip(candidates, scores, strict=True) if score > 0.9 * max(scores))
