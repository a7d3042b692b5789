from pathlib import Path

import pytest

from spikematch.config.amplifiers import normalise_amplifier
from spikematch.errors import SpikematchError


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (" Lynx ", "lynx"),
        ("SpikeGLX", "spikeglx"),
        ("spikeglx:127.0.0.1", "spikeglx"),
        ("spikeglx : Rig-2.lab : 04142", "spikeglx:Rig-2.lab:4142"),
        ("spikeglx/IMEC1", "spikeglx/imec1"),
        ("spikeglx:127.0.0.1:1/2", "spikeglx:127.0.0.1:1/imec2"),
        ("Open Ephys:rig", "open-ephys:rig"),
        ("open_ephys", "open-ephys"),
        ("my rig.py:a:1/b", f"{Path.cwd()}/my rig.py:a:1/b"),
    ],
)
def test_spellings(text, name):
    assert normalise_amplifier(text) == name == normalise_amplifier(name)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "there is no amplifier"),
        ("spikegl", "'spikeglx'"),
        ("spikeglx:4142", "write spikeglx:HOST:PORT"),
        ("spikeglx:", "write spikeglx:HOST:PORT"),
        ("spikeglx:rig:1:2", "write spikeglx:HOST:PORT"),
        ("spikeglx:rig:70000", "no valid port"),
        ("spikeglx/nidq", "not a probe"),
        ("open-ephys/1", "in the plugin"),
        ("lynx:0.0.0.0:26090", "--listen"),
        ("x" * 5000, "too long"),
    ],
    ids=lambda text: text[:20],
)
def test_mistakes(text, cause):
    with pytest.raises(SpikematchError, match=cause):
        normalise_amplifier(text)
