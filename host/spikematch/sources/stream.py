"""What a source says of its stream, checked and in plain values, as a run's summary holds it."""

from typing import Any, TypedDict

import numpy as np

from spikematch.errors import SpikematchError
from spikematch.neuralynx.packets import MAX_CHANNELS
from spikematch.sources.base import Source, StreamInfo

RATES_HZ = 1000, 100_000
MAX_DELAY_US = 1_000_000
MAX_INPUTS = 32
MAX_MICROVOLTS = 1e9


class StreamReport(TypedDict):
    description: str
    channels: int
    rate_hz: float
    microvolts: list[float]
    positions_um: list[list[float]] | None
    shanks: list[int] | None
    digital_inputs: int
    delay_us: int
    jitter_us: int


def report_stream(source: Source, info: StreamInfo) -> StreamReport:
    if not isinstance(info, StreamInfo):
        raise SpikematchError(f"open() must return a StreamInfo, not {type(info).__name__}")
    channels = round(_number("the count of channels", info.channels, 1, MAX_CHANNELS))
    gains = [info.microvolts] * channels if np.ndim(info.microvolts) == 0 else info.microvolts
    microvolts = _array("microvolts", gains, float, (channels,))
    if not all(0 < abs(gain) < MAX_MICROVOLTS for gain in microvolts):
        raise SpikematchError("the microvolts of a count must be over 0 and under 1e9 in size")
    return StreamReport(
        description=one_line(info.description),
        channels=channels,
        rate_hz=_number("the rate in Hz", info.rate_hz, *RATES_HZ),
        microvolts=microvolts,
        positions_um=_array("positions_um", info.positions_um, float, (channels, 2), optional=True),
        shanks=_array("shanks", info.shanks, int, (channels,), optional=True),
        digital_inputs=round(_number("digital_inputs", info.digital_inputs, 0, MAX_INPUTS)),
        delay_us=round(_number("delay_us", source.delay_us, 0, MAX_DELAY_US)),
        jitter_us=round(_number("jitter_us", source.jitter_us, 0, MAX_DELAY_US)),
    )


def longest_hold_us(stream: StreamReport) -> int:
    """Of a sample whose block is on time."""
    return 2 * stream["delay_us"] + stream["jitter_us"]


def check_unchanged(old: StreamReport, new: StreamReport) -> None:
    """Units that were learned on the old stream would mean something else on the new."""
    if new["channels"] != old["channels"]:
        change = f"the channel count changed from {old['channels']} to {new['channels']}"
    elif new["rate_hz"] != old["rate_hz"]:
        change = f"the rate changed from {old['rate_hz']:.10g} to {new['rate_hz']:.10g} Hz"
    elif new["microvolts"] != old["microvolts"]:
        channel = np.not_equal(new["microvolts"], old["microvolts"]).argmax()
        change = f"the gain of channel {channel} changed"
    elif (new["positions_um"], new["shanks"]) != (old["positions_um"], old["shanks"]):
        change = "the channels moved to other sites of the probe"
    else:
        return
    raise SpikematchError(f"{change}; start a new run, with units that suit it")


def one_line(text: object) -> str:
    printable = (each if each.isprintable() else " " for each in str(text)[:500])
    return " ".join("".join(printable).split())


def _number(what: str, value: Any, least: int, most: int) -> float:
    if not isinstance(value, int | float | np.integer | np.floating) or not least <= value <= most:
        raise SpikematchError(f"{what} must be from {least:,} to {most:,}, not {value!r:.100}")
    return float(value)


def _array(
    what: str, values: Any, kind: type, shape: tuple[int, ...], *, optional: bool = False
) -> Any:
    if values is None and optional:
        return None
    try:
        array = np.asarray(values, float)
    except (TypeError, ValueError):
        array = np.zeros(0)
    if array.shape != shape or not np.isfinite(array).all():
        each = "a pair of numbers" if shape[1:] else "a number"
        raise SpikematchError(f"{what} must hold {each} for each of the {shape[0]} channels")
    return array.astype(kind).tolist()
