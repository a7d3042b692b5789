"""Find out what arrives: at the port, at the run that has the port, or only at the card."""

import struct
import time
from collections import Counter
from dataclasses import dataclass
from ipaddress import IPv4Address

import numpy as np
from numpy.typing import NDArray

from spikematch import control
from spikematch.config.quantities import format_address
from spikematch.doctor.linux import Machine
from spikematch.home import home_path
from spikematch.neuralynx.packets import (
    BOARD_CHANNELS,
    MAX_CHANNELS,
    packet_bytes,
    packet_timestamps,
)
from spikematch.neuralynx.scan import OPENING_BYTES, Damage, PacketFormat, sift

LAYOUTS = {
    layout.opening: layout
    for channels in range(BOARD_CHANNELS, MAX_CHANNELS + 1, BOARD_CHANNELS)
    for layout in (PacketFormat(channels), PacketFormat(channels, old_byte_order=True))
}
PAUSE_US = 1_000_000  # as in csrc/core/stream.c, a longer step is no loss
ETHERNET_BYTES, IP_BYTES, UDP_BYTES = 14, 20, 8
UDP, FRAGMENT_OFFSET = 17, 0x1FFF


@dataclass(frozen=True)
class Heard:
    """What came to the port while we listened."""

    packets: int = 0
    sender: str = ""
    channels: int | None = None
    rate_hz: float | None = None
    lost: int = 0
    invalid: int = 0
    foreign: int = 0
    by_run: bool = False


@dataclass(frozen=True)
class Frame:
    """How the amplifier addresses its packets."""

    sender: str
    mac: str
    host: str
    port: int
    channels: int


def listen(machine: Machine, address: tuple[str, int], seconds: float) -> Heard:
    received, overflowed = machine.datagrams(address, seconds)
    streams = Counter(
        (sender, layout)
        for data, sender in received
        if (layout := LAYOUTS.get(data[:OPENING_BYTES]))
    )
    if not streams:
        return Heard(invalid=len(received))
    (sender, layout), _ = streams.most_common(1)[0]
    own = [data for data, source in received if source == sender]
    whole = b"".join(data for data in own if len(data) == packet_bytes(layout.channels))
    packets = sift(np.frombuffer(whole, np.uint8), layout, True, Damage())[0] if whole else None
    if packets is None or not len(packets):
        return Heard(invalid=len(received))
    rate_hz, missing = _rate_and_missing(packet_timestamps(layout.reorder(packets)))
    return Heard(
        packets=len(packets),
        sender=format_address(sender),
        channels=layout.channels,
        rate_hz=rate_hz,
        lost=max(missing - overflowed, 0),  # our own slowness is not the stream's fault
        invalid=len(own) - len(packets),
        foreign=len(received) - len(own),
    )


def ask_run(address: tuple[str, int], seconds: float) -> Heard | None:
    """None unless this home's run is what has the address."""
    if not (home_path() / "control").exists():  # asking would make it
        return None
    try:
        before = control.status()
        host, port = before["granted"]["listen"]
        if port != address[1] or not (host == address[0] or "0.0.0.0" in (host, address[0])):
            return None
        time.sleep(seconds)
        after = control.status()
    except control.NoEngineError:
        return None
    counts = {
        key: max(after[key] - before[key], 0) for key in ("packets", "lost", "invalid", "foreign")
    }
    if not counts["packets"]:
        return Heard(invalid=counts["invalid"], by_run=True)
    return Heard(
        sender=after["sender"],
        channels=after["channels"],
        rate_hz=after["rate_hz"],
        by_run=True,
        **counts,
    )


def watch(machine: Machine, card: str, seconds: float) -> Frame | None:
    """The commonest of the amplifier's frames at the card, whoever they are for."""
    frames = Counter(filter(None, map(_parse_frame, machine.frames(card, seconds))))
    return frames.most_common(1)[0][0] if frames else None


def _rate_and_missing(timestamps_us: NDArray[np.int64]) -> tuple[float | None, int]:
    steps = np.diff(np.unique(timestamps_us))
    steps = steps[steps <= PAUSE_US]
    if not len(steps):
        return None, 0
    # Single steps give the period roughly; all of them together then give it closely.
    periods = np.rint(steps / steps[steps < 1.5 * steps.min()].mean())
    return float(1e6 * periods.sum() / steps.sum()), int(periods.sum()) - len(steps)


def _parse_frame(frame: bytes) -> Frame | None:
    ip = frame[ETHERNET_BYTES:]
    if len(ip) < IP_BYTES:
        return None
    first, fragment, protocol, source, target = struct.unpack_from("!B5xHxB2x4s4s", ip)
    udp = ip[4 * (first & 0xF) :]
    layout = LAYOUTS.get(udp[UDP_BYTES:][:OPENING_BYTES])
    if protocol != UDP or fragment & FRAGMENT_OFFSET or not layout:
        return None
    sender, host = str(IPv4Address(source)), str(IPv4Address(target))
    return Frame(sender, frame[:6].hex(":"), host, int.from_bytes(udp[2:4], "big"), layout.channels)
