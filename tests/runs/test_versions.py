"""A run repeats with the arithmetic that it had. The kept folder is of the first release."""

import gzip
import json
import shutil
from pathlib import Path

import pytest

from runs.live_run import rows
from spikematch import SpikematchError, runs
from spikematch.runs.history import History


@pytest.fixture
def old(tmp_path):
    """One large spike before an artefact, and two on its tail, which that release missed."""
    folder = shutil.copytree(Path(__file__).with_name("run-version-1"), tmp_path / "old")
    (tmp_path / "raw.nrd").write_bytes(gzip.decompress((folder / "raw.nrd.gz").read_bytes()))
    return folder


def repeated(folder, name):
    return runs.repeat(folder, folder.with_name(name), recording=folder.with_name("raw.nrd"))


def test_an_old_run_repeats_exactly_and_so_does_its_repeat(old):
    for source, name in (old, "again"), (old.with_name("again"), "third"):
        summary = repeated(source, name)
        assert (summary["arithmetic"], summary["repeats"]["same"]) == (1, True)
        for table in "matches.csv", "pulses.csv", "events.csv":
            assert rows(old.with_name(name) / table) == rows(old / table)


def test_its_later_uploads_keep_the_old_arithmetic(old):
    shutil.copyfile(old / "units.yaml", old / "units-2.yaml")
    events = (old / "events.csv").read_text()
    (old / "events.csv").write_text(events.replace("armed,\n", "armed,\n1002500,plan,units: 1\n"))
    summary = repeated(old, "again")
    assert (len(summary["uploads"]), summary["repeats"]["same"]) == (2, True)


def test_a_new_run_of_that_recording_finds_the_spikes_on_the_tail(old):
    new = old.with_name("new")
    summary = runs.replay(old.with_name("raw.nrd"), old / "units.yaml", out=new)
    assert (History(old).summary["matches"], summary["matches"]) == (1, 3)
    assert repeated(new, "again")["repeats"]["same"]


@pytest.mark.parametrize("version", [0, 99, "2", None, [2]])
def test_an_unknown_arithmetic_is_refused(old, version):
    (old / "summary.json").write_text(json.dumps(History(old).summary | {"arithmetic": version}))
    with pytest.raises(SpikematchError, match="upgrade spikematch"):
        repeated(old, "again")
    assert not old.with_name("again").exists()
