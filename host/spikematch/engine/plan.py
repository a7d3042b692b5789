"""Compile units into a plan: all that a platform needs in order to match."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spikematch.engine import image
from spikematch.engine.early import compile_early
from spikematch.engine.native import lib
from spikematch.units.filters import fir_coefficients, highpass_shift
from spikematch.units.unit import AnySite, EarlySite, EnvelopeSite, UnitSet

ENVELOPE_INPUTS = {
    "none": lib.SM_INPUT_RAW,
    "causal": lib.SM_INPUT_HIGHPASS,
    "cheetah": lib.SM_INPUT_FIR,
}


@dataclass(frozen=True)
class Plan:
    image: bytes
    unit_names: tuple[str, ...]
    """A match names its unit by a place in this tuple."""
    rate_hz: float
    channels: int
    """The fewest channels that a stream must carry."""


def compile_plan(units: UnitSet) -> Plan:
    nodes, first_unit = [], 0
    for site in units.sites:
        wiring = _wiring(site, first_unit, units.rate_hz)
        if isinstance(site, EarlySite):
            nodes.append(compile_early(site, wiring, units.rate_hz))
        else:
            nodes.append(_compile_envelope(site, wiring, units.rate_hz))
        first_unit += len(site.units)
    channels = 1 + max(max(site.channels) for site in units.sites)
    header = np.zeros((), image.HEADER)
    header["period_ns"] = round(1e9 / units.rate_hz)
    header["channels"], header["units"] = channels, first_unit
    header["highpass_shift"] = highpass_shift(units.rate_hz)
    return Plan(image.join_image(header, nodes), units.names, units.rate_hz, channels)


def _wiring(site: AnySite, first_unit: int, rate_hz: float) -> Any:
    wiring = np.zeros((), image.EARLY["site"])
    wiring["channels"] = np.resize(site.channels, lib.SM_WIRES)
    wiring["wires"], wiring["units"] = len(site.channels), len(site.units)
    wiring["first_unit"] = first_unit
    wiring["dead_samples"] = round(site.dead_us * rate_hz / 1e6)
    return wiring


def _compile_envelope(site: EnvelopeSite, wiring: Any, rate_hz: float) -> bytes:
    bands = np.zeros((len(site.channels), len(site.units)), image.BAND)
    for index, unit in enumerate(site.units):
        bands["low"][:, index] = unit.template.low_counts.T
        bands["high"][:, index] = unit.template.high_counts.T
    age = lib.SM_BAND_SAMPLES - 1 - site.peak_sample
    fir = np.zeros(0, np.int16)
    if site.filter == "cheetah":
        exact = fir_coefficients(site.fir, rate_hz) * (2**lib.SM_FIR_BITS - 1)
        # Rounding the running sum keeps the gain at 0 Hz exact, so no offset leaks through.
        taps = np.diff(np.rint(np.cumsum(exact)), prepend=0)
        fir = np.pad(taps, (-len(taps) % 32, 0)).astype(np.int16)
        age += len(taps) // 2
    head = np.zeros((), image.ENVELOPE)
    head["site"], head["input"], head["fir_taps"] = wiring, ENVELOPE_INPUTS[site.filter], len(fir)
    head["threshold"], head["age"] = site.threshold, age
    return image.join_node(lib.SM_NODE_ENVELOPE, head, bands, fir)
