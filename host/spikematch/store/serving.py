"""The store's end of one connection: a system that sends, or a listener."""

import json
import socket
import threading
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from spikematch.errors import SpikematchError
from spikematch.store import protocol
from spikematch.store.aligner import Aligner
from spikematch.store.intake import Intake
from spikematch.store.listener import HIT
from spikematch.store.protocol import HEADER, Header, Kind, Link
from spikematch.store.queries import LARGEST_PATTERN_BYTES, MAX_QUERIES, Hit, Query
from spikematch.store.roster import System
from spikematch.store.sender import WAVEFORM
from spikematch.store.writer import WAVEFORM_VALUES


class Replies:
    """Any thread may reply. A client that does not read is cut off, and never waited for."""

    def __init__(self, link: Link) -> None:
        self.link, self.lock = link, threading.RLock()

    def send(self, kind: Kind, content: bytes = b"", sequence: int = 0) -> None:
        frame = HEADER.pack(kind, len(content), sequence, 0) + content
        with self.lock, suppress(OSError):
            with suppress(BlockingIOError):
                if self.link.socket.send(frame, socket.MSG_DONTWAIT) == len(frame):
                    return
            self.link.socket.shutdown(socket.SHUT_RDWR)


def serve_sender(aligner: Aligner, replies: Replies, hello: dict[str, Any]) -> None:
    writer, link = aligner.writer, replies.link
    if hello.get("bin_us") not in (None, writer.bin_us):
        raise SpikematchError(f"its bins are {writer.bin_us} µs, not {hello['bin_us']}")
    wanted = System(hello["system"], int(hello["words"]), int(hello.get("lfp_channels", 0)))
    if not 0 < (session := int(hello["session"])) < 2**63:
        raise ValueError("session")
    if hello.get("store", writer.identity) != writer.identity:
        raise SpikematchError("it now has another file; start the sender again")
    with aligner.joining(wanted, session) as intake:
        welcome = {"bin_us": writer.bin_us, "lfp_hz": writer.lfp_hz, "store": writer.identity}
        welcome |= {"sequence": intake.sequence, "next_bin": intake.next_bin}
        link.send(Kind.WELCOME, welcome | {"names": list(intake.system.names)})
        link.socket.settimeout(None)
        intake.acknowledge = partial(replies.send, Kind.ACK, b"")
        while True:
            header = link.header()
            if header.sequence != intake.sequence + 1:
                raise SpikematchError(f"message {header.sequence} came after {intake.sequence}")
            _take(aligner, intake, link, header)


def _take(aligner: Aligner, intake: Intake, link: Link, header: Header) -> None:
    kind, size, sequence, position = header
    system = intake.system
    if kind == Kind.BINS:
        bins, rest = divmod(size, 4 * system.words)
        if rest or not 0 < bins <= protocol.frame_bins(system.words):
            raise ValueError("bins")
        aligner.take_bins(intake, position, bins, sequence, link.fill)
    elif kind == Kind.NAMES:
        aligner.take_names(intake, list(json.loads(link.read(size))), sequence)
    elif kind == Kind.LFP:
        values = np.frombuffer(link.read(size), "<f4").reshape(-1, system.lfp_channels)
        row = round(aligner.since_origin_us(position) * aligner.writer.lfp_hz / 1e6)
        intake.add_chore(lambda writer: writer.write_lfp(system, row, values), size, sequence)
    elif kind == Kind.WAVEFORM:
        bit, *shape = WAVEFORM.unpack_from(content := link.read(size))
        values = np.frombuffer(content, "<f4", offset=WAVEFORM.size).reshape(shape)
        if not (0 < values.size <= WAVEFORM_VALUES and bit < 32 * system.words):
            raise ValueError("waveform")
        bit += 32 * system.first_word
        intake.add_chore(lambda writer: writer.add_waveform(position, bit, values), size, sequence)
    else:
        raise ValueError("kind")


def serve_listener(aligner: Aligner, replies: Replies, hello: dict[str, Any]) -> None:
    link, told = replies.link, 0
    if len(hello["queries"]) > MAX_QUERIES:
        raise SpikematchError(f"a listener may have {MAX_QUERIES} queries")

    def tell(place: int, hit: Hit) -> None:
        nonlocal told
        with replies.lock:
            if welcomed:
                told += 1
                body = HIT.pack(told, place, hit.time_us, hit.value)
                replies.send(Kind.HIT, body + link.seal(body))
        aligner.hits.append(hit)

    def stand(kind: Kind = Kind.STANDING) -> None:
        with replies.lock:
            waiting = {each.query.name: each.waiting_for for each in watches if each.waiting_for}
            if welcomed:
                replies.send(kind, json.dumps(waiting).encode())

    watches, welcomed = [], False
    for place, fields in enumerate(hello["queries"]):
        if isinstance(fields.get("pattern"), dict):
            content = link.expect(Kind.PATTERN, LARGEST_PATTERN_BYTES)
            fields["pattern"] = np.frombuffer(content, "<u4").reshape(fields["pattern"]["shape"])
        watches.append(aligner.new_watch(Query(**fields), partial(tell, place)))
    link.socket.settimeout(None)
    with aligner.watching(watches, stand):
        with replies.lock:
            welcomed = True
            stand(Kind.WELCOME)
        link.socket.recv(1)
