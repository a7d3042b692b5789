"""The options of `run`, `replay` and `collide`, and the Settings that they make."""

from collections.abc import Callable, Iterable
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import click

from spikematch.cli.options import ADDRESS, DURATION, Command, Parsed
from spikematch.errors import SpikematchError
from spikematch.runs import BlankingRules, GuardRules, LineRules, LiveOptions, Settings, Triggers
from spikematch.runs.settings import LIMITS, Limit, input_mask, line_rules, parse_count, to_options
from spikematch.sources.names import FORMS, normalise_amplifier

DEFAULTS = Settings()
DEFAULT_TEXT = to_options(DEFAULTS, live=True)

LIMIT_HELP = {
    "width": ("DURATION", "How long a line stays high."),
    "min-interval": ("DURATION", "The least time between pulses on a line."),
    "rate-cap": ("N/WINDOW", "The most pulses on a line in any window, like 10/5s."),
    "budget": ("N", "The most pulses on a line in the whole run."),
}


def option(key: str, *names: str, **details: Any) -> Callable[[Any], Any]:
    """An option whose default is that of the Python API."""
    if key in DEFAULT_TEXT:
        details |= {"default": str(DEFAULT_TEXT[key]), "show_default": True}
    return click.option(f"--{key}", *names, **details)


def pair(form: str, left: Callable[[str], Any], right: Callable[[str], Any]) -> dict[str, Any]:
    """The details of an option like `--line UNIT=N`, which may be repeated."""

    def parse(text: str) -> tuple[Any, Any]:
        key, equals, value = text.partition("=")
        if not equals:
            raise SpikematchError(f"{text!r} is not of the form {form}")
        return left(key), right(value)

    return {"type": Parsed(form, parse), "multiple": True}


def parse_lines(text: str) -> tuple[int, ...]:
    return tuple(sorted({parse_count(line) for line in text.split(",")}))


def limit_options(limit: Limit) -> list[Callable[[Any], Any]]:
    form, explanation = LIMIT_HELP[limit.key]
    return [
        option(limit.key, limit.attribute, type=Parsed(form, limit.parse), help=explanation),
        option(
            f"line-{limit.key}",
            f"line_{limit.attribute}",
            **pair(f"LINE={form}", parse_count, limit.parse),
            help="The same for one line.",
        ),
    ]


COUNT = Parsed("n", parse_count)
choice = partial(click.Choice, case_sensitive=False)

ENGINE = [
    option(
        "templates",
        type=click.Path(dir_okay=False, path_type=Path),
        metavar="UNITS.yaml",
        help="The units to match.  [default: those of the last upload]",
    ),
    option(
        "out",
        type=click.Path(path_type=Path),
        metavar="DIR",
        help="The run folder.  [default: a new dated one under runs/]",
    ),
    option("platform", metavar="NAME", help="What does the matching: spp or hpp."),
    option("device", metavar="NAME", help="For hpp: an overlay's .bit file, sim, or serial:PORT."),
    *(each for limit in LIMITS for each in limit_options(limit)),
    option("max-lateness", type=DURATION, help="A trigger later than this is dropped."),
    option("stream-timeout", type=DURATION, help="A stream that stops this long is a fault."),
    option("host-timeout", type=DURATION, help="Python falling silent this long is a fault."),
    option("blank", type=DURATION, help="Ignore the signal this long from each of our own pulses."),
    option(
        "blank-input",
        type=Parsed("bit", parse_count),
        multiple=True,
        help="Also blank on this bit of the amplifier's TTL input.",
    ),
    option("blank-input-time", type=DURATION, help="How long to go on after it falls."),
    click.option("--track/--no-track", help="Follow slow changes of the units and the noise."),
    option("json", "as_json", is_flag=True, help="Print the summary as one JSON object."),
]

TRIGGERS = [
    option("unit", metavar="NAME", multiple=True, help="Only these trigger; the rest are logged."),
    option("no-unit", is_flag=True, help="None triggers, unless --unit names it."),
    option(
        "line",
        **pair("UNIT=N[,N...]", str.strip, parse_lines),
        help="The lines that a unit drives, in place of line 0.",
    ),
    option("delay", type=DURATION, help="From the match to its first pulse."),
    option("train", type=COUNT, help="Pulses for each match."),
    option("train-period", type=DURATION, help="From one rising edge of a train to the next."),
]

AMPLIFIER = Parsed("name", normalise_amplifier)

LIVE = [
    option("amplifier", type=AMPLIFIER, help=f"{FORMS}."),
    option("listen", type=ADDRESS, help="Where a Digital Lynx sends its packets."),
    option(
        "ttl",
        metavar="OUTPUT",
        help="gpio:CHIP:OFFSETS, serial:PORT, udp:HOST:PORT or FILE.py; for hpp, pins.",
    ),
    click.option("--arm/--no-arm", help="Allow pulses from the start."),
    click.option("--record/--no-record", help="Save the stream as raw.nrd in the run folder."),
    option("duration", type=DURATION, help="End after this long; 0 runs until stopped."),
    option("cpu", type=COUNT, help="Pin the real-time thread to this core."),
    option("scheduler", type=choice(["fifo", "rr", "default"]), help="Of the real-time thread."),
    option("priority", type=click.IntRange(1, 99), metavar="N", help="With fifo and rr."),
    option(
        "wait",
        type=choice(["auto", "spin", "block"]),
        help="How to wait for a packet; auto spins where there is a core to spare.",
    ),
    option("kernels", metavar="NAME", help="scalar, avx2 or neon.  [default: the fastest]"),
]


def with_options(options: list[Callable[[Any], Any]]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for each in reversed(options):
            command = each(command)
        return command

    return decorate


def make_settings(given: dict[str, Any]) -> Settings:
    settings = Settings(
        platform=given["platform"].lower(),
        device=given["device"],
        rules=_rules(given),
        triggers=_triggers(given) if "line" in given else Triggers(),
        track=given["track"],
    )
    if "listen" not in given:
        return settings
    live = LiveOptions(**{each.name: given[each.name] for each in fields(LiveOptions)})
    return replace(settings, live=live, duration_us=given["duration"], record=given["record"])


def _triggers(given: dict[str, Any]) -> Triggers:
    return Triggers(
        units=given["unit"] or (() if given["no_unit"] else None),
        lines=_each_once("--line", given["line"]),
        delay_us=given["delay"],
        pulses=given["train"],
        period_us=given["train_period"],
    )


def _rules(given: dict[str, Any]) -> GuardRules:
    default = LineRules(**{limit.attribute: given[limit.attribute] for limit in LIMITS})
    own = {
        each: _each_once(f"--line-{each.key}", given[f"line_{each.attribute}"]) for each in LIMITS
    }
    return GuardRules(
        default=default,
        lines=line_rules(default, own),
        max_lateness_us=given["max_lateness"],
        stream_timeout_us=given["stream_timeout"],
        host_timeout_us=given["host_timeout"],
        blanking=BlankingRules(
            given["blank"], input_mask(given["blank_input"]), given["blank_input_time"]
        ),
    )


def _each_once(name: str, pairs: Iterable[tuple[Any, Any]]) -> dict[Any, Any]:
    values: dict[Any, Any] = {}
    for key, value in pairs:
        if values.setdefault(key, value) != value:
            raise SpikematchError(f"{name} gives two values for {key}; keep one")
    return values
