"""All that a run is told, and the same as a settings file."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from spikematch.config.quantities import format_address, format_duration, parse_duration
from spikematch.config.text import suggest
from spikematch.engine.rules import BlankingRules, GuardRules, LineRules, Route
from spikematch.errors import SpikematchError
from spikematch.platforms.base import LiveOptions

TTL_BITS = 32


@dataclass(frozen=True)
class Triggers:
    """Which units drive which lines, and with what."""

    units: Sequence[str] | None = None
    """Only these trigger, and the rest are logged. None is every unit."""
    lines: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    """A unit drives line 0 unless it is here."""
    delay_us: int = 0
    pulses: int = 1
    period_us: int = 0

    def only(self, lines: object) -> "Triggers":
        """The same for just these units, each with its list of lines."""
        if not isinstance(lines, Mapping) or not all(
            isinstance(own, list | tuple) and all(type(line) is int for line in own)
            for own in lines.values()
        ):
            raise SpikematchError("give each unit a list of lines")
        chosen = {name: tuple(sorted(set(own))) for name, own in lines.items() if own}
        return replace(self, units=list(chosen), lines=chosen)

    def routes(self, names: Sequence[str]) -> dict[str, Route]:
        """A choice that names no unit is refused, since it would otherwise lapse unnoticed."""
        for option, chosen in ("--unit", self.units or ()), ("--line", self.lines):
            for name in chosen:
                if name not in names:
                    raise SpikematchError(
                        f"{option} names {name!r}, which is not among the units; "
                        + suggest(name, names)
                    )
        return {
            name: Route(self.lines.get(name, (0,)), self.delay_us, self.pulses, self.period_us)
            for name in (names if self.units is None else self.units)
        }


@dataclass(frozen=True)
class Settings:
    platform: str = "spp"
    device: str | None = None
    rules: GuardRules = field(default_factory=GuardRules)
    triggers: Triggers = field(default_factory=Triggers)
    live: LiveOptions = field(default_factory=lambda: LiveOptions(("0.0.0.0", 26090)))
    duration_us: int = 0
    """Of a live run, on the host's clock. 0 is until it is stopped."""
    track: bool = False
    """Follow slow changes of the units and the noise."""
    record: bool = False
    """Keep a live run's stream, as raw.nrd in its folder."""


def parse_count(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,9}", text.strip()):
        raise SpikematchError(f"{text!r} is not a whole number from 0 to 999999999")
    return int(text)


def input_mask(bits: Iterable[int]) -> int:
    if wrong := [bit for bit in bits if bit >= TTL_BITS]:
        raise SpikematchError(
            f"there is no TTL input {wrong[0]}; give a bit from 0 to {TTL_BITS - 1}"
        )
    return sum(1 << bit for bit in set(bits))


def parse_budget(text: str) -> int | None:
    return None if text.strip().lower() == "none" else parse_count(text)


def parse_rate_cap(text: str) -> tuple[int, int] | None:
    """Pulses and microseconds from `10/5s` or `30/min`."""
    if text.strip().lower() == "none":
        return None
    count, slash, window = (part.strip() for part in text.partition("/"))
    if not slash:
        raise SpikematchError(f"{text!r} is not a rate cap; write PULSES/WINDOW, like 10/5s")
    return parse_count(count), parse_duration(f"1{window}" if window.isalpha() else window)


@dataclass(frozen=True)
class Limit:
    """A field of LineRules, as options and settings files spell it."""

    key: str
    attribute: str
    parse: Callable[[str], Any]
    format: Callable[[Any], Any]


LIMITS = (
    Limit("width", "width_us", parse_duration, format_duration),
    Limit("min-interval", "min_interval_us", parse_duration, format_duration),
    Limit("rate-cap", "rate_cap", parse_rate_cap, lambda c: f"{c[0]}/{format_duration(c[1])}"),
    Limit("budget", "budget", parse_budget, int),
)


def to_options(settings: Settings, *, live: bool) -> dict[str, Any]:
    """The keys and values that give these settings back through `--settings`."""
    rules, triggers = settings.rules, settings.triggers
    options: dict[str, Any] = {
        "platform": settings.platform,
        "device": settings.device,
        "unit": list(triggers.units or ()) or None,
        "no-unit": (triggers.units is not None and not triggers.units) or None,
        "line": {unit: list(lines) for unit, lines in triggers.lines.items()} or None,
        "delay": format_duration(triggers.delay_us),
        "train": triggers.pulses,
        "train-period": format_duration(triggers.period_us),
        **_limit_options(rules),
        "max-lateness": format_duration(rules.max_lateness_us),
        "stream-timeout": format_duration(rules.stream_timeout_us),
        "host-timeout": format_duration(rules.host_timeout_us),
        "blank": format_duration(rules.blanking.after_pulse_us),
        "blank-input": [b for b in range(TTL_BITS) if rules.blanking.ttl_mask >> b & 1] or None,
        "blank-input-time": format_duration(rules.blanking.after_ttl_us),
        "track": settings.track,
    }
    if live:
        options |= vars(settings.live)
        options["listen"] = format_address(settings.live.listen)
        options["duration"] = format_duration(settings.duration_us)
        options["record"] = settings.record
    return {key: value for key, value in options.items() if value is not None}


def from_options(options: Mapping[str, Any]) -> Settings:
    """What a replay needs of the settings that `to_options` wrote, from their text."""

    def duration(key: str) -> int:
        return parse_duration(options[key])

    default = LineRules(**{limit.attribute: limit.parse(options[limit.key]) for limit in LIMITS})
    own = {limit: options.get(f"line-{limit.key}", {}).items() for limit in LIMITS}
    bits = [parse_count(bit) for bit in options.get("blank-input", ())]
    rules = GuardRules(
        default,
        line_rules(
            default,
            {k: {parse_count(line): k.parse(text) for line, text in v} for k, v in own.items()},
        ),
        duration("max-lateness"),
        duration("stream-timeout"),
        duration("host-timeout"),
        blanking=BlankingRules(duration("blank"), input_mask(bits), duration("blank-input-time")),
    )
    triggers = Triggers(
        () if "no-unit" in options else options.get("unit"),
        {unit: tuple(map(parse_count, own)) for unit, own in options.get("line", {}).items()},
        duration("delay"),
        parse_count(options["train"]),
        duration("train-period"),
    )
    track = options["track"].lower() == "true"
    return Settings(options["platform"], options.get("device"), rules, triggers, track=track)


def line_rules(default: LineRules, own: Mapping[Limit, Mapping[int, Any]]) -> dict[int, LineRules]:
    """The rules of each line that has a limit of its own."""
    lines: dict[int, LineRules] = {}
    for limit, values in own.items():
        for line, value in values.items():
            lines[line] = replace(lines.get(line, default), **{limit.attribute: value})
    return lines


def _limit_options(rules: GuardRules) -> dict[str, Any]:
    options: dict[str, Any] = {}
    for limit in LIMITS:
        usual = getattr(rules.default, limit.attribute)
        options[limit.key] = "none" if usual is None else limit.format(usual)
        for line, line_rules in rules.lines.items():
            if (value := getattr(line_rules, limit.attribute)) != usual:
                text = "none" if value is None else limit.format(value)
                options.setdefault(f"line-{limit.key}", {})[line] = text
    return options
