"""Quantities, durations and addresses, as users type them."""

import re
from decimal import Decimal
from ipaddress import IPv4Address

from spikematch.errors import SpikematchError

MAX_DURATION_US = 10_000 * 3_600_000_000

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
UNITS["h"] = "time", Decimal(3600)
"""Each unit's dimension, and its size in that dimension's base unit."""
_ADDRESS = re.compile(r"([A-Za-z0-9_.-]{1,253}(?:%[A-Za-z0-9_.-]{1,15})?):([0-9]{1,5})")


def parse_quantity(text: str) -> tuple[Decimal, str]:
    """The number, and its unit or nothing."""
    if len(text) >= 100 or not (found := _QUANTITY.fullmatch(text.strip())):
        raise SpikematchError(f"{text[:40]!r} is not a number")
    if found[2] and found[2] not in UNITS:
        raise SpikematchError(f"{found[2]!r} is not a unit; use one like s, ms, us, Hz or samples")
    return Decimal(found[1]), found[2]


def parse_duration(text: str) -> int:
    """Microseconds from `250us`, `1.5 ms`, `1S`, `2min`, `1h` or `0`: no sign, no exponent."""
    found = _QUANTITY.fullmatch(text.strip().casefold()) if len(text) < 100 else None
    if not found or not found[1].replace(".", "").isdigit():
        raise SpikematchError(f"{text!r} is not a duration; write it like 250us, 1.5ms, 1s or 0")
    number, (dimension, seconds) = Decimal(found[1]), UNITS.get(found[2], ("", 0))
    if dimension != "time" and (number or found[2]):
        raise SpikematchError(f"{text!r} needs one of the units us, ms, s, min or h")
    if (us := number * seconds * 10**6) > MAX_DURATION_US:
        limit = format_duration(MAX_DURATION_US)
        raise SpikematchError(f"{text!r} is too long; the limit is {limit}")
    if us != int(us):
        raise SpikematchError(f"{text!r} is not a whole number of microseconds; round it")
    return int(us)


def format_duration(us: int) -> str:
    """A short text that `parse_duration` reads back exactly."""
    for unit, size in ("h", 3_600_000_000), ("min", 60_000_000):
        if us % size == 0:
            return f"{us // size}{unit}" if us else "0"
    unit, size = ("s", 10**6) if us >= 10**6 else ("ms", 1000) if us >= 1000 else ("us", 1)
    return f"{Decimal(us) / size:f}{unit}"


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
