"""A compiled plan: all that a platform needs in order to match."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Plan:
    image: bytes
    unit_names: tuple[str, ...]
    """A match names its unit by a place in this tuple."""
    rate_hz: float
    channels: int
    """The fewest channels that a stream must carry."""
