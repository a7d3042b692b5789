"""`collide --demo` on the simulated SpikeGLX and Open Ephys."""

import json
import shutil
import subprocess
import sys

import pytest

from spikematch import SpikematchWarning
from spikematch.collision import read_runs

pytestmark = pytest.mark.live


@pytest.mark.parametrize(
    ("amplifier", "site", "timed_by", "held_us", "latency_us"),
    [
        ("spikeglx", "V4=0:6", "the read-back bit", 1100, 5500),
        ("open-ephys", "V4=0", "the artefact's onset", 7000, 14_500),
    ],
    ids=["spikeglx", "open-ephys"],
)
def test_the_demo_gives_the_truth(tmp_path, amplifier, site, timed_by, held_us, latency_us):
    command = [sys.executable, "-m", "spikematch", "collide", "--demo", "--amplifier", amplifier]
    command += ["--site", site, "--electrodes", "1", "--neurons", "1", "--sweep-trials", "0"]
    command += ["--baseline", "3s", "--seed", "1", "--json", "--out", tmp_path / "screen"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=280)
    assert done.returncode == 0, done.stdout + done.stderr
    result = json.loads(done.stdout)
    unit, loop = result["units"]["TT1.1"], result["loop"]
    assert (result["ended"], unit["verdict"]) == ("finished", "antidromic")
    assert unit["latency_us"] == pytest.approx(latency_us, abs=100)
    assert loop["timed_by"] == [timed_by]
    assert loop["min_us"] > held_us
    assert "triggering can test latencies from" in done.stderr

    # With no signal, only a wire can time the stimuli.
    bare = shutil.copytree(tmp_path / "screen", tmp_path / "bare", ignore=lambda *_: ["sweeps.nrd"])
    if ":" in site:
        assert len(read_runs(bare).all_stimuli) == result["stimuli"] - result["unread"]
    else:
        with pytest.warns(SpikematchWarning, match="came later than they were logged"):
            assert not len(read_runs(bare).all_stimuli)
