"""Sends datagrams at set times from C, so that Python's pauses do not reach the wire."""

import ipaddress
import os
import socket
import threading
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from spikematch.config.quantities import format_address
from spikematch.engine import multicast
from spikematch.engine.native import ffi, lib
from spikematch.errors import SpikematchError

POLL_S = 0.005

# Called with packets that have gone, and their send times on CLOCK_REALTIME. Both are borrowed.
OnSent = Callable[[NDArray[np.uint32], NDArray[np.int64]], None]


def resolve(address: tuple[str, int]) -> int:
    if not 0 < address[1] < 2**16:
        raise SpikematchError(f"cannot send to port {address[1]}; choose one from 1 to 65535")
    try:
        return int(
            ipaddress.IPv4Address(socket.gethostbyname(multicast.without_interface(address[0])))
        )
    except (OSError, UnicodeError) as error:
        raise SpikematchError(f"cannot find the host {address[0]!r}; check its name") from error


class Player:
    """A ring of `slots` packets. Playing starts when it is first full, or at `drain`."""

    def __init__(
        self,
        address: tuple[str, int],
        words: int,
        slots: int,
        least_gap_ns: int,
        *,
        spin: bool,
        cpu: int | None,
        stop: threading.Event,
        on_sent: OnSent,
    ) -> None:
        host = resolve(address)
        if cpu is not None and not 0 <= cpu < (os.cpu_count() or 1):
            raise SpikematchError(f"there is no CPU {cpu}; choose one below {os.cpu_count()}")
        self._address, self._cpu, self._stop, self._on_sent = address, cpu, stop, on_sent
        self._packets = np.zeros((slots, words), np.uint32)
        self._due_ns, self._sent_ns = np.zeros((2, slots), np.int64)
        self._queued = self._reported = 0
        self._failure: str | None = None
        self._thread = threading.Thread(target=self._run, name="player", daemon=True)
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        try:
            multicast.aim(self._socket, address[0])
        except BaseException:
            self._socket.close()
            raise
        fields = {
            "socket": self._socket.fileno(),
            "address": host,
            "port": address[1],
            "spin": spin,
            "least_gap_ns": least_gap_ns,
            "packet_bytes": 4 * words,
            "slots": slots,
            "packets": ffi.cast("uint32_t *", self._packets.ctypes.data),
            "due_ns": ffi.cast("int64_t *", self._due_ns.ctypes.data),
            "sent_ns": ffi.cast("int64_t *", self._sent_ns.ctypes.data),
        }
        self._native = ffi.new("struct sm_player *", fields)

    @property
    def worst_lateness_ns(self) -> int:
        return int(lib.sm_player_worst_lateness_ns(self._native))

    def queue(self, packets: NDArray[np.uint32], due_ns: NDArray[np.int64]) -> None:
        """Wait for room, and queue the packets. `due_ns` counts from the start of playing."""
        slots = len(self._packets)
        while len(packets) and not self._stop.is_set():
            first = self._queued % slots
            count = min(len(packets), slots - first, slots - self._queued + self._reported)
            self._packets[first : first + count] = packets[:count]
            self._due_ns[first : first + count] = due_ns[:count]
            lib.sm_player_queue(self._native, count)
            self._queued += count
            packets, due_ns = packets[count:], due_ns[count:]
            if not count:
                self._let_play()

    def drain(self) -> None:
        while self._reported < self._queued and not self._stop.is_set():
            self._let_play()

    def close(self) -> None:
        lib.sm_player_stop(self._native)
        if self._thread.ident is not None:
            self._thread.join()
        self._socket.close()
        self._report()

    def _let_play(self) -> None:
        if self._thread.ident is None:
            self._thread.start()
        self._stop.wait(POLL_S)
        self._report()
        if self._failure:
            raise SpikematchError(self._failure)

    def _report(self) -> None:
        sent = lib.sm_player_sent(self._native)
        while self._reported < sent:
            first = self._reported % len(self._packets)
            rows = slice(first, min(first + sent - self._reported, len(self._packets)))
            self._reported += rows.stop - first
            self._on_sent(self._packets[rows], self._sent_ns[rows])

    def _run(self) -> None:
        try:
            if self._cpu is not None:
                os.sched_setaffinity(0, {self._cpu})
        except OSError:
            self._failure = f"this process may not use CPU {self._cpu}; choose another"
            return
        if error := lib.sm_player_run(self._native):
            self._failure = (
                f"cannot send to {format_address(self._address)}: {os.strerror(error)}; "
                "check the address and the network"
            )
