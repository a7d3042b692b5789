"""What a filter does to each frequency and to an impulse, in figures and as a picture."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikematch.graph.filtering import FilterNode, Values
from spikematch.graph.filters import Filter
from spikematch.units.plot import check_picture_path, new_figure

POINTS = 4096
HALF_POWER_DB = 10 * np.log10(2)
SHOWN_DB, MEANINGFUL_DB = 100, 40
LONGEST_IMPULSE, IMPULSE_ENERGY = 1 << 17, 0.9999


@dataclass(frozen=True)
class Response:
    hz: Values
    gain_db: Values
    phase_degrees: Values
    delay_ms: Values
    """The group delay."""

    @property
    def passes(self) -> NDArray[np.bool_]:
        return np.asarray(self.gain_db >= self.gain_db.max() - HALF_POWER_DB)

    def summary(self) -> dict[str, Any]:
        edges = np.flatnonzero(np.diff(self.passes, prepend=False, append=False)).reshape(-1, 2)
        delays_ms = self.delay_ms[self.passes]
        return {
            "peak_gain_db": float(self.gain_db.max()),
            "pass_bands_hz": self.hz[edges - [0, 1]].tolist(),
            "group_delay_ms": {"least": float(delays_ms.min()), "most": float(delays_ms.max())},
        }


def response_of(chosen: Filter, rate_hz: float) -> Response:
    hz = np.geomspace(rate_hz * 1e-6, rate_hz / 2 * (1 - 1e-6), 4 * POINTS)
    back = np.exp(-2j * np.pi * hz / rate_hz)
    factors: list[tuple[Any, int]] = [(chosen.taps or (chosen.gain,), 1)]
    for b0, b1, b2, a1, a2 in chosen.sections:
        factors += ((b0, b1, b2), 1), ((1, a1, a2), -1)
    logarithm, delay = np.zeros(len(hz), complex), np.zeros(len(hz))
    # Factor by factor, since the product's coefficients would drown in rounding.
    for coefficients, power in factors:
        value = np.polyval(coefficients[::-1], back)
        value[value == 0] = 1e-150
        ramp = np.polyval((np.arange(len(coefficients)) * coefficients)[::-1], back)
        logarithm, delay = logarithm + power * np.log(value), delay + power * (ramp / value).real
    phase = np.unwrap(logarithm.imag)
    peak = logarithm.real.argmax()
    phase -= 2 * np.pi * np.round(phase[peak] / (2 * np.pi))
    return Response(hz, 20 / np.log(10) * logarithm.real, np.degrees(phase), 1000 * delay / rate_hz)


def impulse_response(chosen: Filter) -> Values:
    """From the engine's node, until it has died away."""
    impulse = np.eye(len(chosen.taps) or LONGEST_IMPULSE, 1)
    values = FilterNode(chosen, 1)(impulse)[:, 0]
    energy = np.cumsum(values**2)
    return values if chosen.taps else values[: energy.searchsorted(IMPULSE_ENERGY * energy[-1]) + 8]


def plot_filter(chosen: Filter, rate_hz: float, path: str | Path, title: str = "") -> None:
    check_picture_path(path)
    response, impulse = response_of(chosen, rate_hz), impulse_response(chosen)
    hz, peak_db = response.hz, response.gain_db.max()
    edges_hz = hz[np.flatnonzero(np.diff(response.passes))]
    lowest_hz, highest_hz = (edges_hz[0] / 10, edges_hz[-1] * 10) if len(edges_hz) else (0, np.inf)
    shown = (hz >= lowest_hz) & (hz <= highest_hz)
    # Where little passes, phase and delay mean little, and would take over the scale.
    hidden = np.where(response.gain_db > peak_db - MEANINGFUL_DB, 0, np.nan)

    figure = new_figure(10, 6)
    figure.suptitle(title.replace("$", r"\$"))
    (gain, phase), (delay, pulse) = figure.subplots(2, 2)
    for panel, values, name, unit in (
        (gain, response.gain_db.clip(peak_db - SHOWN_DB), "Gain", "dB"),
        (phase, response.phase_degrees + hidden, "Phase", "degrees"),
        (delay, response.delay_ms.round(6) + hidden, "Group delay", "ms"),
    ):
        panel.semilogx(hz[shown], values[shown])
        panel.set(title=name, xlabel="Hz", ylabel=unit, xlim=hz[shown][[0, -1]])
        band = {"transform": panel.get_xaxis_transform(), "color": "0.9", "zorder": 0}
        panel.fill_between(hz, 0, 1, where=response.passes, label="within 3 dB", **band)
        panel.grid(alpha=0.3)
    gain.legend(fontsize="small")
    pulse.plot(
        np.arange(len(impulse)) * 1000 / rate_hz, impulse, ".-" if len(impulse) < 100 else "-"
    )
    pulse.set(title="Impulse response", xlabel="ms")
    pulse.grid(alpha=0.3)
    figure.savefig(path)
