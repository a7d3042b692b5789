"""The simulator as an acquisition program."""

import json
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest
from click.testing import CliRunner

from spikematch.cli.collide import collide
from spikematch.cli.simulate import simulate
from spikematch.neuralynx import RAW_MICROVOLTS, packet_counts, packet_timestamps
from spikematch.rig import Recording, Scene
from spikematch.rig.closed_loop import STEP, ClosedLoop, WiredAnimal
from spikematch.rig.programs import PROGRAMS
from spikematch.sources.spikeglx import SpikeGlxSource


@pytest.mark.parametrize(("name", "loop_ms"), [("spikeglx", 1.3), ("falcon", 9.2), ("zmq", 14)])
def test_the_brain_holds_each_block_on_its_own_clock(name, loop_ms, monkeypatch):
    monkeypatch.setattr(sys, "setswitchinterval", lambda _: None)
    program, animal = PROGRAMS[name], WiredAnimal(Scene.random(rate_hz=30_000))
    numbers, ages_us = [], []

    class Server:
        def publish(self, first, packets, rate_hz):
            assert (first, len(packets)) == (len(numbers), program.block_samples)
            numbers.extend(packet_timestamps(packets))
            now_us = animal.now_us - STEP * 1e6 / rate_hz
            ages_us.extend(now_us - (first + np.arange(len(packets))) * 1e6 / rate_hz)

    ClosedLoop(animal, ("127.0.0.1", 0), 1000).play_through(Server(), program, 200_000)
    assert set(np.diff(numbers)) == {33, 34}
    assert min(ages_us) > program.hold_us
    assert np.mean(ages_us) == pytest.approx(1000 * loop_ms, abs=300)


def test_simulate_serves_its_neurons_as_spikeglx():
    command = [sys.executable, "-m", "spikematch", "simulate", "--amplifier", "spikeglx", "--json"]
    command += ["--to", "127.0.0.1:0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as simulator:
        try:
            port = int(simulator.stderr.readline().split(b":")[1])
            with closing(SpikeGlxSource("127.0.0.1", port)) as source:
                info, blocks = source.open(), []
                while sum(map(len, blocks)) < 1200:
                    if block := source.read():
                        blocks.append(block.samples * np.array(info.microvolts))
            simulator.terminate()
            assert json.loads(simulator.communicate(timeout=60)[0])["samples"] >= 1200
        finally:
            simulator.kill()
    sent = next(Recording(Scene.random(rate_hz=30_000)).blocks())
    assert (info.channels, info.rate_hz) == (32, 30_000)
    assert np.abs(np.vstack(blocks)[: len(sent)] - packet_counts(sent) * RAW_MICROVOLTS).max() < 0.4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("simulate --amplifier spikeglx --open-ephys zmq", "--open-ephys does not go with"),
        ("simulate --amplifier spikeglx --block 64", "--block does not go with"),
        ("simulate --amplifier spikeglx --loss 0.1", "--loss does not go with"),
        ("simulate --amplifier spikeglx/imec1", "has one stream"),
        ("simulate --amplifier open-ephys:127.0.0.1:1 --to 127.0.0.1:2", "--to does not go with"),
        ("collide --demo --amplifier spikeglx:127.0.0.1:1", "--demo has its own amplifier"),
    ],
)
def test_options_that_do_not_fit_are_refused(arguments, message):
    name, *rest = arguments.split()
    result = CliRunner().invoke({"simulate": simulate, "collide": collide}[name], rest)
    assert result.exit_code == 2
    assert message in result.output
