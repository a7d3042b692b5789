"""The whole path on loopback: play a recording to a live run, and time its pulses from outside."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikematch.rig.amplifier import Amplifier
from spikematch.rig.pulses import PulseListener
from spikematch.rig.recording import Recording
from spikematch.rig.scoring import Score, read_times, score
from spikematch.runs import GuardRules, LineRules, LiveOptions, Run, Settings
from spikematch.units import UnitSet


@dataclass(frozen=True)
class Trial:
    scores: dict[str, Score]
    """Of the matches, against the true spikes."""
    processing_us: NDArray[np.float64]
    """For each pulse: from sending the deciding packet until the pulse was received."""
    peak_to_pulse_us: NDArray[np.float64]
    """For each pulse of a true spike: that, and the wait for the waveform."""
    summary: dict[str, Any]


def run_trial(units: UnitSet, recording: Recording, out: Path) -> Trial:
    packets = list(recording.blocks())  # made beforehand, so that the sender has a core to itself
    cpus = sorted(os.sched_getaffinity(0))
    spin = len(cpus) > 1
    with PulseListener() as listener:
        settings = Settings(
            rules=GuardRules(LineRules(min_interval_us=0)),
            live=LiveOptions(("127.0.0.1", 0), listener.output, cpu=cpus[-1] if spin else None),
        )
        with Run(units, settings, out, arm=True, control=False) as run:
            cpu = cpus[0] if spin else None
            with Amplifier(packets, run.granted.listen, spin=spin, cpu=cpu) as amplifier:
                while amplifier.playing:
                    run.step()
            run.step()
    truth = recording.truth()
    pulses = listener.pulses
    decided_us = np.array([pulse.timestamp_us for pulse in pulses], np.int64)
    received_ns = np.array([pulse.received_ns for pulse in pulses], np.int64)
    processing_us = (received_ns - amplifier.sent_at_ns(decided_us)).astype(float) / 1e3
    waits_us = np.array(
        [_wait_us(truth.get(units.names[pulse.unit]), pulse.timestamp_us) for pulse in pulses]
    )
    return Trial(
        score(truth, read_times(out / "matches.csv")),
        processing_us,
        (waits_us + processing_us)[~np.isnan(waits_us)],
        run.summary(),
    )


def _wait_us(peaks_us: NDArray[np.int64] | None, decided_us: int) -> float:
    """From a true peak to this match of it, or NaN if the match was false."""
    if peaks_us is None:
        return np.nan
    delays_us = score({"": peaks_us}, {"": np.array([decided_us])})[""].delays_us
    return float(delays_us[0]) if len(delays_us) else np.nan
