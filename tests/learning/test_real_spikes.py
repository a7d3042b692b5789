"""The main job on real spike files: their recorded waveforms, in a live stream over loopback."""

import numpy as np
import pytest

from spikematch.learning import learn_units
from spikematch.neuralynx import RAW_MICROVOLTS, build_packets, read_spikes
from spikematch.rig import Amplifier, PulseListener, Score, score
from spikematch.runs import GuardRules, LineRules, LiveOptions, Run, Settings

SPIKES, SPACING = 400, 200


def stream_of(files):
    """Each file's last unclipped waveforms in turn, on noise and offsets. Also the truth."""
    rng = np.random.default_rng(0)
    channels = 32 * (1 + max(max(file.channels) for file in files) // 32)
    samples = (SPIKES + 2) * SPACING
    microvolts = rng.normal(0, 3, (samples, channels)) + rng.uniform(-3000, 3000, channels)
    times_us = 10**6 + np.arange(samples) * 125 // 4
    truth = {}
    for index, file in enumerate(files):
        chosen = np.flatnonzero(~file.clipped)[-SPIKES:]
        peaks = SPACING * (1 + np.arange(SPIKES)) + index * SPACING // 2
        rows = peaks[:, None] + np.arange(32) - file.peak_index
        microvolts[rows[:, :, None], file.channels] += file.microvolts(chosen)
        for cell in np.unique(file.cells[chosen]):
            truth[f"{file.entity}.{cell}"] = times_us[peaks[file.cells[chosen] == cell]]
    return build_packets(times_us, np.rint(microvolts / RAW_MICROVOLTS).astype(np.int32)), truth


@pytest.mark.filterwarnings("ignore::spikematch.SpikematchWarning")
def test_recorded_waveforms_raise_pulses(recordings, tmp_path):
    paths = [next(recordings.glob("*/TT3_1m.ntt"))]
    units = learn_units(paths)
    packets, truth = stream_of([read_spikes(path) for path in paths])
    # The limits on time are wide, because a test machine may stall.
    rules = GuardRules(LineRules(1, 0), max_lateness_us=10**7, stream_timeout_us=10**7)
    with PulseListener() as listener:
        settings = Settings(rules=rules, live=LiveOptions(("127.0.0.1", 0), listener.output))
        with Run(units, settings, tmp_path / "run", arm=True) as run:
            with Amplifier([packets], run.granted.listen) as amplifier:
                while amplifier.playing:
                    run.step()
            for _ in range(10):
                run.step()
    pulses = {name: [] for name in truth}
    for pulse in listener.pulses:
        pulses[units.names[pulse.unit]].append(pulse.timestamp_us)
    results = score(truth, pulses)
    # Cells 5, 7 and 8 of this tetrode are poorly isolated, as their expected figures say.
    for name in "TT3.1", "TT3.2", "TT3.3", "TT3.4":
        assert results[name].f1 > 0.8, name
    precision = Score.pooled(results.values()).precision
    matches = [results[name].matches for name in units.names]
    expected = np.average([unit.quality.precision for unit in units.units], weights=matches)
    assert precision > 0.83
    assert precision == pytest.approx(expected, abs=0.05)
