"""Save the live stream as an NRD, without ever making the run wait for the disk."""

import os
import shutil
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from spikematch.errors import SpikematchError
from spikematch.neuralynx import RawWriter, packet_counts, packet_timestamps
from spikematch.neuralynx.packets import RawPackets
from spikematch.neuralynx.raw import RATE_PACKETS, measure_rate
from spikematch.runs.worker import Worker

BACKLOG_BYTES = 24 << 20
SYNC_BYTES = 8 << 20
RESERVE_BYTES = 256 << 20
"""Left free, so that the log of stimuli outlasts the recording."""


def check_room(file: Path) -> None:
    if shutil.disk_usage(file.parent).free < RESERVE_BYTES:
        raise SpikematchError(f"the disk of {file} is full, but for under {RESERVE_BYTES >> 20} MB")


class Recorder:
    """A subscriber. The file must be new, and stays empty until packets come."""

    def __init__(self, path: Path, rate_hz: float | None, most_us: int | None = None) -> None:
        """A rate that is not given is measured. With `most_us`, it closes by itself."""
        self.path = path
        self._rate_hz, self._most_us = rate_hz, most_us
        check_room(path)
        self._files = ExitStack()
        self._descriptor = self._files.enter_context(path.open("xb")).fileno()
        self._writer: RawWriter | None = None
        self._opening: list[RawPackets] = []
        self._taken = self._written = self._lost = self._unsynced_bytes = 0
        self._error: str | None = None
        self.closed = False
        self._worker = Worker("recorder", BACKLOG_BYTES)

    def __call__(self, packets: RawPackets) -> None:
        if self.closed:
            return
        if self._rate_hz is None:
            self._opening.append(packets)
            if sum(map(len, self._opening)) >= RATE_PACKETS:
                self._pass_opening()
        else:
            self._pass(packets)

    def close(self) -> None:
        """Returns at once. The file is whole when the report says `done`, or after `join`."""
        self._pass_opening()
        self.closed = True
        self._worker.offer(self._finish)
        self._worker.close()

    def join(self) -> None:
        self._worker.join()

    def report(self) -> dict[str, Any]:
        if self._worker.error:
            raise self._worker.error
        return {
            "done": self._worker.finished,
            "file": self.path.name,
            "packets": self._written,
            "seconds": round(self._written / self._rate_hz, 3) if self._rate_hz else 0,
            "lost": self._lost,
            "error": self._error,
        }

    def _pass_opening(self) -> None:
        opening, self._opening = self._opening, []
        if opening:
            self._rate_hz = measure_rate(np.concatenate(list(map(packet_timestamps, opening))))
        for packets in opening if self._rate_hz else ():
            self._pass(packets)

    def _pass(self, packets: RawPackets) -> None:
        assert self._rate_hz
        wanted = None if self._most_us is None else round(self._most_us * self._rate_hz / 1e6)
        if wanted is not None:
            packets = packets[: wanted - self._taken]
        self._taken += len(packets)
        if not self._worker.offer(partial(self._write, packets), packets.nbytes):
            self._lost += len(packets)
        if self._taken == wanted or self._error:
            self.close()

    # The rest runs on the worker.

    def _write(self, packets: RawPackets) -> None:
        if self._error:
            return
        try:
            self._append(packets)
        except OSError as error:
            self._error = f"{self.path} cannot be written ({error.strerror})"
        except SpikematchError as error:
            self._error = str(error)

    def _append(self, packets: RawPackets) -> None:
        assert self._rate_hz
        if self._writer is None:
            writer = RawWriter(self.path, packet_counts(packets).shape[1], self._rate_hz)
            self._writer = self._files.enter_context(writer)
        self._writer.write(packets)
        self._written += len(packets)
        self._unsynced_bytes += packets.nbytes
        if self._unsynced_bytes >= SYNC_BYTES:
            # Or the kernel would hoard unwritten pages, and then hold up every writer, the log too.
            os.fdatasync(self._descriptor)
            os.posix_fadvise(self._descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
            self._unsynced_bytes = 0
            check_room(self.path)

    def _finish(self) -> None:
        try:
            with self._files:
                if self._writer:
                    self._writer.close()
                os.fdatasync(self._descriptor)
        except OSError as error:
            self._error = self._error or f"{self.path} cannot be written ({error.strerror})"
