"""What the guard is told: limits for each line, and what each unit's match asks for."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral

from spikematch.config.quantities import format_duration
from spikematch.engine.native import lib
from spikematch.errors import SpikematchError

LINES: int = lib.SM_LINES
LONGEST_RULE_US = 3_600_000_000
LONGEST_BLANK_US = 1_000_000
LONGEST_ACTION_US = 10_000_000
LARGEST_BUDGET = 2**32 - 1


def _check_count(what: str, value: object, least: int, most: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise SpikematchError(f"{what} must be a whole number, not {value!r}")
    if not least <= int(value) <= most:
        raise SpikematchError(f"{what} must be from {least} to {most}, not {value}")


def _check_duration(what: str, us: object, least: int, most: int) -> None:
    if isinstance(us, bool) or not isinstance(us, Integral):
        raise SpikematchError(f"{what} must be a whole number of microseconds, not {us!r}")
    if not least <= int(us) <= most:
        raise SpikematchError(
            f"{what} must be from {format_duration(least)} to {format_duration(most)}, "
            f"not {format_duration(int(us))}"
        )


@dataclass(frozen=True)
class LineRules:
    width_us: int = 200
    min_interval_us: int = 1_000_000
    rate_cap: tuple[int, int] | None = None
    """At most this many pulses in any window of this many microseconds."""
    budget: int | None = None
    """Pulses in the whole run."""
    interval_stated: bool = True
    """False where a graph gives neither an interval nor a lockout. A runaway is then a fault."""

    def __post_init__(self) -> None:
        _check_duration("the pulse width", self.width_us, 1, LONGEST_ACTION_US)
        _check_duration("the minimum interval", self.min_interval_us, 0, LONGEST_RULE_US)
        if self.rate_cap is not None:
            if not isinstance(self.rate_cap, tuple | list) or len(self.rate_cap) != 2:
                raise SpikematchError(f"a rate cap is (pulses, window_us), not {self.rate_cap!r}")
            _check_count("a rate cap's pulses", self.rate_cap[0], 1, lib.SM_MAX_RATE_CAP)
            _check_duration("a rate cap's window", self.rate_cap[1], 1, LONGEST_RULE_US)
        if self.budget is not None:
            _check_count("the pulse budget", self.budget, 0, LARGEST_BUDGET)


@dataclass(frozen=True)
class Route:
    lines: tuple[int, ...] = (0,)
    delay_us: int = 0
    pulses: int = 1
    period_us: int = 0
    """From one rising edge of a train to the next."""

    def __post_init__(self) -> None:
        if not isinstance(self.lines, tuple | list):
            raise SpikematchError(f"a route's lines are a tuple such as (0,), not {self.lines!r}")
        for line in self.lines:
            _check_count("a line", line, 0, LINES - 1)
        _check_duration("the delay", self.delay_us, 0, LONGEST_ACTION_US)
        _check_count("a train's pulses", self.pulses, 1, lib.SM_MAX_TRAIN)
        _check_duration("a train's period", self.period_us, int(self.pulses > 1), LONGEST_ACTION_US)


@dataclass(frozen=True)
class BlankingRules:
    """Times to hide from the matchers. 0 is off."""

    after_pulse_us: int = 0
    """From the first sample after each of our own rising edges."""
    ttl_mask: int = 0
    """Hidden while any of these bits of the amplifier's digital input is high."""
    after_ttl_us: int = 0

    def __post_init__(self) -> None:
        _check_duration("the blank after a pulse", self.after_pulse_us, 0, LONGEST_BLANK_US)
        _check_duration("the blank after an input", self.after_ttl_us, 0, LONGEST_BLANK_US)
        if not 0 <= self.ttl_mask < 2**32:
            raise SpikematchError("the amplifier's inputs are bits 0 to 31; choose among those")


@dataclass(frozen=True)
class GuardRules:
    default: LineRules = field(default_factory=LineRules)
    lines: Mapping[int, LineRules] = field(default_factory=dict)
    max_lateness_us: int = 2_000
    stream_timeout_us: int = 500_000
    host_timeout_us: int = 2_000_000
    blanking: BlankingRules = field(default_factory=BlankingRules)

    def __post_init__(self) -> None:
        for line in self.lines:
            _check_count("a line", line, 0, LINES - 1)
        _check_duration("the maximum lateness", self.max_lateness_us, 1, LONGEST_ACTION_US)
        _check_duration("the stream timeout", self.stream_timeout_us, 1_000, LONGEST_RULE_US)
        _check_duration("the host timeout", self.host_timeout_us, 1_000, LONGEST_RULE_US)

    def of_line(self, line: int) -> LineRules:
        return self.lines.get(line, self.default)

    @property
    def unstated_lines(self) -> list[int]:
        return [line for line in range(LINES) if not self.of_line(line).interval_stated]

    def check_route(self, route: Route) -> None:
        """Refuse a train that these rules could never let through as separate pulses."""
        for line in route.lines if route.pulses > 1 else ():
            rules = self.of_line(line)
            if route.period_us <= rules.width_us:
                raise SpikematchError(
                    f"a train's period of {format_duration(route.period_us)} leaves no gap between "
                    f"line {line}'s pulses of {format_duration(rules.width_us)}; lengthen it"
                )
            if rules.rate_cap and route.pulses > rules.rate_cap[0]:
                raise SpikematchError(
                    f"a train of {route.pulses} pulses is over line {line}'s rate cap of "
                    f"{rules.rate_cap[0]}; shorten the train or raise the cap"
                )
