"""Names, their ranges, and the two sides of a connection rule."""

import itertools
import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from spikematch.config.text import suggest
from spikematch.errors import SpikematchError

MAX_NAMES = 4096
LONGEST_NAME = 100
ROLES = {"f": "processor", "p": "port", "s": "slot"}

_NAME = re.compile(r"([^\W\d][\w -]*?)?\s*(?:([0-9]{1,9})|\(([^()]*)\))?")
_RANGE = re.compile(r"\s*([0-9]{1,9})\s*(?:-\s*([0-9]{1,9})\s*)?")


class End(NamedTuple):
    """None is the only port, or the next slot."""

    processor: str
    port: str | None
    slot: int | None


def fold(name: str) -> str:
    """The one spelling of a name whose words may be joined in any dialect's way."""
    return re.sub(r"[\s_/-]+", " ", name).strip().casefold()


def port_name(name: str) -> str:
    return re.sub(r"[ _]", "-", name)


def find(name: str, known: Iterable[str], what: str) -> str:
    """The known name that this is: exactly, or else in another spelling."""
    names = list(known)
    alike = [name] if name in names else [each for each in names if fold(each) == fold(name)]
    if len(alike) != 1:
        remedy = suggest(name, names) if names else "there is none"
        raise SpikematchError(f"{what} {str(name)[:LONGEST_NAME]!r}; {remedy}")
    return alike[0]


def numbers(text: str) -> list[int]:
    """From `1,3,5-8`."""
    found: list[int] = []
    for part in text.split(","):
        if not (ends := _RANGE.fullmatch(part)):
            raise SpikematchError(
                f"{text[:40]!r} is not a number or a range; write it like 1,3,5-8"
            )
        span = range(int(ends[1]), int(ends[2] or ends[1]) + 1)
        if not span:
            raise SpikematchError(f"the range {part.strip()} is empty; give its lower end first")
        if len(found) + len(span) > MAX_NAMES:
            raise SpikematchError(f"{text[:40]!r} stands for more than {MAX_NAMES} numbers")
        found += span
    return found


def expand(text: str, *, slot: bool = False) -> list[str]:
    """`sink (1-2)` is sink1 and sink2. A slot has only the number."""
    found = _NAME.fullmatch(text.strip()) if len(text) <= 4 * LONGEST_NAME else None
    if not found or not found[0] or bool(found[1]) == slot or len(found[1] or "") > LONGEST_NAME:
        remedy = (
            "a number or a range, like 0 or (0-3)" if slot else "a name, like sink or sink(1-4)"
        )
        raise SpikematchError(f"{text[:40]!r} is not {remedy}")
    base, suffix = (found[1] or "").rstrip(), found[2] or found[3]
    return [base] if suffix is None else [f"{base}{number}" for number in numbers(suffix)]


def pair_up(rule: str) -> list[tuple[End, End]]:
    sides = rule.split("=")
    if len(sides) != 2:
        raise SpikematchError("a connection is 'upstream = downstream', with one '='")
    upstream, downstream = map(_ends, sides)
    if len(upstream) not in (1, len(downstream)):
        raise SpikematchError(
            f"{len(upstream)} outputs cannot pair with {len(downstream)} inputs; to join many to "
            f"one, name its slots, like s:(0-{len(upstream) - 1}).p:PORT.f:NAME"
        )
    return list(zip(itertools.cycle(upstream), downstream))


def _ends(side: str) -> list[End]:
    parts: dict[str, list[str]] = {}
    for part in side.split("."):
        tag, colon, rest = part.strip().rpartition(":")
        unused = [role for role in ROLES.values() if role not in parts]
        role = ROLES.get(tag.strip()) if colon else next(iter(unused), None)
        if role is None or role not in unused:
            raise SpikematchError(
                f"{side.strip()[:80]!r} is not processor.port.slot, each once, with the tags "
                "f:, p: and s: for another order"
            )
        parts[role] = expand(rest, slot=role == "slot")
    if "processor" not in parts:
        raise SpikematchError(f"{side.strip()[:80]!r} names no processor")
    if math.prod(map(len, parts.values())) > MAX_NAMES:
        raise SpikematchError(f"{side.strip()[:80]!r} stands for more than {MAX_NAMES} slots")
    each = (dict(zip(parts, names, strict=True)) for names in itertools.product(*parts.values()))
    return [
        End(end["processor"], end.get("port"), int(end["slot"]) if "slot" in end else None)
        for end in each
    ]
