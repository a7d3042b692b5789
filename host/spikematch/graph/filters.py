"""Filters: from Falcon's files, from coefficients, or designed from a band."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from spikematch.config.text import read_text
from spikematch.errors import SpikematchError
from spikematch.graph.options import Option, anything, choice, group, number, several, text, whole

LARGEST_FILE_BYTES = 1 << 20
MAX_TAPS, MAX_SECTIONS = 16_384, 64
FAMILIES = "butter", "bessel", "cheby1", "cheby2", "ellip"

_COEFFICIENT = number("", -1e100, 1e100)
_HERTZ = number("Hz", 1e-6, 1e6)
read_filter = group(
    Option("file", text, None),
    Option("type", choice("fir", "biquad", "slope", *FAMILIES), None),
    Option("description", text, ""),
    Option("coefficients", anything, None),
    Option("gain", _COEFFICIENT, 1.0),
    Option("windows size", whole(1, 1000), 4, aliases=("window size",)),
    Option("order", whole(0, MAX_TAPS - 1), None),
    Option("derivative order", whole(0, 20), 1),
    Option("band", several(_HERTZ, 2, 2), None),
    Option("stop band", several(_HERTZ, 2, 2), None),
    Option("low pass", _HERTZ, None, aliases=("lowpass",)),
    Option("high pass", _HERTZ, None, aliases=("highpass",)),
    Option("ripple", number("", 0.001, 20), 1.0),
    Option("attenuation", number("", 1, 200), 40.0),
)
"""The value of a `filter` option."""

SHAPES = {
    "band": "bandpass",
    "stop band": "bandstop",
    "low pass": "lowpass",
    "high pass": "highpass",
}


@dataclass(frozen=True)
class Filter:
    """A FIR has taps; a cascade of biquads has a gain, and sections of b0 b1 b2 a1 a2."""

    taps: tuple[float, ...] = ()
    sections: tuple[tuple[float, ...], ...] = ()
    gain: float = 1

    def __post_init__(self) -> None:
        if not (0 < len(self.taps) <= MAX_TAPS or 0 < len(self.sections) <= MAX_SECTIONS):
            raise SpikematchError(f"give 1 to {MAX_TAPS} taps, or 1 to {MAX_SECTIONS} sections")
        for index, (*_, a1, a2) in enumerate(self.sections, 1):
            if abs(a2) > 1 or abs(a1) > 1 + a2 + 1e-12:
                raise SpikematchError(f"section {index} is unstable; check its a1 and a2")


def make_filter(settings: dict[str, Any], rate_hz: float) -> Filter:
    """From what `read_filter` gave, where that names no file."""
    kind, shapes = settings["type"], [name for name in SHAPES if settings[name] is not None]
    if shapes and kind in (None, "fir", *FAMILIES) and settings["coefficients"] is None:
        if len(shapes) > 1:
            raise SpikematchError(f"give only one of {' and '.join(shapes)}")
        return _design(kind or "butter", shapes[0], settings, rate_hz)
    if kind == "slope" and not shapes:
        order = 1 if settings["order"] is None else settings["order"]
        return slope(settings["windows size"], order, settings["derivative order"])
    if kind not in ("fir", "biquad") or shapes or settings["coefficients"] is None:
        raise SpikematchError(
            "a filter needs a file, or a type and coefficients, or a band and an order"
        )
    if kind == "fir":
        return Filter(tuple(several(_COEFFICIENT, 1, MAX_TAPS)(settings["coefficients"])))
    rows = several(several(_COEFFICIENT, 6, 6), 1, MAX_SECTIONS)(settings["coefficients"])
    return biquads(settings["gain"], rows)


def biquads(gain: float, rows: Any) -> Filter:
    """As in Falcon, a0 is taken to be 1."""
    sections = np.delete(np.array(rows, float), 3, axis=1)
    return Filter(sections=tuple(map(tuple, sections.tolist())), gain=gain)


def slope(half_window: int, order: int, derivative: int) -> Filter:
    """A Savitzky-Golay derivative, at the newest sample."""
    if not (0 <= derivative <= order <= min(2 * half_window, 20) and half_window <= 1000):
        raise SpikematchError(
            "a slope needs a derivative order up to its order, and that up to twice its window"
        )
    ago = np.arange(2 * half_window + 1) / half_window
    fits = np.linalg.pinv(np.vander(-ago, order + 1, increasing=True))
    factor = np.prod(np.arange(1, derivative + 1)) / float(half_window) ** derivative
    return Filter(tuple((fits[derivative] * factor).tolist()))


def load_filter(path: str | Path) -> Filter:
    """A `.filter` file."""
    lines = read_text(path, LARGEST_FILE_BYTES).split("\n")
    fences = [index for index, line in enumerate(lines) if line.lstrip().startswith("##")]
    if len(fences) < 2 or any(map(str.strip, lines[: fences[0]])):
        raise SpikematchError(f"{path} is not a filter file, whose header lies between two '##'")
    pairs = (line.lstrip("# \t").partition("=") for line in lines[fences[0] + 1 : fences[1]])
    header = {key.strip().lower(): value.strip().lower() for key, equals, value in pairs if equals}
    try:
        if header.get("format") != "text":
            raise SpikematchError("its header must say 'format = text'")
        return _from_numbers(header.get("type", ""), _body(lines, fences[1] + 1))
    except SpikematchError as error:
        raise SpikematchError(f"{path}: {error}") from None


def _body(lines: list[str], first: int) -> list[float]:
    """Falcon stops silently at a word that is no number, which would cut a filter short."""
    values = []
    for number_of_line, line in enumerate(lines[first:], first + 1):
        for word in re.findall(r"\S+", line.partition("#")[0]):
            try:
                values.append(_COEFFICIENT(word))
            except SpikematchError as error:
                raise SpikematchError(f"line {number_of_line}: {error}") from None
    return values


def _from_numbers(kind: str, values: list[float]) -> Filter:
    kind = choice("fir", "biquad", "slope")(kind)
    if kind == "fir":
        return Filter(tuple(values))
    if kind == "slope" and len(values) == 3:
        return slope(*map(int, values))
    if kind == "biquad" and len(values) % 6 == 1:
        return biquads(values[0], np.reshape(values[1:], (-1, 6)))
    wanted = "3" if kind == "slope" else "a gain and six for each section"
    raise SpikematchError(f"it has {len(values)} numbers, and a {kind} filter needs {wanted}")


def _design(kind: str, shape: str, settings: dict[str, Any], rate_hz: float) -> Filter:
    from scipy import signal

    edges_hz, order = np.atleast_1d(settings[shape]), settings["order"]
    if np.any(np.diff([*edges_hz, rate_hz / 2]) <= 0):
        raise SpikematchError(f"{shape} must rise, and stay under {rate_hz / 2:g} Hz at this rate")
    if not order or (kind != "fir" and order > 16):
        raise SpikematchError(
            f"give the filter an order, from 1 to {16 if kind != 'fir' else 16383}"
        )
    if kind == "fir":
        taps = signal.firwin(order + 1 | 1, edges_hz, pass_zero=SHAPES[shape], fs=rate_hz)
        return Filter(tuple(taps.tolist()))
    sizes = {"rp": settings["ripple"], "rs": settings["attenuation"], "fs": rate_hz}
    if kind == "ellip" and sizes["rs"] <= sizes["rp"]:
        raise SpikematchError("the attenuation must be more than the ripple")
    sos = signal.iirfilter(
        order, edges_hz.squeeze(), btype=SHAPES[shape], ftype=kind, output="sos", **sizes
    )
    return biquads(1, sos)
