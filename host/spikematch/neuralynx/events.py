"""Event files (NEV): notes, and every change of a TTL port."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikematch.errors import SpikematchError
from spikematch.neuralynx.header import Header, read_header
from spikematch.neuralynx.records import LATEST_US, require_kind

MAX_EVENT_FILE_BYTES = 256 * 2**20
RECORD = np.dtype(
    {
        "names": ["time", "id", "ttl", "text"],
        "formats": ["<u8", "<i2", "<u2", "S128"],
        "offsets": [6, 14, 16, 56],
        "itemsize": 184,
    }
)
NUMBERED_PORT = re.compile(r"TTL (Input|Output) on .*?board (\d+) port (\d+)")
ONLY_PORT = re.compile(r"Parallel Input Port")
PORT_LINES = 16


@dataclass(frozen=True, eq=False)
class EventFile:
    """The events in order of time, which a file does not keep."""

    path: Path
    header: Header
    timestamps_us: NDArray[np.int64]
    ids: NDArray[np.int64]
    ttl: NDArray[np.int64]  # the port's new value
    texts: tuple[str, ...]
    ports: NDArray[np.str_]  # such as "input 0.1", for board 0 and port 1; empty for a note
    cut_bytes: int = 0

    @property
    def port_names(self) -> list[str]:
        return sorted(set(self.ports.tolist()) - {""})

    def edges(self, line: int, port: str | None = None, rising: bool = True) -> NDArray[np.int64]:
        """When a line of a port changed. A port starts low, and only one needs no name."""
        names = self.port_names
        if port is None and len(names) == 1:
            port = names[0]
        if port not in names:
            raise SpikematchError(
                f"{self.path} has TTL events on {', '.join(names)}; name one of these ports"
                if names
                else f"{self.path} has no TTL events; give another event file"
            )
        if not 0 <= line < PORT_LINES:
            raise SpikematchError(f"a port has no line {line}; choose from 0 to {PORT_LINES - 1}")
        own = self.ports == port
        steps = np.diff(self.ttl[own] >> line & 1, prepend=0)
        times_us: NDArray[np.int64] = self.timestamps_us[own][steps == (1 if rising else -1)]
        return times_us


def port_of(text: str) -> str:
    if found := NUMBERED_PORT.match(text):
        return f"{found[1].lower()} {found[2][:3]}.{found[3][:3]}"
    return "input" if ONLY_PORT.search(text) else ""


def read_events(path: str | Path) -> EventFile:
    path = Path(path)
    header = read_header(path)
    require_kind(path, header, "events", "an NEV file")
    size = path.stat().st_size
    if size > MAX_EVENT_FILE_BYTES:
        raise SpikematchError(
            f"{path} has {size / 2**20:.0f} MiB, and the limit for an event file is "
            f"{MAX_EVENT_FILE_BYTES // 2**20} MiB; export a part of the session"
        )
    count, cut_bytes = divmod(size - header.size_bytes, RECORD.itemsize)
    records: NDArray[Any] = np.fromfile(path, RECORD, count, offset=header.size_bytes)
    sound = np.flatnonzero(records["time"] < LATEST_US)
    if len(sound) < 0.9 * count:
        raise SpikematchError(
            f"{path} does not hold Neuralynx event records; "
            "check that it is an NEV file and was copied whole, in binary mode"
        )
    order = sound[np.argsort(records["time"][sound], kind="stable")]
    texts = tuple(text.partition(b"\0")[0].decode("latin-1") for text in records["text"][order])
    return EventFile(
        path,
        header,
        records["time"][order].astype(np.int64),
        records["id"][order].astype(np.int64),
        records["ttl"][order].astype(np.int64),
        texts,
        np.array([port_of(text) for text in texts], str),
        cut_bytes,
    )
