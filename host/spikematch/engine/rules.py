"""What the guard is told: limits for each line, and what each unit's match asks for."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class LineRules:
    width_us: int = 200
    min_interval_us: int = 1_000_000
    rate_cap: tuple[int, int] | None = None
    """At most this many pulses in any window of this many microseconds."""
    budget: int | None = None
    """Pulses in the whole run."""


@dataclass(frozen=True)
class GuardRules:
    default: LineRules = LineRules()
    lines: Mapping[int, LineRules] = field(default_factory=dict)
    max_lateness_us: int = 2_000
    stream_timeout_us: int = 500_000
    host_timeout_us: int = 2_000_000


@dataclass(frozen=True)
class Route:
    lines: tuple[int, ...] = (0,)
    delay_us: int = 0
    pulses: int = 1
    period_us: int = 0
    """From one rising edge of a train to the next."""
