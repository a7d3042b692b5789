"""Collisions must follow from the spikes' travel, at the boundary that the textbook gives."""

import math

import pytest

from spikematch.rig.brain import Axon, Cell, LiveCell, Synapse

AXON = Axon(conduction_us=3900, refractory_us=1000, excitation_us=100, jitter_us=0)
LATENCY_US = 4000


def after_a_spike(cell, delay_us):
    """The latencies of what follows a stimulus this long after the first spontaneous spike."""
    live = LiveCell(cell, seed=1)
    spike_us = live.next_us
    stimulus_us = spike_us + delay_us
    live.advance(stimulus_us)
    live.stimulate(stimulus_us, 0)
    firings = live.advance(stimulus_us + 20_000)
    return [round(f.time_us - stimulus_us) for f in firings if f.time_us != spike_us]


@pytest.mark.parametrize("delay_us", [-3900, -100, 0, 2000, 3700, 4790])
def test_a_spike_on_the_axon_cancels_the_response(delay_us):
    assert after_a_spike(Cell(0.01, axon=AXON), delay_us) == []


@pytest.mark.parametrize("delay_us", [4810, 50_000])
def test_a_spike_that_has_passed_does_not(delay_us):
    assert after_a_spike(Cell(0.01, axon=AXON), delay_us) == [LATENCY_US]


def test_a_synaptic_response_never_collides_but_needs_an_excitable_cell():
    synapse = Synapse(LATENCY_US, 0, 1)
    assert after_a_spike(Cell(0.01, synapse=synapse), 300) == [LATENCY_US]
    assert after_a_spike(Cell(0.01, 5000, synapse=synapse), 300) == []


@pytest.mark.parametrize(("gap_us", "answers"), [(900, 1), (1100, 2)])
def test_the_axon_is_refractory_to_a_second_pulse(gap_us, answers):
    live = LiveCell(Cell(0, refractory_us=500, axon=AXON), seed=1)
    live.stimulate(0, 0)
    live.stimulate(gap_us, 0)
    live.stimulate(30_000, 1)
    assert len(live.advance(math.nextafter(math.inf, 0))) == answers
