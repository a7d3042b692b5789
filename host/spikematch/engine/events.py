"""What an engine reports. Every `timestamp_us` is on the amplifier's clock."""

from dataclasses import dataclass
from typing import NamedTuple


class Match(NamedTuple):
    timestamp_us: int
    """Of the deciding packet."""
    unit: str
    peak_us: int
    score: int


class Pulse(NamedTuple):
    timestamp_us: int
    """Of the packet that triggered it."""
    unit: str
    """If the host asked for it, a query's name or nothing."""
    line: int
    edge_us: int
    """When the line rose."""
    latency_ns: int
    """From taking the packet, or from when a delayed pulse was due, to the output's write."""


class Refusal(NamedTuple):
    timestamp_us: int
    unit: str
    line: int
    reason: str
    """`late`, `line_pending`, `line_high`, `budget`, `min_interval`, `rate_cap`, `cancelled` or
    `output_failed`; for a store's hit, also `future` or `before_arming`."""


class Notice(NamedTuple):
    """A change of state: `armed`, `fault`, `plan`, `gap`, `blank` and so on."""

    timestamp_us: int
    kind: str
    detail: str


Event = Match | Pulse | Refusal | Notice


@dataclass(frozen=True)
class Status:
    armed: bool
    fault: str | None
    """The latched fault in plain words, with its likely cause."""
    sender: str | None
    channels: int
    rate_hz: float | None
    timestamp_us: int
    packets: int
    lost: int
    invalid: int
    duplicates: int
    reordered: int
    pauses: int
    restarts: int
    foreign: int
    """Datagrams from any sender but the stream's."""
    matches: int
    pulses: int
    refusals: int
    events_lost: int
    firmware: dict[str, int] | None = None
    """Its own counts, where firmware does the matching."""
