import json

import pytest

from spikematch.rig import read_times, score
from spikematch.units import load_units


def test_from_a_spike_file_to_a_replay(cli, session, tmp_path):
    table = cli("upload", *session.spike_files, "--plot", "units.png").stdout
    assert [line.split()[0] for line in table.splitlines()[2:]] == ["TT1.1", "TT1.2", "TT1.3"]
    assert (tmp_path / "units.png").read_bytes().startswith(b"\x89PNG")
    cli("replay", session.test, "--out", "run")
    results = score(read_times(session.truth), read_times(tmp_path / "run" / "matches.csv"))
    assert min(result.f1 for result in results.values()) > 0.95


def test_templates_writes_what_upload_takes(cli, session, tmp_path):
    (tmp_path / "settings.yaml").write_text("method: envelope\nthreshold: 60\ncell: [1, 3]\n")
    done = cli(
        "templates", *session.spike_files, "--settings", "settings.yaml", "-o", "u.yaml", "--json"
    )
    assert load_units(tmp_path / "u.yaml").sites[0].threshold == 60
    assert [unit["name"] for unit in json.loads(done.stdout)["units"]] == ["TT1.1", "TT1.3"]
    assert cli("upload", "u.yaml", "--json", "--plot", "u.svg").stdout == done.stdout
    assert "no effect" in cli("upload", "u.yaml", "--lookahead", "4", ok=False).stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--cell", "9"], "there is no cell 9; the cells are 1, 2, 3"),
        (["--lookahead", "24"], "from 0 to 23"),
        (["--threshold", "60"], "needs --method envelope"),
        (["--channels", "1,2"], "one channel for each wire"),
        (["--plot", "units.doc"], ".png"),
    ],
)
def test_a_mistake_gets_one_line(cli, session, tmp_path, options, message):
    done = cli("templates", *session.spike_files, "-o", "u.yaml", *options, ok=False)
    assert message in done.stderr
    assert len(done.stderr.splitlines()) == 1
    assert not (tmp_path / "u.yaml").exists()


def test_a_recording_is_never_overwritten(cli, session):
    (file,) = session.spike_files
    before = file.read_bytes()
    assert "is no units file" in cli("templates", file, "-o", file, ok=False).stderr
    assert file.read_bytes() == before


def test_tables_print_on_an_ascii_terminal(cli, session, monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    assert "TT1.1" in cli("templates", *session.spike_files, "-o", "units.yaml").stdout
