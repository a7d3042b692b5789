"""What the analysis knows of an electrode beforehand: its wires, and the spikes on them."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from spikematch.neuralynx import RAW_MICROVOLTS
from spikematch.units import Band, EarlySite, EnvelopeSite, Shape, UnitSet
from spikematch.units.filters import highpass_coefficients
from spikematch.units.unit import SHAPE_PEAK, SHAPE_SAMPLES, AnySite, Floats

ENVELOPE_RATE_HZ = 5.0
"""An envelope does not say how often its unit fires."""


@dataclass(frozen=True, eq=False)
class Electrode:
    channels: list[int]
    units: tuple[str, ...]
    shapes: tuple[Shape, ...]
    """The units', and then their competitors'. All are behind the live high-pass."""

    @property
    def waveforms_uv(self) -> Floats:
        """[shape, sample, wire]"""
        return np.array([shape.waveform_uv for shape in self.shapes], np.float32)

    def best_wire(self, unit: str) -> int:
        return int(np.abs(self.shapes[self.units.index(unit)].waveform_uv).max(axis=0).argmax())


def electrodes_of(units: UnitSet) -> list[Electrode]:
    return [
        Electrode(
            list(site.channels),
            tuple(unit.name for unit in site.units),
            _shapes(site, units.rate_hz),
        )
        for site in units.sites
    ]


def _shapes(site: AnySite, rate_hz: float) -> tuple[Shape, ...]:
    if isinstance(site, EarlySite):
        return site.shapes
    return tuple(_middle_of(unit.template, site, rate_hz) for unit in site.units)


def _middle_of(band: Band, site: EnvelopeSite, rate_hz: float) -> Shape:
    """Rough, but the sweeps' own spontaneous spikes refine it."""
    middle_uv = (band.low_counts + band.high_counts) / 2 * RAW_MICROVOLTS
    if site.filter == "none":
        middle_uv = middle_uv - middle_uv[0]
    fade = ((SHAPE_SAMPLES, SHAPE_SAMPLES), (0, 0))
    padded = np.pad(np.pad(middle_uv, ((6, 6), (0, 0)), "linear_ramp"), fade)
    if site.filter == "none":
        padded = signal.lfilter(*highpass_coefficients(rate_hz), padded, axis=0)
    first = SHAPE_SAMPLES + 6 + site.peak_sample - SHAPE_PEAK
    return Shape(padded[first : first + SHAPE_SAMPLES], ENVELOPE_RATE_HZ, 0.15)
