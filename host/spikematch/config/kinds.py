"""The kinds of value that a setting may have: how each is typed, checked and written."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from numbers import Integral
from pathlib import Path
from typing import Any

from spikematch.config import options
from spikematch.config.quantities import (
    MAX_DURATION_US,
    format_address,
    format_duration,
    parse_address,
    parse_duration,
)
from spikematch.config.text import suggest
from spikematch.errors import SpikematchError


@dataclass(frozen=True)
class Kind:
    form: str
    """As the help shows it."""
    parse: Callable[[str], Any] = str.strip
    write: Callable[[Any], Any] = lambda value: value
    check: Callable[[str, Any], None] = lambda what, value: None
    join: Callable[[str, Any], Any] | None = None
    """For one that may be repeated: the whole value, from its key and its parsed items."""
    none: str | None = None
    """How None is written, if it is."""
    negation: str = ""
    """For a switch: the prefix of the flag that turns it off."""


def parse_count(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,9}", text.strip()):
        raise SpikematchError(f"{text!r} is not a whole number from 0 to 999999999")
    return int(text)


def _within(
    least: float, most: float, show: Callable[[Any], str], whole: str = ""
) -> Callable[[str, Any], None]:
    def check(what: str, value: Any) -> None:
        if whole and (isinstance(value, bool) or not isinstance(value, Integral)):
            raise SpikematchError(f"{what} must be {whole}, not {value!r}")
        if not least <= value <= most:
            span = f"from {show(least)} to {show(most)}"
            raise SpikematchError(f"{what} must be {span}, not {show(value)}")

    return check


def count(least: int = 0, most: float = math.inf) -> Kind:
    return Kind("N", parse_count, int, _within(least, most, str, "a whole number"))


def number(kind: type[float], least: float = -math.inf, most: float = math.inf) -> Kind:
    """An `int` or a `float`, as Python spells it."""

    def parse(text: str) -> float:
        try:
            return kind(text)
        except ValueError:
            raise SpikematchError(f"{text!r} is not a {'whole ' * (kind is int)}number") from None

    return Kind("N" if kind is int else "NUMBER", parse, kind, _within(least, most, "{:g}".format))


def duration(least: int = 0, most: int = MAX_DURATION_US) -> Kind:
    whole = "a whole number of microseconds"
    check = _within(least, most, lambda us: format_duration(int(us)), whole)
    return Kind("DURATION", parse_duration, format_duration, check)


def choice(*words: str) -> Kind:
    def check(what: str, word: Any) -> None:
        if word not in words:
            raise SpikematchError(f"there is no {what} {word!r}; {suggest(word, words)}")

    return Kind(f"[{'|'.join(words)}]", lambda text: text.strip().lower(), check=check)


def or_none(kind: Kind) -> Kind:
    def parse(text: str) -> Any:
        return None if text.strip().lower() == "none" else kind.parse(text)

    return replace(kind, parse=parse, none="none")


def several(kind: Kind) -> Kind:
    """A tuple, for which the flag is repeated."""
    return Kind(
        kind.form, kind.parse, lambda own: list(map(kind.write, own)), join=lambda _, own: own
    )


def pairs(left: Kind, right: Kind) -> Kind:
    """A dictionary, for which a flag like `--line UNIT=N` is repeated."""
    form = f"{left.form}={right.form}"

    def parse(text: str) -> tuple[Any, Any]:
        key, equals, value = text.partition("=")
        if not equals:
            raise SpikematchError(f"{text!r} is not of the form {form}")
        return left.parse(key), right.parse(value)

    def join(key: str, items: Iterable[tuple[Any, Any]]) -> dict[Any, Any]:
        values: dict[Any, Any] = {}
        for name, value in items:
            if values.setdefault(name, value) != value:
                raise SpikematchError(f"--{key} gives two values for {name}; keep one")
        return values

    def write(values: Any) -> dict[Any, Any]:
        return {k: right.none if v is None else right.write(v) for k, v in values.items()}

    return Kind(form, parse, write, join=join)


NAME, COUNT, DURATION = Kind("NAME"), count(), duration()
SWITCH = Kind("", options.flag, negation="no")
ADDRESS = Kind("HOST:PORT", parse_address, format_address)
FILE = Kind("FILE", Path, lambda path: str(Path(path).absolute()))
SOURCE = replace(FILE, form="PATH")
"""A file or a folder, which must exist."""
