"""Durations and addresses, as users type them."""

import re
from decimal import Decimal
from ipaddress import IPv4Address

from spikematch.errors import SpikematchError

MICROSECONDS = {"h": 3_600_000_000, "min": 60_000_000, "s": 1_000_000, "ms": 1_000, "us": 1}
LONGEST_US = 10_000 * MICROSECONDS["h"]

# Case folding has already turned the micro sign into a Greek mu.
_SPELLINGS = {"\N{GREEK SMALL LETTER MU}s": "us", "usec": "us", "msec": "ms", "sec": "s"}
_DURATION = re.compile(r"([0-9]{1,20}(?:\.[0-9]{0,20})?|\.[0-9]{1,20})\s*([^\W\d]*)")
_ADDRESS = re.compile(r"([A-Za-z0-9_.-]{1,253}(?:%[A-Za-z0-9_.-]{1,15})?):([0-9]{1,5})")


def parse_duration(text: str) -> int:
    """Microseconds from `250us`, `1.5 ms`, `1s`, `2min`, `1h` or `0`."""
    found = _DURATION.fullmatch(text.strip().casefold())
    if not found:
        raise SpikematchError(f"{text!r} is not a duration; write it like 250us, 1.5ms, 1s or 0")
    number, unit = Decimal(found[1]), _SPELLINGS.get(found[2], found[2])
    if number == 0 and not unit:
        return 0
    if unit not in MICROSECONDS:
        raise SpikematchError(f"{text!r} needs one of the units us, ms, s, min or h")
    microseconds = number * MICROSECONDS[unit]
    if microseconds > LONGEST_US:
        raise SpikematchError(f"{text!r} is too long; the limit is {format_duration(LONGEST_US)}")
    if microseconds != int(microseconds):
        raise SpikematchError(f"{text!r} is not a whole number of microseconds; round it")
    return int(microseconds)


def format_duration(us: int) -> str:
    """A short text that `parse_duration` reads back exactly."""
    if us == 0:
        return "0"
    for unit in "h", "min":
        if us % MICROSECONDS[unit] == 0:
            return f"{us // MICROSECONDS[unit]}{unit}"
    unit = "s" if us >= MICROSECONDS["s"] else "ms" if us >= MICROSECONDS["ms"] else "us"
    return f"{Decimal(us) / MICROSECONDS[unit]:f}{unit}"


def parse_address(text: str) -> tuple[str, int]:
    """Host and port from `HOST:PORT`. The amplifier speaks IPv4 only."""
    found = _ADDRESS.fullmatch(text.strip())
    if not found:
        raise SpikematchError(f"{text!r} is not an address; write HOST:PORT, like 127.0.0.1:26090")
    if int(found[2]) > 65535:
        raise SpikematchError(f"{text!r} has no valid port; ports go up to 65535")
    if "%" in found[1] and not is_group(found[1]):
        raise SpikematchError(f"{text!r} is no multicast group; leave out its %INTERFACE")
    return found[1], int(found[2])


def is_group(host: str) -> bool:
    """Whether it is a multicast address, with or without a `%INTERFACE`."""
    try:
        return IPv4Address(str(host).partition("%")[0]).is_multicast
    except ValueError:
        return False


def format_address(address: tuple[str, int]) -> str:
    return f"{address[0]}:{address[1]}"
