"""RealtimeDecoder's own outputs, by the float64 model and by the C."""

import os
from pathlib import Path

import numpy as np
import pytest

from spikematch.decoder import (
    Decoder,
    DecoderOptions,
    MarkModel,
    Model,
    Track,
    Transitions,
    marks_of,
    reference,
)


@pytest.fixture(scope="module")
def data(recordings):
    default = recordings.parent / "decoder" / "reference.npz"
    return dict(np.load(Path(os.environ.get("SPIKEMATCH_DECODER_REFERENCE", default))))


@pytest.fixture(scope="module")
def track(data):
    return Track.from_arms(data["arm_coords"], [0, 0, 1, 2], len(data["occupancy_encoder"]))


@pytest.fixture(scope="module")
def model(data):
    groups = {
        name: (data["stored_mark"][own], data["stored_bin"][own])
        for name in np.unique(data["stored_tetrode"])
        for own in [data["stored_tetrode"] == name]
    }
    return Model(groups, data["occupancy_encoder"], 200)


def test_intensities_and_box_counts(data, model):
    occupancy, sigma = data["occupancy_encoder"], float(data["sigma"])
    fast = {name: MarkModel(*own[:2], occupancy, sigma) for name, own in model.groups.items()}
    keys = "query_mark", "query_tetrode", "query_jmi", "query_box_count"
    for mark, name, expected, count in zip(*map(data.get, keys), strict=True):
        slow = reference.intensity(*model.groups[name][:2], occupancy, mark, sigma)
        np.testing.assert_allclose(slow, expected, rtol=0, atol=1e-9)
        np.testing.assert_allclose(fast[name].intensity(mark), expected, rtol=0, atol=1e-5)
        assert fast[name].near(mark) == count if count >= 0 else fast[name].near(mark) < 10


def test_transitions(data, track):
    classifier = Transitions.classifier()
    matrices = [[classifier.matrix(each, track) for each in row] for row in classifier.movements]
    np.testing.assert_allclose(matrices, data["transition_continuous"], rtol=0, atol=1e-12)
    np.testing.assert_allclose(classifier.switches, data["transition_discrete"], rtol=0, atol=1e-12)


@pytest.mark.parametrize("channels", [4, 8])
def test_marks(data, channels):
    found = marks_of(data[f"waveform{channels}_raw"] * 0.195, reach=2)
    np.testing.assert_allclose(found, data[f"waveform{channels}_mark"], rtol=0, atol=1e-9)


@pytest.mark.parametrize("kind", ["uniform", "classifier"])
@pytest.mark.parametrize(("fast", "tolerance"), [(False, 1e-9), (True, 1e-4)])
def test_posteriors(data, track, model, kind, fast, tolerance):
    transitions = Transitions.classifier() if kind == "classifier" else Transitions()
    options = DecoderOptions(
        sigma=float(data["sigma"]),
        delay_us=6000,
        transitions=transitions,
        compatible=True,
        clock_hz=30_000,
    )
    if fast:
        decoder = Decoder(track, list(model.groups), options, model)
    else:
        decoder = reference.ReferenceDecoder(track, options, model)
    estimates, intensities = [], {}
    for number, tick in enumerate(data["tick_timestamp"].tolist()):
        for each in np.flatnonzero(data["spike_arrives_before_tick"] == number):
            spike = [data[f"spike_{key}"][each] for key in ("timestamp", "tetrode", "mark")]
            if fast:
                decoder.move(tick, data["spike_animal_bin"][each])
                decoder.spike(*spike)
                intensities[each] = decoder.intensity
            else:
                intensities[each] = decoder.spike(*spike, data["spike_animal_bin"][each])
        estimates.append(decoder.update(tick))
    found = dict(zip(estimates[0]._fields, zip(*estimates, strict=True), strict=True))
    for ours, theirs in (
        (list(intensities.values()), data["spike_jmi"][list(intensities)]),
        (found["likelihood"], data["likelihood"]),
        (found["joint"], data[f"posterior_{kind}"]),
    ):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance)
        print(f"largest difference {np.abs(ours - theirs).max():.1e}")
    for ours, theirs in {
        "left": "bin_left",
        "right": "bin_right",
        "spikes": "bin_spike_count",
        "likelihood_credible": "cred_likelihood",
        "posterior_credible": f"cred_post_{kind}",
    }.items():
        np.testing.assert_array_equal(found[ours], data[theirs])
    sharp = [[name or 0 for name in slots] for slots in found["sharp_groups"]]
    np.testing.assert_array_equal(sharp, data["sharp_tetrodes"])
    duplicates = decoder.counts["duplicates"] if fast else decoder.duplicates
    assert duplicates == data["duplicates_removed"]
