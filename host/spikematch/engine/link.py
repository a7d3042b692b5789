"""The host's end of the firmware's serial link: see csrc/core/link.h."""

import os
import random
import select
import struct
import time
import zlib
from typing import Any

from spikematch.engine.native import ffi, lib
from spikematch.errors import SpikematchError

HEAD, WORD = struct.Struct("<II"), struct.Struct("<I")
FLAG, ESCAPE = bytes([lib.SM_LINK_FLAG]), bytes([lib.SM_LINK_ESCAPE])
ESCAPED = {each: ESCAPE + bytes([each[0] ^ lib.SM_LINK_FLIP]) for each in (ESCAPE, FLAG)}
ANSWER_S, ATTEMPTS = 0.5, 12
LONGEST_FRAME = 2 * (lib.SM_LINK_BODY_BYTES + HEAD.size + WORD.size)
REFUSALS = {
    lib.SM_LINK_MALFORMED: "the firmware does not understand us; build it from this version",
    lib.SM_LINK_OUT_OF_TURN: "the firmware has been reset, or another host has it; start again",
    lib.SM_LINK_BROKEN_UPLOAD: "the upload arrived broken, and the old units stay; send it again",
}


def to_frame(content: bytes) -> bytes:
    content += WORD.pack(zlib.crc32(content))
    for special, escaped in ESCAPED.items():
        content = content.replace(special, escaped)
    return FLAG + content + FLAG


def from_frame(between_flags: bytes) -> bytes | None:
    for special, escaped in reversed(ESCAPED.items()):
        between_flags = between_flags.replace(escaped, special)
    content, crc = between_flags[: -WORD.size], between_flags[-WORD.size :]
    return content if len(content) >= HEAD.size and crc == WORD.pack(zlib.crc32(content)) else None


def pack(kind: str, fields: Any) -> bytes:
    return bytes(ffi.buffer(ffi.new(f"struct {kind} *", fields)))


def unpack(kind: str, data: bytes) -> Any:
    """As an array."""
    count, extra = divmod(len(data), ffi.sizeof(f"struct {kind}"))
    if extra:
        raise SpikematchError(REFUSALS[lib.SM_LINK_MALFORMED])
    items = ffi.new(f"struct {kind}[]", count)
    ffi.memmove(items, data, len(data))
    return items


class Link:
    def __init__(self, fd: int, name: str) -> None:
        self._fd, self._name, self._unread = fd, name, b""
        self._sequence = random.SystemRandom().getrandbits(31)

    def ask(self, request: str, body: bytes = b"") -> bytes:
        """A request that goes unanswered is sent again. It is carried out once at most."""
        self._sequence = self._sequence % (2**32 - 1) + 1
        frame = to_frame(
            HEAD.pack(self._sequence, getattr(lib, f"SM_LINK_{request.upper()}")) + body
        )
        try:
            for _ in range(ATTEMPTS):
                if (answer := self._exchange(frame, time.monotonic() + ANSWER_S)) is not None:
                    return answer
        except OSError as error:
            raise SpikematchError(
                f"{self._name} has failed: {error.strerror}; check its cable"
            ) from None
        raise SpikematchError(
            f"no firmware answers on {self._name}; check the cable, the baud rate and that it runs"
        )

    def stage(self, data: bytes) -> None:
        size = lib.SM_LINK_BODY_BYTES - WORD.size
        for offset in range(0, len(data), size):
            self.ask("stage", WORD.pack(offset) + data[offset : offset + size])

    def _exchange(self, unsent: bytes, until_s: float) -> bytes | None:
        while (left_s := until_s - time.monotonic()) > 0:
            readable, writable, _ = select.select([self._fd], [self._fd] * bool(unsent), [], left_s)
            if writable:
                unsent = unsent[os.write(self._fd, unsent) :]
            if readable:
                *frames, rest = (self._unread + os.read(self._fd, 1 << 16)).split(FLAG)
                self._unread = rest[:LONGEST_FRAME]
                for content in filter(None, map(from_frame, frames)):
                    sequence, result = HEAD.unpack_from(content)
                    if sequence == self._sequence and result != lib.SM_LINK_DONE:
                        raise SpikematchError(REFUSALS.get(result, REFUSALS[lib.SM_LINK_MALFORMED]))
                    if sequence == self._sequence:
                        return content[HEAD.size :]
        return None
