"""`mpiexec -n N spikematch decode`, with the real mpiexec."""

import json
import os
import select
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from runs.live_run import until
from spikematch.control.client import request
from spikematch.decoder import load_experiment, read_records
from spikematch.graph import replay_graph
from spikematch.rig.rat import SETTINGS, Rat

MPIEXEC = Path(sys.executable).with_name("mpiexec")
LIVE = ["--live", "--scheduler", "default", "--wait", "block", "--max-lateness", "10s"]
CRAMPED = "decoder: {capacity: 150, fewest near: 2, waiting room: 4, least amplitude: 90}\n"
EAGER = SETTINGS.partition("events:")[0].replace("type: file", "type: file, train until: 0") + (
    "events: {home: {type: remote, arm: home, threshold: 0.01, others: [], tetrodes: 1}}\n"
    "outputs: {ttl: {protocols: {home: {high: [0]}}}}\n"
)
# The command, on a machine where `before()` happens before each answer.
TROUBLED = """
import os, pathlib, signal, time
from spikematch.cli import main
from spikematch.decoder import spread
spread.ANSWERING_S, answer = 1, spread.Share.answer
def troubled(*given):
    if int(os.environ["PMI_RANK"]) == 1 and pathlib.Path("trouble").exists():
        {}
    return answer(*given)
spread.Share.answer = troubled
main()
"""


@pytest.fixture(scope="module")
def rat(tmp_path_factory):
    """Its spikes often share a timestamp, so that their order matters."""
    folder = tmp_path_factory.mktemp("rat")
    arrays, _ = Rat(training_trips=2, feedback_trips=1, rest_s=4, tetrodes=7, seed=1).simulate()
    np.savez(folder / "session.npz", **arrays | {"spike_time_s": arrays["spike_time_s"].round(3)})
    (folder / "plain.yaml").write_text(SETTINGS)
    (folder / "cramped.yaml").write_text(SETTINGS + CRAMPED)
    (folder / "unrecorded.yaml").write_text(EAGER + "records: false\n")
    alone(folder / "plain.yaml", folder)
    return folder


@pytest.fixture
def ranks(tmp_path):
    @contextmanager
    def start(count, *arguments, trouble=None):
        program = ["-c", TROUBLED.format(trouble)] if trouble else ["-m", "spikematch"]
        command = [MPIEXEC, "-n", count, sys.executable, *program, "decode", *arguments]
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        with subprocess.Popen(list(map(str, command)), cwd=tmp_path, text=True, **pipes) as job:
            try:
                yield job
            finally:
                job.terminate()

    return start


def alone(file, out, **options):
    experiment = load_experiment(file, **options)
    return experiment.report(replay_graph(experiment.graph, out=out), plot=False)


def figures_of(job):
    printed, said = job.communicate(timeout=60)
    assert job.returncode == 0, said
    return json.loads(printed)["decoding"]


def errors_of(job):
    said = job.communicate(timeout=60)[1]
    assert job.returncode
    assert "Traceback" not in said
    return [line for line in said.splitlines() if line.startswith("error:")]


def next_byte(port):
    assert select.select([port], [], [], 30)[0]
    return os.read(port, 1)[0]


@pytest.mark.parametrize(
    ("count", "name", "compatible", "loaded"),
    [(2, "plain", False, False), (3, "cramped", True, True)],
)
def test_ranks_decode_as_one_process_does(ranks, rat, tmp_path, count, name, compatible, loaded):
    file, model = rat / f"{name}.yaml", rat / "decoder/model.npz" if loaded else None
    options = ["--compatible"] * compatible + ["--model", model] * loaded
    with ranks(count, file, "--json", "--out", "many", *options) as job:
        one = alone(file, tmp_path / "one", compatible=compatible, model=model)
        many = figures_of(job)
    assert many["spikes"] == one["spikes"]
    fates = ["used", "stored", "duplicates", "unknown"] + ["small", "crowded_out"] * loaded
    assert all(one["spikes"][fate] for fate in fates)
    assert loaded or one["pulses"]
    assert (tmp_path / "many/pulses.csv").read_text() == (tmp_path / "one/pulses.csv").read_text()
    tables = read_records(many["records"])
    for table, expected in read_records(one["records"]).items():
        untimed = [column for column in expected if column != "work_us"]
        pd.testing.assert_frame_equal(tables[table][untimed], expected[untimed], check_exact=True)
    with np.load(many["model"]) as found, np.load(one["model"]) as expected:
        np.testing.assert_equal(dict(found), dict(expected))


@pytest.mark.parametrize(
    ("text", "option", "message"),
    [
        (SETTINGS.replace("type: file", "type: file, groups: [1]"), "--check", "start at most 1"),
        (SETTINGS, "--wrong", "No such option"),
    ],
    ids=["too many ranks", "option"],
)
def test_a_mistake_is_told_once(ranks, rat, tmp_path, text, option, message):
    (tmp_path / "lab.yaml").write_text(text.replace("session.npz", str(rat / "session.npz")))
    with ranks(2, "lab.yaml", option) as job:
        [error] = errors_of(job)
    assert message in error


def test_a_rank_that_fails_ends_a_replay(ranks, rat, tmp_path):
    (tmp_path / "trouble").touch()
    with ranks(2, rat / "unrecorded.yaml", trouble="raise MemoryError") as job:
        assert errors_of(job) == ["error: decoder: rank 1 failed: MemoryError()"]


@pytest.mark.live
def test_ctrl_c_saves_every_ranks_marks(ranks, rat, tmp_path):
    def stored():
        return (tmp_path / "run/summary.json").exists() and request("states")["decoder.stored"]

    (rat / "threaded.yaml").write_text(
        SETTINGS + "records: false\ndecoder: {delay: 200 ms, advanced: {thread: true}}\n"
    )
    with ranks(2, rat / "threaded.yaml", *LIVE, "--json", "--out", "run") as job:
        until(lambda: stored() > 100, 0.05)
        job.send_signal(signal.SIGINT)
        printed, said = job.communicate(timeout=60)
    assert job.returncode == 0, said
    found = json.loads(printed[printed.index("{") :])["decoding"]  # mpiexec says what it did
    assert found["spikes"]["used"] > found["spikes"]["late"]
    with np.load(found["model"]) as model:
        marks = [len(model[f"bins_{group}"]) for group in model["groups"]]
        assert all(marks)
        assert sum(marks) == model["spike_counts"].sum() == found["spikes"]["stored"]


@pytest.mark.live
def test_a_slow_rank_makes_spikes_late(ranks, rat, tmp_path):
    (tmp_path / "trouble").touch()
    options = *LIVE, "--model", rat / "decoder/model.npz", "--json", "--duration", "1s"
    with ranks(2, rat / "unrecorded.yaml", *options, trouble="time.sleep(0.2)") as job:
        found = figures_of(job)
    assert found["late_share"] > 0.9


@pytest.mark.live
@pytest.mark.parametrize(
    ("trouble", "errors"),
    [
        ("time.sleep(60)", ["error: decoder: rank 1 gave no answer in 1 s; check its machine"]),
        ("os.kill(os.getpid(), signal.SIGKILL)", []),  # mpiexec tells of it
    ],
    ids=["hangs", "dies"],
)
def test_a_lost_rank_leaves_the_line_low(ranks, rat, tmp_path, trouble, errors):
    ours, theirs = os.openpty()
    options = "--model", rat / "decoder/model.npz", "--ttl", f"serial:{os.ttyname(theirs)}:levels"
    with (
        os.fdopen(ours, "rb"),
        os.fdopen(theirs, "rb"),
        ranks(2, rat / "unrecorded.yaml", *LIVE, "--arm", *options, trouble=trouble) as job,
    ):
        until(lambda: next_byte(ours) == 1)
        (tmp_path / "trouble").touch()
        assert errors_of(job) == errors
        assert next_byte(ours) == 0
