"""SpikeBit's clients. They send messages of words × bins with no header, and get no reply."""

import ipaddress
import socket
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

import numpy as np

from spikematch.config.quantities import format_address
from spikematch.engine.bits import Words
from spikematch.errors import SpikematchError
from spikematch.store.aligner import Aligner
from spikematch.store.intake import Intake
from spikematch.store.protocol import LARGEST_MESSAGE_BYTES, MAGIC, Address, Kind, Link, frame_bins
from spikematch.store.roster import MAX_SYSTEMS, System
from spikematch.store.server import StoreServer, bind
from spikematch.store.writer import NO_ORIGIN

SPIKEBIT_PORT, SESSION = 29170, 1
BATCH_BYTES, TILE_WORDS = 1 << 20, 1024
TIMEOUT_S = 5.0
"""For the connection before to be read to its end."""


def spikebit_system(number: int, words: int) -> System:
    """It is named as its group is in SpikeBit's files."""
    return System(f"session{number}", words)


def receive_spikebit(
    server: StoreServer,
    address: Address,
    words: int,
    bins: int,
    *,
    systems: Sequence[int] = range(1),
    time_major: bool = False,
    allow: Sequence[str] = (),
) -> list[Address]:
    """Until the running server ends, system i may send to the port + i, or with 0 to a free one.

    The protocol has no key, so any address but loopback needs the hosts or networks to `allow`.
    """
    if not (words > 0 and bins > 0 and 4 * words * bins <= LARGEST_MESSAGE_BYTES):
        raise SpikematchError(
            f"a message has from 1 word to {LARGEST_MESSAGE_BYTES >> 30} GiB; "
            "give the client's --nch as --words, and its --bufsz as --bins"
        )
    if len(systems) > MAX_SYSTEMS:
        raise SpikematchError(f"a store takes {MAX_SYSTEMS} systems")
    (host, port), allowed = address, [_network(each) for each in allow]
    if not (allowed or is_loopback(host)):
        raise SpikematchError(
            f"SpikeBit's protocol has no key, so anyone who can reach {host} could write spikes; "
            "on a network that you trust, name each client with --allow"
        )

    def serve(door: _Door, system: System, connection: socket.socket) -> None:
        who, bins_taken, ending = system.name, 0, "has gone"
        try:
            peer = connection.getpeername()
            who += f" at {format_address(peer)}"
            if allowed and not any(ipaddress.ip_address(peer[0]) in each for each in allowed):
                raise SpikematchError("--allow does not name it")
            door.wait_for_turn(connection)
            with server.aligner.joining(system, SESSION) as intake:
                server.log(f"{who} has come")
                _refuse_our_own(Link(connection), server.address)
                for messages in _messages(connection, words, bins):
                    by_bin = (
                        messages.reshape(-1, bins, words) if time_major else messages.swapaxes(1, 2)
                    )
                    _take(server.aligner, intake, by_bin)
                    bins_taken += len(messages) * bins
        except EOFError as error:
            ending = f"has gone, and {error}"
        except (SpikematchError, OSError) as error:
            ending = f"is sent away: {getattr(error, 'strerror', None) or error}"
        server.aligner.settle_up()
        server.log(f"{who}, after {bins_taken:,} bins, {ending}")

    wanted = [spikebit_system(number, words) for number in systems]
    with ExitStack() as stack:
        doors = [
            stack.enter_context(_Door(bind((host, port and port + number), keyed=True)))
            for number in systems
        ]
        for system in wanted:
            _reserve(server, system)
        stack.pop_all()
    for door, system in zip(doors, wanted, strict=True):
        server.accept(door, partial(serve, door, system))
    return [door.getsockname() for door in doors]


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(socket.gethostbyname(host or "0.0.0.0")).is_loopback
    except (OSError, UnicodeError):
        raise SpikematchError(f"{host[:100]!r} is no address; give one like 127.0.0.1") from None


def _network(typed: str) -> ipaddress.IPv4Network:
    try:
        return ipaddress.IPv4Network(typed.strip(), strict=False)
    except ValueError:
        raise SpikematchError(
            f"cannot allow {typed[:100]!r}; write it like 192.168.3.7 or 192.168.3.0/24"
        ) from None


def _reserve(server: StoreServer, system: System) -> None:
    """At the start, so that the systems' words are in the order of their ports."""
    known = server.aligner.writer.systems.get(system.name, system)
    if known.words != system.words:
        raise SpikematchError(
            f"{server.path} has {known.name} with --words {known.words}; "
            "keep to that, or start a new file"
        )
    with server.aligner.joining(system, SESSION):
        pass


class _Door(socket.socket):
    """One system's port. Time is told by position alone, so connections keep their order."""

    def __init__(self, listening: socket.socket) -> None:
        super().__init__(fileno=listening.detach())
        self._line: list[socket.socket] = []

    def accept(self) -> tuple[socket.socket, Any]:
        connection, peer = super().accept()
        self._line = [*(each for each in self._line if each.fileno() >= 0), connection]
        return connection, peer

    def wait_for_turn(self, connection: socket.socket) -> None:
        until_s = time.monotonic() + TIMEOUT_S
        while next(each for each in self._line if each.fileno() >= 0) is not connection:
            if time.monotonic() > until_s:
                raise SpikematchError("another client has this port; give each system its own")
            time.sleep(0.002)

    def shutdown(self, how: int) -> None:
        """The server has ended, and nobody else holds this socket."""
        with self:
            super().shutdown(how)


def _refuse_our_own(link: Link, address: Address) -> None:
    """A listener or a sender at the wrong port would have its greeting stored as spikes."""
    if link.socket.recv(len(MAGIC), socket.MSG_PEEK) == MAGIC:
        cause = f"this port is for SpikeBit's clients; use port {address[1]}"
        with suppress(SpikematchError):  # with a key it fails, yet is ready to hear the cause
            link.greet(None, as_store=True)
            link.expect(Kind.HELLO)
        link.send(Kind.ERROR, cause.encode())
        raise SpikematchError(cause)


def _messages(connection: socket.socket, words: int, bins: int) -> Iterator[Words]:
    """All whole ones that have come, as messages × words × bins. A cut one raises EOFError."""
    size = 4 * words * bins
    room = max(1, min(BATCH_BYTES // size, frame_bins(words) // bins))
    batch, filled = np.empty((room, words, bins), "<u4"), 0
    space = batch.data.cast("B")
    with suppress(ConnectionError, TimeoutError):
        while count := connection.recv_into(space[filled:]):
            whole, filled = divmod(filled + count, size)
            if whole:
                yield batch[:whole]
                space[:filled] = space[whole * size :][:filled]
    if filled:
        raise EOFError(
            f"its last message is dropped, with {filled:,} of {size:,} bytes; "
            "if it was not cut off, check --words and --bins"
        )


def _take(aligner: Aligner, intake: Intake, messages: Words) -> None:
    """Messages × bins × words. Several are never more than a frame together."""
    writer, step = aligner.writer, frame_bins(intake.system.words)
    if writer.origin_us == NO_ORIGIN:
        with suppress(SpikematchError):  # another system may just have chosen a later one
            aligner.since_origin_us(0)
    for start in range(0, messages.shape[1], step):
        part = messages[:, start : start + step]
        first = max(intake.next_bin, writer.origin_us // writer.bin_us)
        count = part.shape[0] * part.shape[1]
        aligner.take_bins(intake, first, count, intake.sequence + 1, partial(_copy, part))


def _copy(messages: Words, rows: Words) -> None:
    """In tiles, so that what is being transposed stays in the cache."""
    target = rows.reshape(messages.shape)
    for first in range(0, rows.shape[1], TILE_WORDS):
        target[..., first : first + TILE_WORDS] = messages[..., first : first + TILE_WORDS]
