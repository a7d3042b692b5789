"""The sampling rates that suit a plan, as the engine judges them."""

from spikematch.engine.native import lib


def sample_period_ns(rate_hz: float) -> int:
    return round(1e9 / rate_hz)


def block_range_us(period_ns: int) -> tuple[int, int]:
    """The least and the most time that a steady block of samples may take."""
    block_us = period_ns * lib.SM_STREAM_BLOCK // 1000
    slack_us = block_us // lib.SM_RATE_TOLERANCE
    return block_us - slack_us, block_us + slack_us


def rate_suits(units_hz: float, stream_hz: float) -> bool:
    shortest_us, longest_us = block_range_us(sample_period_ns(units_hz))
    return bool(shortest_us <= round(lib.SM_STREAM_BLOCK * 1e6 / stream_hz) <= longest_us)
