"""A sender's frames, kept until the store has them, and sent again after a reconnection."""

import select
import socket
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from spikematch.errors import SpikematchError
from spikematch.store import protocol
from spikematch.store.protocol import HEADER, Address, Kind, Link, RefusedError

RETRY_S, FRAME_OVERHEAD_BYTES = 0.25, 400


class Frame(NamedTuple):
    kind: Kind
    sequence: int
    position: int
    content: memoryview
    bins: int

    @property
    def size(self) -> int:
        return len(self.content) + FRAME_OVERHEAD_BYTES


class SendQueue:
    """`put` sends at once where it can. A thread sends the rest, and reads acknowledgements."""

    def __init__(
        self, address: Address, connect: Callable[[], tuple[Link, Any]], most_bytes: int
    ) -> None:
        self._address, self._connect, self._most_bytes = address, connect, most_bytes
        self._changed = threading.Condition()
        self._unsent: deque[Frame] = deque()
        self._unconfirmed: deque[Frame] = deque()
        self._pieces: list[memoryview] = []
        self._sequence = self._bytes = 0
        self._closed = False
        self.counts = dict.fromkeys(["sent", "acknowledged", "dropped", "reconnections"], 0)
        self.trouble: SpikematchError | None = None
        """Why it is not connected."""
        self.refused = False
        try:
            link, self.welcome = connect()
        except (OSError, RefusedError) as error:
            raise protocol.explained(address, error) from None
        self._link: Link | None = None
        self._use(link, 0)
        self._bell, self._ringer = socket.socketpair()
        self._thread = threading.Thread(target=self._work, name="store-sender", daemon=True)
        self._thread.start()

    def put(self, kind: Kind, position: int, content: Any, bins: int, *, block: bool) -> None:
        """With no room it waits if `block`, and otherwise drops this. Names always go."""
        with self._changed:
            if block:
                self._changed.wait_for(lambda: self._bytes < self._most_bytes or self._is_over)
            self.counts["sent"] += bins
            if self._is_over or (self._bytes >= self._most_bytes and kind != Kind.NAMES):
                self.counts["dropped"] += bins
                if block:
                    raise self.trouble or SpikematchError("this sender is closed")
                return
            self._sequence += 1
            frame = Frame(kind, self._sequence, position, memoryview(content).cast("B"), bins)
            self._bytes += frame.size
            was_idle = not self._pieces
            self._unsent.append(frame)
            if was_idle and self._pump():
                self._ring()

    def flush(self, timeout_s: float | None) -> bool:
        """Whether the store has all of it."""
        with self._changed:
            self._changed.wait_for(lambda: not self._bytes or self._is_over, timeout_s)
            return not self._bytes

    def close(self) -> None:
        with self._changed:
            if self._closed:
                return
            self._closed = True
            self._changed.notify_all()
        self._ring()
        self._thread.join(protocol.HANDSHAKE_S)

    @property
    def _is_over(self) -> bool:
        return self._closed or self.refused

    def _ring(self) -> None:
        with suppress(OSError):
            self._ringer.send(b"!", socket.MSG_DONTWAIT)

    def _pump(self) -> bool:
        """Returns whether the socket took less than there was."""
        while self._link and (self._pieces or self._unsent):
            if not self._pieces:
                self._unconfirmed.append(frame := self._unsent.popleft())
                header = HEADER.pack(frame.kind, len(frame.content), frame.sequence, frame.position)
                self._pieces = [memoryview(header), frame.content]
            try:
                count = self._link.socket.sendmsg(self._pieces, (), socket.MSG_DONTWAIT)
            except OSError:
                return True  # the thread finds out whether it is full or broken
            while self._pieces and count >= len(self._pieces[0]):
                count -= len(self._pieces.pop(0))
            if self._pieces:
                self._pieces[0] = self._pieces[0][count:]
                return True
        return False

    def _confirm(self, sequence: int) -> None:
        with self._changed:
            while self._unconfirmed and self._unconfirmed[0].sequence <= sequence:
                frame = self._unconfirmed.popleft()
                self._bytes -= frame.size
                self.counts["acknowledged"] += frame.bins
            self._changed.notify_all()

    def _use(self, link: Link, stored: int) -> None:
        link.socket.settimeout(None)
        # Or TCP would back off for minutes on a link that is long since mended.
        timeout_ms = 2000 * protocol.DEAD_LINK_S
        link.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, timeout_ms)
        with self._changed:
            self._confirm(stored)
            self._unsent.extendleft(reversed(self._unconfirmed))
            self._unconfirmed.clear()
            self._link, self._pieces, self.trouble = link, [], None

    def _work(self) -> None:
        with self._bell, self._ringer:
            while not self._is_over:
                try:
                    if not self._link:
                        link, welcome = self._connect()
                        self._use(link, welcome["sequence"])
                        self.counts["reconnections"] += 1
                    self._exchange()
                except (OSError, RefusedError) as error:
                    self._hang_up(error)
                    with self._changed:
                        self._changed.wait_for(lambda: self._is_over, RETRY_S)
            self._hang_up(None)

    def _exchange(self) -> None:
        link = self._link
        assert link
        with self._changed:
            waiting = self._pump()
        poller = select.poll()
        poller.register(self._bell, select.POLLIN)
        poller.register(link.socket, select.POLLIN | select.POLLOUT * waiting)
        ready = dict(poller.poll())
        if self._bell.fileno() in ready:
            self._bell.recv(4096)
        if ready.get(link.socket.fileno(), 0) & ~select.POLLOUT:
            header = link.header()
            protocol.raise_any_error(header, link.read(header.size))
            if header.kind == Kind.ACK:
                self._confirm(header.sequence)

    def _hang_up(self, error: OSError | RefusedError | None) -> None:
        with self._changed:
            # What the store said on leaving is worth more than that it has gone.
            if error and (
                not self.trouble or isinstance(error, ConnectionAbortedError | RefusedError)
            ):
                self.trouble = protocol.explained(self._address, error)
            self.refused |= isinstance(error, RefusedError)
            if self._link:
                self._link.socket.close()
            self._link = None
            self._changed.notify_all()
