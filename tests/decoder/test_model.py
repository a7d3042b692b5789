"""The C against the float64 model, and what a model keeps."""

import dataclasses
import subprocess
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from engine.native import build
from spikematch.decoder import (
    Decoder,
    DecoderOptions,
    MarkModel,
    Model,
    Track,
    Transitions,
    credible_bins,
    load_model,
    reference,
)
from spikematch.errors import SpikematchError

SEEDS = st.integers(0, 2**32 - 1)
MAZE = Track.from_arms([(0, 3), (5, 9), (11, 15)], [0, 0, 1, 2])


def cells(random, count, dimensions, bins):
    """Marks in a few clusters, each of which prefers a bin."""
    cell = random.integers(6, size=count)
    marks = random.uniform(60, 320, (6, dimensions))[cell]
    marks += random.normal(0, random.choice([0, 5, 14, 60]), marks.shape)
    places = np.where(random.random(count) < 0.7, cell, random.integers(len(bins), size=count))
    return marks.astype(np.float32).astype(float), np.asarray(bins)[places % len(bins)]


def trained(random, dimensions=4):
    visited = np.flatnonzero(MAZE.on_track)[1:]
    occupancy = np.zeros(MAZE.bins)
    occupancy[visited] = random.integers(1, 300, len(visited))
    return Model(
        {name: cells(random, 900, dimensions, visited) for name in (0, 7, 3)}, occupancy, 60
    )


@given(SEEDS, st.integers(1, 32), st.integers(0, 6000), st.sampled_from([1, 5, 41]))
def test_every_bin_of_an_intensity_is_right_to_five_figures(seed, dimensions, count, bins):
    random = np.random.default_rng(seed)
    marks, places = cells(random, count + 5, dimensions, range(bins))
    occupancy, sigma = random.integers(1, 500, bins).astype(float), random.choice([6, 20, 50])
    model = MarkModel(marks[5:], places[5:], occupancy, sigma)
    assert len(model) == count
    for mark in marks[:5] + np.float32(
        random.normal(0, 1, (5, dimensions)) * [[0], [9], [30], [90], [900]]
    ):
        mark = mark.astype(np.float32).astype(float)
        slow = reference.intensity(marks[5:], places[5:], occupancy, mark, sigma)
        np.testing.assert_allclose(model.intensity(mark), slow, rtol=3e-5)
        assert model.near(mark, 1.5) == np.all(abs(marks[5:] - mark) < 1.5 * sigma, axis=1).sum()


@settings(max_examples=40)
@given(SEEDS, st.booleans(), st.sampled_from(["uniform", "walk", "classifier", "own"]))
def test_posteriors_follow_the_model(seed, compatible, kind):
    random = np.random.default_rng(seed)
    model, own = trained(random), random.random((MAZE.bins,) * 2) * MAZE.on_track
    transitions = {
        "uniform": Transitions(),
        "walk": Transitions.random_walk(9),
        "classifier": Transitions.classifier(0.9),
        "own": Transitions(
            ["a", "b"], [[0.7, 0.3], [0.1, 0.9]], [[own / own.sum(1)[:, None], "identity"]] * 2
        ),
    }[kind]
    options = DecoderOptions(transitions=transitions, compatible=compatible, waiting_room=60)
    fast = Decoder(MAZE, list(model.groups), options, model)
    slow = reference.ReferenceDecoder(MAZE, options, model)
    for tick in range(12_000, 150_000, 6000):
        for _ in range(random.integers(6)):
            # On a coarse grid, so that there are duplicates, late ones and some on a bin's edge.
            time, name = tick + 1000 * int(random.integers(-10, 3)), random.choice([0, 7, 3])
            mark = model.groups[name].marks[random.integers(900)]
            fast.move(time, bin := random.choice(np.flatnonzero(MAZE.on_track)))
            fast.spike(time, name, mark)
            slow.spike(time, name, mark, bin)
        ours, theirs = fast.update(tick), slow.update(tick)
        np.testing.assert_allclose(ours.joint, theirs.joint, rtol=0, atol=1e-4)
        np.testing.assert_allclose(ours.likelihood, theirs.likelihood, rtol=0, atol=1e-4)
        assert (ours[:3], ours.sharp_groups) == (theirs[:3], theirs.sharp_groups)
    counts = fast.counts
    assert counts["duplicates"] == slow.duplicates
    assert counts["spikes"] == counts["used"] + counts["late"] + slow.duplicates + len(slow.waiting)


@given(st.lists(st.integers(0, 8), min_size=1, max_size=70).filter(any), st.floats(0.01, 0.99))
def test_credible_intervals(weights, mass):
    probabilities = np.array(weights) / sum(weights)
    assert credible_bins(probabilities, mass) == reference.credible_bins(probabilities, mass)


ODD = st.sampled_from([0, 100, 250, -1e6, 1e6, 1e300, np.inf, np.nan, 5e-324])
STEP = st.tuples(st.integers(0, 2), st.integers(0, 2**63 - 1) | st.integers(0, 9000), ODD)


@given(st.lists(st.tuples(STEP, st.integers(-2, 17)), max_size=80), st.booleans())
def test_no_input_gives_a_nan(steps, compatible):
    stuck = Transitions(["still"], [[1]], [["identity"]])
    options = DecoderOptions(
        2, transitions=stuck, capacity=3, waiting_room=4, compatible=compatible
    )
    decoder = Decoder(MAZE, [0, 1], options)
    for (action, time, value), number in steps:
        if action == 0:
            decoder.move(time, number, training=True)
        elif action == 1:
            decoder.spike(time, number % 3, [value, 100])
            assert np.isfinite(decoder.intensity).all()
        else:
            estimate = decoder.update(time)
            assert estimate.posterior[MAZE.on_track].sum() == pytest.approx(1)
            assert estimate.likelihood[MAZE.on_track].sum() == pytest.approx(1)


def test_silence_is_evidence_in_proportion_to_the_rate():
    decoder = Decoder(Track.from_arms([(0, 1)]), [1], DecoderOptions(1, bin_us=10_000))
    for frame in range(2001):  # 100 Hz in bin 0, and 20 Hz in bin 1
        decoder.move(frame * 50_000, frame % 2, training=frame < 2000)
        for spike in range(1 if frame % 2 else 5):
            decoder.spike(frame * 50_000 + spike, 1, [100])
    likelihood = decoder.update(200_000_000).likelihood
    assert likelihood[0] / likelihood[1] == pytest.approx(np.exp(-80 * 0.01), rel=0.01)


def test_a_strange_mark_points_nowhere_and_an_unvisited_bin_stays_possible():
    model = trained(np.random.default_rng(1))
    decoder = Decoder(MAZE, [7], model=model)
    decoder.spike(0, 7, [5000] * 4)
    np.testing.assert_allclose(decoder.intensity, MAZE.on_track / MAZE.on_track.sum())
    decoder.spike(0, 7, model.groups[7].marks[0])
    assert model.occupancy[0] == 0 < decoder.intensity[0]
    assert MarkModel([[1]], [0], [0, np.nan, 0]).intensity([1]).tolist() == [0.5, 0, 0.5]


def test_gates_and_counts():
    options = DecoderOptions(1, least_amplitude=50, fewest_near=2, waiting_room=2)
    decoder = Decoder(MAZE, [4], options)
    decoder.move(0, 2, training=True)
    fates = [decoder.spike(time, 4, [mark]) for time, mark in enumerate([50, 99, 98, 97, 300])]
    assert fates == ["small", "unknown", "unknown", "waiting", "unknown"]
    assert decoder.spike(9, 5, [99]) == decoder.spike(9, 4, [np.nan]) == "invalid"
    for wild in 10**15, 10**16, 10:  # long after the last frame, so not learned; and then in time
        decoder.spike(wild, 4, [99])
    assert decoder.update(8000).spikes == 2
    decoder.move(20, 2, training=False)
    assert decoder.spike(5999, 4, [99]) == "late"
    counts = decoder.counts
    assert (counts["stored"], counts["crowded_out"], counts["late"]) == (5, 2, 1)
    assert decoder.model().occupancy.sum() == 1


def test_a_full_store_is_an_even_sample_of_the_whole_training():
    decoder, random = Decoder(MAZE, [1], DecoderOptions(2, capacity=2000)), np.random.default_rng(2)
    for time in range(30_000):
        decoder.move(time, 5 + time // 6000, training=True)
        decoder.spike(time, 1, [time, random.normal(100, 30)])
    marks, bins, offered = decoder.model().groups[1]
    assert (len(set(marks[:, 0])), offered) == (2000, 30_000)
    np.testing.assert_array_equal(bins, 5 + marks[:, 0] // 6000)
    np.testing.assert_allclose(np.bincount(bins)[5:], 400, atol=70)


def test_no_order_of_marks_keeps_a_store_from_filling():
    rising = 1.001 ** np.arange(12_000)[:, None]
    for marks in rising, rising[::-1], rising**0:
        assert len(MarkModel(marks, np.arange(12_000) // 2000, np.ones(6))) == 12_000


def test_a_saved_model_decodes_alike(tmp_path):
    model = trained(np.random.default_rng(3))
    first = Decoder(MAZE, [0, 7, 3], model=model)
    first.model().save(tmp_path / "model.npz")
    second = Decoder(MAZE, [0, 7, 3], model=load_model(tmp_path / "model.npz"))
    for decoder in first, second:
        decoder.spike(1, 3, model.groups[3].marks[0])
    np.testing.assert_allclose(first.update(8000).joint, second.update(8000).joint, atol=1e-6)
    content = (tmp_path / "model.npz").read_bytes()
    for broken in content[:-900], content[:900] + bytes(99) + content[999:], b"":
        (tmp_path / "model.npz").write_bytes(broken)
        with pytest.raises(SpikematchError, match="damaged"):
            load_model(tmp_path / "model.npz")


def test_version_1_opens_whole():
    model = load_model(Path(__file__).with_name("model-version-1.npz"))
    assert (model.occupancy.tolist(), model.spike_counts.tolist()) == ([3, 0, 9], [4, 0, 1])
    [(name, (marks, bins, offered))] = model.groups.items()
    assert (name, marks.tolist(), bins.tolist()) == (12, [[80.5, 1], [2, 3]], [0, 2])
    assert (offered, model.training_s) == (5, 0.4)


def test_realtime_decoders_models(tmp_path):
    for name, index in (1, 2), (12, 9):
        np.savez(
            tmp_path / f"20250101_120000_rat_trode_{name}.encoder.npz",
            marks=np.arange(12.0).reshape(3, 4),
            positions=np.float32([0, 2, 2]),
            mark_idx=[index],
            occupancy=[30, np.nan, 60],
            occupancy_ct=[90],
        )
    for path in tmp_path, tmp_path / "rat", tmp_path / "20250101_120000_rat":
        model = load_model(path)
        assert {name: len(own.bins) for name, own in model.groups.items()} == {1: 2, 12: 3}
        assert (model.training_s, model.spike_counts.tolist()) == (3, [4, 0, 7])
    with pytest.raises(SpikematchError, match="no model"):
        load_model(tmp_path / "mouse")
    with pytest.raises(SpikematchError, match="other bins"):
        Decoder(MAZE, [1], model=model)
    with pytest.raises(SpikematchError, match="no group 2"):
        Decoder(Track.from_arms([(0, 2)]), [2], model=model)


def test_distances_follow_the_track_through_corners_junctions_and_loops():
    square = [(0, 0, 40, 0), (40, 0, 40, 40), (40, 40, 0, 40), (0, 40, 0, 0)]
    track = Track.from_segments([*square, (25, 0, 25, -30), (99, 99, 99, 109)], 10, {"tail": [4]})
    assert (track.bins, track.arms) == (20, {"tail": (16, 17, 18)})
    assert track.distances_cm[0, [3, 4, 8, 15, 18, 19]].tolist() == [30, 40, 80, 10, 45, np.inf]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: MarkModel(np.zeros((1, 33)), [0], [1]), "dimensions"),
        (lambda: MarkModel([[np.nan]], [0], [1]), "not a number"),
        (lambda: MarkModel([[1]], [1], [1]), "bin"),
        (lambda: MarkModel([[1]], [0], [-1]), "negative"),
        (lambda: MarkModel([[1]], [0], [1], 0), "sigma"),
        (lambda: MarkModel([[1]], [0], [1]).intensity([1, 2]), "1 values"),
        (lambda: MarkModel([[1]], [0], [1]).intensity([np.inf]), "not a number"),
        (lambda: Track.from_arms([(0, 4), (4, 6)]), "share"),
        (lambda: Track.from_arms([(0, 10**12)]), "1024 bins"),
        (lambda: Track.from_segments([(0, 0, 1e9, 0)]), "1024 bins"),
        (lambda: Transitions(["a"], [[0.5]]), "summing to 1"),
        (lambda: Decoder(MAZE, [1, 1]), "once"),
        (lambda: Decoder(MAZE, range(999), DecoderOptions(capacity=10**6)), "GiB"),
        (lambda: dataclasses.replace(DecoderOptions(), delay_us=-1), "delay_us"),
    ],
)
def test_mistakes_name_their_cause(make, cause):
    with pytest.raises(SpikematchError, match=cause):
        make()


def test_the_c_is_clean_under_the_sanitizers(tool, tmp_path):
    tool("cc")
    program = build(
        Path(__file__).with_name("churn.c"),
        tmp_path / "churn",
        folders=["decoder", "graph", "core", "kernels"],
    )
    done = subprocess.run([program], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
