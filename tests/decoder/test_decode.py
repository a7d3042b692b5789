"""`spikematch decode`, its session files and its records."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from runs.live_run import until
from spikematch.decoder import Feed, load_experiment, read_records
from spikematch.decoder.sessions import load_session
from spikematch.decoder.sources import SAMPLE, SPIKE, TASK_STATE
from spikematch.errors import SpikematchError
from spikematch.graph import GraphRun, RunOptions, replay_graph
from spikematch.rig.rat import SETTINGS, Rat, Remote, score_rewards

TABLES = (
    "spikes",
    "likelihoods",
    "posteriors",
    "occupancy",
    "position",
    "ripples",
    "events",
    "timings",
)
TINY = {
    "spike_time_s": [11.0, 10.0, 12.0, 14.0],
    "spike_group": [4, 2, 4, 2],
    "spike_mark_uv": [[1, 2], [3, 4], [5, 6], [7, 8]],
    "frame_time_s": [10.0, 13.0],
    "frame_leds": [[1, 1], [2, 2]],
}
ON_A_LINE = "source: {{type: file, file: {}}}\ntrack: {{segments: [[0, 1, 50, 1]]}}\n"


def replay(file, out, **options):
    experiment = load_experiment(file, **options)
    return experiment.report(replay_graph(experiment.graph, out=out), plot=False)


@pytest.fixture(scope="module")
def rat(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rat")
    Rat(training_trips=4, feedback_trips=1, seed=1).save(folder)
    return folder


@pytest.fixture(scope="module")
def figures(rat):
    return replay(rat / "decoder.yaml", rat / "run")


@pytest.fixture
def tiny(tmp_path):
    """The experiment of a tiny session, whose arrays can be changed, or removed by None."""

    def load(options="", more="", **changes):
        arrays = {name: own for name, own in (TINY | changes).items() if own is not None}
        np.savez(tmp_path / "tiny.npz", **arrays)
        (tmp_path / "tiny.yaml").write_text(ON_A_LINE.format(f"tiny.npz, {options}") + more)
        return load_experiment(tmp_path / "tiny.yaml")

    return load


def played(experiment):
    source = experiment.graph.processors["source"].source
    source.open()
    feed = Feed(source)
    while source.read(feed):
        pass
    return feed.take()


def test_the_demo_rewards_the_true_events(cli, tmp_path):
    done = cli("decode", "--demo", "--json", "--out", "run")
    found = json.loads(done.stdout)["decoding"]
    truth = found["truth"]
    assert truth["remote_events"] == truth["other_events"] == 24
    assert truth["rewarded"] >= 22
    assert truth["false_triggers"] == 0
    assert found["median_error_cm"] <= 10
    assert "drives ttl (pulse line 0)" in done.stderr
    assert Path(found["plot"]).read_bytes().startswith(b"\x89PNG")
    assert load_experiment(tmp_path / "run" / "graph.yaml").recorded


def test_rewards_are_scored_against_the_truth():
    remotes = [
        Remote(1, 1.1, "left", False),
        Remote(2, 2.1, "right", False),
        Remote(3, 3.1, "left", True),
    ]
    found = score_rewards(remotes, [0.9, 1.03, 2.05])
    assert (found["rewarded"], found["false_triggers"], found["median_delay_ms"]) == (1, 2, 30)


@pytest.mark.parametrize("name", TABLES)
def test_a_table_opens_in_pandas(figures, name):
    ours, theirs = read_records(figures["records"])[name], pd.read_hdf(figures["records"], name)
    assert len(ours)
    pd.testing.assert_frame_equal(ours, theirs, check_dtype=False, check_column_type=False)


def test_the_records_hold_what_was_played(rat, figures):
    tables, session = read_records(rat / "run"), np.load(rat / "session.npz")
    spikes, bins, frames = tables["spikes"], tables["posteriors"], tables["position"]
    assert np.array_equal(spikes.timestamp_us, np.round(session["spike_time_s"] * 1e6))
    assert np.array_equal(spikes.group, session["spike_group"])
    assert np.array_equal(spikes.filter(regex="^mark_"), session["spike_mark_uv"])
    assert np.array_equal(frames[["x", "y", "x2", "y2"]], session["frame_leds"])
    assert spikes.stored.sum() == figures["spikes"]["stored"]
    assert bins.spikes.sum() == figures["spikes"]["used"]
    posterior = bins.filter(regex="^bin_").to_numpy()
    assert np.allclose(posterior.sum(axis=1), 1, atol=1e-5)
    assert np.array_equal(posterior[bins.index, bins.peak_bin], posterior.max(axis=1))
    learned = frames.bin[tables["occupancy"].training == 1]
    assert np.array_equal(tables["occupancy"].filter(regex="^bin_").iloc[-1], np.bincount(learned))
    assert tables["events"].timestamp_us.min() > 1e6 * session["state_time_s"][1]
    assert figures["pulses"] == {"reward": figures["events"]["reward"]}
    assert figures["dropped_rows"] == {}


def test_records_replay_to_the_same_rewards(rat, figures, tmp_path):
    (tmp_path / "lab.yaml").write_text(SETTINGS.replace("  ripple:", "#"))
    again = replay(tmp_path / "lab.yaml", tmp_path / "run", session=figures["records"])
    first, second = (read_records(each["records"], "events")["events"] for each in (figures, again))
    assert list(second.timestamp_us) == list(first.timestamp_us[first.event == "reward"])


def test_a_saved_model_needs_no_training(rat, figures, tmp_path):
    (rat / "trained.yaml").write_text(SETTINGS.replace("type: file", "type: file, train until: 0"))
    trained = replay(rat / "trained.yaml", tmp_path / "a", model=figures["model"])
    untrained = replay(rat / "trained.yaml", tmp_path / "b")
    assert trained["spikes"]["stored"] == 0
    assert trained["median_error_cm"] <= 10
    assert (untrained["median_error_cm"], untrained["pulses"]) == (None, {})


def test_rows_that_a_ring_dropped_are_counted(tiny, tmp_path):
    """On the longest track, one step of a replay has more of these time bins than a ring holds."""
    tiny("end: 0.25 s", "decoder: {time bin: 0.1 ms}\n")
    file = tmp_path / "tiny.yaml"
    file.write_text(file.read_text().replace("50, 1]", "5120, 1]"))
    experiment = load_experiment(file)
    found = experiment.report(replay_graph(experiment.graph, out=tmp_path / "run"), plot=False)
    [dropped] = found["dropped_rows"].values()
    assert dropped + found["time_bins"] == experiment.decoder.decoder.counts["bins"]


def test_a_session_is_cut_and_given_a_clock(tiny):
    times_us, rows = played(tiny("start: 0.5 s, end: 75 %, train until: 1.5"))
    spikes, states = rows[:, 0] == SPIKE, rows[:, 0] == TASK_STATE
    assert times_us[spikes].tolist() == [11_000_000, 12_000_000]
    assert rows[spikes, 1:4].tolist() == [[1, 1, 2], [1, 5, 6]]
    assert (times_us[states].tolist(), rows[states, 1].tolist()) == (
        [10_500_000, 11_500_000],
        [1, 2],
    )
    assert np.array_equal(times_us[rows[:, 0] == SAMPLE], np.arange(10_500_000, 13_000_001, 2000))


def test_an_epoch_of_waveforms_under_other_names(tiny):
    waveforms = np.zeros((4, 2, 3))
    waveforms[:, :, 1] = TINY["spike_mark_uv"]
    changes = {"spike_mark_uv": None, "spike_waveform_uv": waveforms, "spike_group": None}
    changes |= {"spike_tetrode": [4, 2, 4, 2], "spike_epoch": [1, 1, 2, 2], "pos_epoch": [1, 2]}
    _, rows = played(tiny("epoch: 2, groups: [2]", **changes))
    assert rows[rows[:, 0] == SPIKE, 1:4].tolist() == [[0, 7, 8]]


@pytest.mark.parametrize(
    ("options", "changes", "message"),
    [
        (
            "",
            {"spike_group": None, "spike_groups": [1]},
            "needs the array spike_group.*'spike_groups'",
        ),
        ("", {"spike_group": [1, 2]}, "spike_group has 2 rows, and spike_time_s 4"),
        ("", {"spike_group": [1, 2, 2.5, 3]}, "whole numbers"),
        ("", {"spike_time_s": [1, 2, np.nan, 3]}, "no NaN"),
        ("", {"spike_time_s": [1, 2, 3, 4]}, "share no time"),
        ("", {"spike_time_s": [1, 2, 3, 4e6]}, "over a week"),
        ("", {"frame_leds": [["a", "b"]] * 2}, "must hold numbers"),
        ("", {"frame_leds": np.array([{}, {}])}, "is not a session"),
        ("", {"frame_segment": [0, 0]}, "or neither"),
        ("", {"lfp_time_s": [11, 11], "lfp_uv": [0, 0]}, "must rise"),
        ("", {"version": 2}, "later spikematch"),
        ("start: 5 s", {}, "the session lasts 4.0 s"),
        ("groups: [3]", {}, "no spikes of group 3"),
        ("epoch: 3", {"spike_epoch": [1, 1, 2, 2]}, r"no epoch 3, only \[1, 2\]"),
    ],
)
def test_a_bad_session_is_refused(tiny, options, changes, message):
    with pytest.raises(SpikematchError, match=message):
        tiny(options, **changes)


def test_a_real_session_loads(recordings):
    [file] = (recordings.parent / "decoder").glob("*/bon03_flat.npz")
    session = load_session(file, epoch=4)
    assert session.dimensions == 1
    assert 900e6 < session.end_us - session.start_us < 1000e6


def test_a_check_opens_nothing(cli, rat, tmp_path):
    assert "processors" in cli("decode", rat / "decoder.yaml", "--check").stdout
    assert "must end in" in cli("decode", rat / "decoder.yaml", "--plot", "a.txt", ok=False).stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.live
def test_the_task_state_follows_its_file(tiny, tmp_path):
    file, said = tmp_path / "state.txt", []
    graph = tiny(more="task state file: state.txt\n", frame_time_s=[10, 1000]).graph
    options = RunOptions(scheduler="default", wait="block")
    with (
        pytest.raises(SpikematchError, match="there is no file"),
        GraphRun(graph, options, tmp_path / "run"),
    ):
        pass
    file.write_text("1\n2\n\n")
    with GraphRun(graph, options, tmp_path / "run", log=lambda _, line: said.append(line)) as run:
        assert graph.get("decoder.task state") == 2
        file.write_text("1\noops\n")
        until(lambda: run.step() is None or any("oops" in line for line in said))
        assert graph.get("task state") == 2
        file.write_text("2\r\n1\r\n \r\n", "utf-16")
        until(lambda: run.step() is None or graph.get("task state") == 1)


@pytest.mark.live
def test_a_killed_runs_records_open(rat, tmp_path):
    def rows():
        try:
            return len(read_records(tmp_path / "run", "timings")["timings"])
        except (SpikematchError, OSError, KeyError, RuntimeError):
            return 0

    command = [sys.executable, "-m", "spikematch", "decode", rat / "decoder.yaml", "--live"]
    command += ["--out", tmp_path / "run", "--scheduler", "default", "--wait", "block"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            until(lambda: rows() > 50, 0.05)
        finally:
            process.kill()
    assert len(pd.read_hdf(tmp_path / "run" / "recorder" / "records.h5", "posteriors")) > 50
