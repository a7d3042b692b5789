"""What the bench plays, and the units that it looks for."""

import tempfile
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikematch.learning import learn_units
from spikematch.neuralynx import RAW_MICROVOLTS, build_packets, packet_counts, packet_timestamps
from spikematch.neuralynx.packets import RawPackets
from spikematch.rig import Electrode, Neuron, Recording, Scene, save_spikes
from spikematch.units import Band, EnvelopeSite, Unit, UnitSet
from spikematch.units.unit import BAND_SAMPLES

TRAINING_US = 20_000_000
SHIFT_SAMPLES = 251  # between one copy of the electrode and the next
BAND_DEVIATIONS = 3
THESIS_PEAK = 7


class Material:
    """One electrode, on the first channels. Units are learned with the default options."""

    def __init__(self, electrode: Electrode, rate_hz: float, duration_us: int, seed: int) -> None:
        self.wires, self.rate_hz, self.duration_us = len(electrode.channels), rate_hz, duration_us
        self.electrode = replace(electrode, channels=tuple(range(self.wires)))
        self.scene, self.seed = Scene((self.electrode,), rate_hz=rate_hz), seed

    @cached_property
    def units(self) -> UnitSet:
        with tempfile.TemporaryDirectory() as folder:
            training = Recording(self.scene, TRAINING_US, self.seed + 1)
            return learn_units(save_spikes(training, Path(folder)))

    def recording(self, electrodes: Iterable[Electrode] = (), *, flat: bool = False) -> Recording:
        """A flat one lacks the offsets, LFP and hum that blind a matcher with no filter."""
        scene = replace(self.scene, electrodes=tuple(electrodes) or self.scene.electrodes)
        if flat:
            scene = replace(scene, offset_uv=0, lfp_uv=0, hum_uv=0)
        return Recording(scene, self.duration_us, self.seed)

    def copies(self, count: int) -> UnitSet:
        """The units, on each of the first electrodes of a `tiled` stream."""
        site: Any = self.units.sites[0]
        sites = [
            replace(
                site,
                name=f"E{copy}",
                channels=tuple(copy * self.wires + wire for wire in site.channels),
                units=tuple(replace(u, name=f"E{copy}.{i}") for i, u in enumerate(site.units)),
            )
            for copy in range(count)
        ]
        return UnitSet(self.rate_hz, tuple(sites))

    def tiled(self, channels: int) -> list[RawPackets]:
        """The electrode on all channels, each copy shifted in time."""
        recording, copies = self.recording(), channels // self.wires
        longer_us = self.duration_us + round(copies * SHIFT_SAMPLES * 1e6 / self.rate_hz)
        source = np.vstack(list(replace(recording, duration_us=longer_us).blocks()))
        wires, samples = packet_counts(source)[:, : self.wires], recording.samples or 0
        counts = np.hstack([wires[copy * SHIFT_SAMPLES :][:samples] for copy in range(copies)])
        return [build_packets(packet_timestamps(source[:samples]), counts)]

    def envelope(self, neuron: Neuron) -> EnvelopeSite:
        """The thesis's template of a neuron: a band around its raw waveform, on its best wire."""
        rng = np.random.default_rng(self.seed)
        waveforms_uv = [
            rng.normal(1, neuron.amplitude_spread) * neuron.shape(self._window_us(offset))
            for offset in rng.uniform(-0.5, 0.5, 500)
        ]
        mean_uv, variance = np.mean(waveforms_uv, axis=0), np.var(waveforms_uv, axis=0)
        wire = int(np.abs(mean_uv).max(axis=0).argmax())
        half_uv = BAND_DEVIATIONS * np.sqrt(variance[:, [wire]] + self._noise_uv**2)
        low, high = np.rint((mean_uv[:, [wire]] + [-half_uv, half_uv]) / RAW_MICROVOLTS).astype(int)
        unit = Unit(self.electrode.unit_name(neuron), Band(low, high))
        return EnvelopeSite(unit.name, (wire,), (unit,), 1000, peak_sample=THESIS_PEAK)

    @property
    def neurons(self) -> list[Neuron]:
        return [neuron for neuron in self.electrode.neurons if neuron.cell is not None]

    def _window_us(self, offset: float) -> NDArray[np.float64]:
        return (np.arange(BAND_SAMPLES) - THESIS_PEAK + offset) * 1e6 / self.rate_hz

    @cached_property
    def _noise_uv(self) -> float:
        silence = self.recording([replace(self.electrode, neurons=())], flat=True)
        return float(packet_counts(next(silence.blocks())).std()) * RAW_MICROVOLTS


def counts_of(recording: Recording) -> NDArray[np.int32]:
    return np.vstack([packet_counts(packets) for packets in recording.blocks()])
