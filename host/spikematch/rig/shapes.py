"""Spike shapes, as functions of time, so that a spike can fall between two samples."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline

Floats = NDArray[np.float64]
# Microvolts as [time, wire], from microseconds after the peak.
Shape = Callable[[Floats], Floats]

BEFORE_PEAK_US, AFTER_PEAK_US = 1000, 3000  # outside these, every shape is taken as zero
FADE_US = 400


def draw_shape(rng: np.random.Generator, amplitudes_uv: Floats, width_us: float) -> Shape:
    """An unfiltered spike: a small hump, a trough about `width_us` wide, and a slow rebound."""
    widths_us = width_us * rng.uniform(0.92, 1.08, len(amplitudes_uv))
    lags_us = rng.uniform(-15, 15, len(amplitudes_uv))
    hump, rebound = rng.uniform(0.03, 0.18), rng.uniform(0.2, 0.45)

    def outline(times_us: Floats) -> Floats:
        x = (times_us[:, None] - lags_us) / widths_us

        def bump(centre: float, rise: float, fall: float) -> Floats:
            return np.asarray(np.exp(-0.5 * ((x - centre) / np.where(x < centre, rise, fall)) ** 2))

        before, after = hump * bump(-1, 0.4, 0.3), rebound * bump(1.9, 0.7, 1.6)
        return np.asarray(before - bump(0, 0.34, 0.55) + after)

    near_us = np.arange(-200.0, 200.0)
    near = outline(near_us)
    peak_us = near_us[near[:, amplitudes_uv.argmax()].argmin()]
    gains = amplitudes_uv / -near.min(axis=0)
    # A spline is quicker to evaluate, for each of a large scene's thousands of spikes a second.
    knots_us = np.arange(-BEFORE_PEAK_US, AFTER_PEAK_US + 1, 20.0)
    shape: Shape = CubicSpline(knots_us, outline(knots_us + peak_us) * gains)
    return shape


def recorded_shape(microvolts: Floats, peak_index: int, rate_hz: float) -> Shape:
    """A waveform [sample, wire], interpolated, and faded out beyond its ends."""
    knots_us = (np.arange(len(microvolts)) - peak_index) * 1e6 / rate_hz
    spline = CubicSpline(knots_us, microvolts)

    def shape(times_us: Floats) -> Floats:
        inside_us = times_us.clip(knots_us[0], knots_us[-1])
        beyond = np.minimum(np.abs(times_us - inside_us) / FADE_US, 1)
        faded: Floats = spline(inside_us) * np.cos(beyond * np.pi / 2)[:, None] ** 2
        return faded

    return shape
