import json
from pathlib import Path

import numpy as np
import pytest
import yaml

from engine.synthetic import marker_packets, marker_units
from runs.live_run import LiveRun, column, rows
from spikematch import control, runs
from spikematch.neuralynx import RawFile, RawWriter, build_packets, packet_counts, packet_timestamps
from spikematch.runs.settings import from_options, to_options

pytestmark = pytest.mark.live


def marked(start_us):
    packets = marker_packets(2000, [(s, s // 100 % 2) for s in range(200, 2000, 100)], 32, start_us)
    ttl = 8 * (np.arange(2000) // 10 == 149)
    return build_packets(packet_timestamps(packets), packet_counts(packets), ttl)


def test_a_run_is_repeated_with_its_uploads_and_blanking_across_a_restart(cli, tmp_path):
    control.activate(marker_units((0,)))
    out, first, second = tmp_path / "run", marked(9_000_000), marked(1_000_000)
    blanking = ["--blank", "7ms", "--blank-input", 3, "--blank-input-time", "1ms"]
    with LiveRun(out, "--record", "--min-interval", 0, *blanking) as run:
        run.send(first[:1000])
        control.arm()
        run.send(first[1000:])
        run.send(second[:700])
        control.disarm()
        control.activate(marker_units((0, 1)))
        run.send(second[700:])
        assert "/scipy/" not in Path(f"/proc/{run.process.pid}/maps").read_text()
        assert run.end()["record"]["packets"] == 4000
    raw = RawFile(out / "raw.nrd")
    assert raw.rate_hz == 32_000
    assert np.array_equal(np.concatenate(list(raw.blocks())), np.r_[first, second])
    assert {"pulse", "input"} <= set(column(out / "events.csv", "detail"))

    assert "the same matches" in cli("replay", "run", "--out", "again").stdout
    assert rows(tmp_path / "again/matches.csv") == rows(out / "matches.csv")
    assert set(column(out / "matches.csv", "unit")) == {"M.0", "M.1"}
    cli("replay", out / "raw.nrd", "--settings", out / "settings.yaml", "--out", "plain")
    assert rows(tmp_path / "plain/matches.csv") != rows(out / "matches.csv")

    (out / "raw.nrd").rename(tmp_path / "moved.nrd")
    assert "--like run" in cli("replay", "run", ok=False).stderr
    done = cli("replay", "moved.nrd", "--like", "run", "--out", "like", "--json")
    assert json.loads(done.stdout)["repeats"]["same"]
    with RawWriter(tmp_path / "part.nrd", 32, 32_000) as part:
        part.write(first)
    assert "matches are not those" in cli("replay", "part.nrd", "--like", "run").stderr
    changed = cli("replay", "moved.nrd", "--like", "run", "--track", ok=False)
    assert "--track cannot be given" in changed.stderr
    assert "has no summary.json" in cli("replay", ".", ok=False).stderr


@pytest.mark.parametrize(
    "settings",
    [
        runs.Settings(),
        runs.Settings(
            rules=runs.GuardRules(
                runs.LineRules(300, 0, (3, 1500), 7),
                {2: runs.LineRules(100, 0, None, None)},
                5000,
                blanking=runs.BlankingRules(1500, 0b1001, 250),
            ),
            triggers=runs.Triggers(["1.10", "no"], {"no": (1, 2)}, 40, 2, 900),
            track=True,
        ),
    ],
)
def test_kept_settings_read_back(settings):
    text = yaml.safe_dump(to_options(settings, live=True))
    assert from_options(yaml.load(text, yaml.BaseLoader)) == settings
