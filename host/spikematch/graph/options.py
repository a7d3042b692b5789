"""A processor's options: their values, units and spellings."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from spikematch.config.text import suggest
from spikematch.errors import SpikematchError
from spikematch.graph.mistakes import as_list, as_map, blaming, mistake, placed
from spikematch.graph.names import MAX_NAMES, fold, numbers

Reader = Callable[[Any], Any]
"""Makes a value from what was typed, or raises SpikematchError."""

REQUIRED: Any = object()
LONGEST_EVENT_BYTES = 128

_TRUTHS = dict.fromkeys(["true", "yes", "on", "y"], True)
_TRUTHS |= dict.fromkeys(["false", "no", "off", "n"], False)
_QUANTITY = re.compile(r"([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,3})?)\s*([^\W\d]*)")
_PREFIXES = {"": 0, "k": 3, "M": 6, "m": -3, "u": -6, "µ": -6, "\N{GREEK SMALL LETTER MU}": -6}
_PREFIXES |= {"n": -9, "kilo": 3, "milli": -3, "micro": -6, "nano": -9}
_BASES = {
    "time": {"s": 1, "sec": 1, "second": 1, "seconds": 1, "min": 60, "minute": 60, "minutes": 60},
    "frequency": {"Hz": 1, "hz": 1, "hertz": 1},
    "voltage": {"V": 1, "volt": 1, "volts": 1},
    "samples": {"sample": 1, "samples": 1},
}
UNITS = {
    prefix + base: (dimension, size * Decimal(10) ** power)
    for dimension, bases in _BASES.items()
    for base, size in bases.items()
    for prefix, power in _PREFIXES.items()
}


@dataclass(frozen=True)
class Option:
    name: str
    """As Falcon 1.3 spells it, with `/` between a group and its member."""
    read: Reader
    default: Any = REQUIRED
    help: str = ""
    aliases: tuple[str, ...] = ()


def text(typed: Any) -> str:
    if not isinstance(typed, str):
        raise SpikematchError("give one plain value")
    return typed


def event(typed: Any) -> str:
    if not 0 < len(text(typed).encode()) <= LONGEST_EVENT_BYTES or not typed.isprintable():
        raise SpikematchError(f"an event is 1 to {LONGEST_EVENT_BYTES} bytes of printable text")
    return str(typed)


def flag(typed: Any) -> bool:
    # Some of Falcon's own examples end the word with a semicolon.
    if (word := text(typed).strip().removesuffix(";").lower()) not in _TRUTHS:
        raise SpikematchError(f"{typed[:40]!r} is neither true nor false")
    return _TRUTHS[word]


def anything(typed: Any) -> Any:
    return typed


def choice(*words: str) -> Reader:
    def read(typed: Any) -> str:
        if (word := text(typed).strip().lower()) not in words:
            raise SpikematchError(f"{typed[:40]!r} is not a choice; {suggest(word, words)}")
        return word

    return read


def several(read: Reader, least: int = 1, most: int = MAX_NAMES) -> Reader:
    """A list. One value needs no brackets."""

    def read_all(typed: Any) -> list[Any]:
        if not least <= len(items := as_list(typed)) <= most:
            raise SpikematchError(f"give {least if least == most else f'{least} to {most}'} values")
        return [read(item) for item in items]

    return read_all


def quantity(typed: Any) -> tuple[Decimal, str]:
    """The number, and its unit or nothing."""
    found = _QUANTITY.fullmatch(text(typed).strip()) if len(text(typed)) < 100 else None
    if not found:
        raise SpikematchError(f"{typed[:40]!r} is not a number")
    if found[2] and found[2] not in UNITS:
        raise SpikematchError(f"{found[2]!r} is not a unit; use one like s, ms, us, Hz or samples")
    return Decimal(found[1]), found[2]


def number(
    unit: str = "", least: float = -1e12, most: float = 1e12, *, whole: bool = False
) -> Reader:
    """In `unit`, which a bare number is taken to have."""

    def read(typed: Any) -> float:
        amount, given = quantity(typed)
        if given:
            if not unit or UNITS[given][0] != UNITS[unit][0]:
                wanted = f"a unit of {UNITS[unit][0]}, such as {unit}" if unit else "no unit"
                raise SpikematchError(f"{typed!r} needs {wanted}")
            amount = amount * UNITS[given][1] / UNITS[unit][1]
        if not least <= float(amount) <= most:
            raise SpikematchError(f"{typed} is not from {least:g} to {most:g} {unit}".rstrip())
        if whole and not unit and amount % 1:
            raise SpikematchError(f"{typed} is not a whole number")
        return math.trunc(amount) if whole else float(amount)

    vars(read)["unit"] = unit  # for the page
    return read


def whole(least: int, most: int, unit: str = "") -> Reader:
    return number(unit, least, most, whole=True)


def indices(most: int) -> Reader:
    """A list like `[0-3, 8]`, of numbers below `most`."""

    def read(typed: Any) -> list[int]:
        found = [n for item in several(text)(typed) for n in numbers(item)[: MAX_NAMES + 1]]
        if max(found) >= most or len(found) > MAX_NAMES:
            raise SpikematchError(f"give up to {MAX_NAMES} numbers, from 0 to {most - 1}")
        return found

    return read


def table(read_key: Reader, read_value: Reader) -> Reader:
    """A map whose keys are the user's own."""

    def read(typed: Any) -> dict[Any, Any]:
        found = {}
        for key, value in as_map(typed, "this option").items():
            with blaming(key, key):
                if (name := read_key(key)) in found:
                    raise SpikematchError("it is given twice; keep one")
                found[name] = read_value(value)
        return found

    return read


def read_options(
    typed: Any,
    options: Sequence[Option],
    owner: str,
    tolerate: Callable[[str], None] | None = None,
) -> dict[str, Any]:
    """The values that were given, by name. `tolerate` is told of unknown ones, which then pass."""
    known = {fold(name): each for each in options for name in (each.name, *each.aliases)}
    values: dict[str, Any] = {}
    for spelling, key, value in _flattened(typed, known, f"the options of {owner}"):
        if not (option := known.get(fold(spelling))):
            names = [each.name for each in options]
            problem = f"{owner} has no option {spelling[:100]!r}; {suggest(fold(spelling), names)}"
            if not tolerate:
                raise mistake(key, problem)
            tolerate(placed(key, f"ignored, as in legacy Falcon: {problem}"))
        elif option.name in values:
            raise mistake(key, f"{owner} is given {option.name!r} twice; keep one")
        elif value is None and option.name != "test" and not tolerate:
            raise mistake(key, f"{spelling} of {owner} is empty; give it a value, or leave it out")
        elif value is not None:
            with blaming(key, f"{spelling} of {owner}"):
                values[option.name] = option.read(value)
    return values


def with_defaults(given: dict[str, Any], options: Sequence[Option]) -> dict[str, Any]:
    for option in options:
        if option.default is REQUIRED and option.name not in given:
            raise SpikematchError(f"give the option {option.name!r}")
    return {option.name: option.default for option in options} | given


def group(*options: Option) -> Reader:
    """A value that is itself a map of options."""
    return lambda typed: with_defaults(read_options(typed, options, "it"), options)


def _flattened(
    typed: Any, known: dict[str, Option], what: str, prefix: str = ""
) -> Iterator[tuple[str, Any, Any]]:
    for key, value in as_map(typed, what).items():
        spelling = prefix + key
        is_group = any(name.startswith(fold(spelling) + " ") for name in known)
        if isinstance(value, dict) and fold(spelling) in known:
            # `filter` has a map of its own, and is no group for the sake of `filter taps`.
            is_group &= any(fold(f"{spelling} {member}") in known for member in value)
        if is_group and isinstance(value, dict):
            yield from _flattened(value, known, what, spelling + "/")
        else:
            yield spelling, key, value
