import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from engine.synthetic import marker_packets, marker_units
from runs.live_run import GENTLE, column, rows
from spikematch import SpikematchError, runs
from spikematch.cli import run as commands
from spikematch.cli.run_options import make_settings
from spikematch.engine.events import Match
from spikematch.neuralynx import RawWriter
from spikematch.runs.histogram import Histogram
from spikematch.units import save_units

EXAMPLE = Path(__file__).parents[2] / "examples" / "settings.yaml"


@pytest.fixture(autouse=True)
def recording(tmp_path):
    """M.0 fires at 10, 30 and 50 ms, and M.1 at 20 and 40 ms."""
    save_units(marker_units((0, 1)), tmp_path / "units.yaml")
    with RawWriter(tmp_path / "a.nrd", 32, 32_000) as file:
        file.write(marker_packets(3200, marks=[(320 * (n + 1), n % 2) for n in range(5)]))
    return tmp_path / "a.nrd"


@pytest.fixture
def replay(cli):
    return lambda *options, **how: cli(
        "replay", "a.nrd", "--templates", "units.yaml", "--out", "run", *options, **how
    )


def settings_from(*arguments):
    return make_settings(commands.run.make_context("run", list(map(str, arguments))).params)


def test_the_default_guard_allows_one_pulse_a_second(replay, recording, tmp_path):
    with recording.open("ab") as file:
        file.write(marker_packets(1).tobytes()[:50])
    summary = json.loads(replay("--json").stdout)
    assert summary == json.loads((tmp_path / "run" / "summary.json").read_text())
    expected = {"version": 1, "packets": 3200, "matches": 5, "pulses": 1, "refusals": 4}
    assert {key: summary[key] for key in expected} == expected
    assert summary["damage"]["cut_bytes"] == 50
    assert (tmp_path / "run" / "matches.csv").read_text().startswith("timestamp_us,unit,")


def test_only_chosen_units_trigger_with_their_delay_and_train(replay, tmp_path):
    train = ["--delay", "1ms", "--train", "2", "--train-period", "3ms", "--min-interval", "0"]
    replay("--unit", "M.1", "--line", "M.1=4", *train)
    assert column(tmp_path / "run" / "matches.csv", "unit") == ["M.0", "M.1"] * 2 + ["M.0"]
    pulses = rows(tmp_path / "run" / "pulses.csv")
    assert {(row["unit"], row["line"]) for row in pulses} == {("M.1", "4")}
    delays = [int(row["edge_us"]) - int(row["timestamp_us"]) for row in pulses]
    assert delays == pytest.approx([1000, 4000] * 2, abs=32)


def test_a_run_is_never_overwritten(replay, tmp_path):
    (tmp_path / "run").mkdir()
    replay()
    before = {path: path.read_bytes() for path in (tmp_path / "run").iterdir()}
    assert "never overwritten" in replay("--unit", "M.1", ok=False).stderr
    assert {path: path.read_bytes() for path in (tmp_path / "run").iterdir()} == before


def test_a_pause_ends_the_pulses_but_not_the_matches(replay, recording):
    with recording.open("ab") as file:
        file.write(marker_packets(400, marks=[(200, 0)], start_us=9_000_000).tobytes())
    done = replay("--json", "--min-interval", "0")
    summary = json.loads(done.stdout)
    assert (summary["matches"], summary["pulses"], summary["pauses"]) == (6, 5, 1)
    assert "lengthen --stream-timeout" in done.stderr


def test_from_python(recording, tmp_path):
    seen = []
    summary = runs.replay(recording, marker_units((0,)), out=tmp_path / "a", observe=seen.extend)
    assert [event.unit for event in seen if isinstance(event, Match)] == ["M.0"] * 3
    assert summary["ended"] == "recording"
    with pytest.raises(SpikematchError, match="need 41 channels"):
        runs.replay(recording, marker_units((40,)), out=tmp_path / "b" / "c")
    with pytest.raises(SpikematchError, match="no active units"):
        runs.replay(recording, out=tmp_path / "b")
    assert not (tmp_path / "b").exists()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("min-intervall: 1s", "unknown key 'min-intervall'; did you mean 'min-interval'"),
        ("min-interval: 1", "s.yaml: min-interval: '1' needs one of the units"),
        ("width: 1ms\nWidth: 2ms", "'width' is given twice"),
        ("width: [1ms, 2ms]", "single value"),
        ("unit:", "unit: give it a plain value"),
        ("unit: M.10", "names 'M.10', which is not among the units; did you mean"),
        ("line: [M.0=1, M.0=2]", "two values for M.0"),
        ("line: {M.0: 99}", "99"),
        ("version: 2", "has version 2"),
        ("- arm", "holds no settings"),
        ("", "holds no settings"),
    ],
)
def test_bad_settings_get_one_line_and_no_folder(cli, tmp_path, content, message):
    (tmp_path / "s.yaml").write_text(f"{content}\n")
    options = ["--templates", "units.yaml", "--settings", "s.yaml", "--duration", "1ms"]
    (line,) = cli("run", *GENTLE, *options, ok=False).stderr.splitlines()
    assert message in line
    assert not (tmp_path / "runs").exists()


def test_the_command_line_wins_over_the_file(tmp_path):
    file = tmp_path / "s.yaml"
    file.write_text("min_interval: 5ms\nwidth: 300 µs\nunit: 1.10\nline-budget: {2: 010}\narm: yes")
    settings = settings_from("--width", "1ms", "--settings", file)
    assert settings.rules.default == runs.LineRules(width_us=1000, min_interval_us=5000)
    assert settings.rules.lines == {2: runs.LineRules(1000, 5000, budget=10)}
    assert settings.triggers.units == ("1.10",)
    for extra, armed in ([], True), (["--no-arm"], False):
        context = commands.run.make_context("run", ["--settings", str(file), *extra])
        assert context.params["arm"] is armed


def test_the_command_and_python_have_the_same_defaults():
    assert settings_from() == runs.Settings()


def test_the_example_loads():
    settings = settings_from("--settings", EXAMPLE)
    assert settings.triggers.lines == {"TT2.1": (1,)}
    assert settings.rules.lines[1].rate_cap == (30, 60_000_000)


def test_kept_settings_load_again(tmp_path):
    options = "--unit M.1 --line M.1=1,2 --rate-cap 9/min --line-rate-cap 2=none --line-width 1=1ms"
    settings = settings_from(*GENTLE, *options.split(), "--budget", "0", "--duration", "1.5s")
    with runs.Run(tmp_path / "units.yaml", settings, tmp_path / "run") as run:
        assert settings_from("--settings", run.folder / "settings.yaml") == settings


@given(st.lists(st.integers(0, 10**12), min_size=1))
def test_percentiles_are_never_understated_and_within_a_bin(latencies_ns):
    histogram = Histogram()
    for ns in latencies_ns:
        histogram.add(ns)
    figures = histogram.percentiles_us()
    assert (figures["count"], figures["max"]) == (len(latencies_ns), max(latencies_ns) / 1000)
    for name, share in ("median", 0.5), ("p90", 0.9), ("p99", 0.99):
        exact = sorted(latencies_ns)[int(np.ceil(len(latencies_ns) * share - 1e-9)) - 1] / 1000
        assert exact <= figures[name] <= exact * (1 + 1 / 128)
