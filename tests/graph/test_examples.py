"""The example graphs, replayed on the simulated rig and held against its truth."""

import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from spikematch.config.tables import read_table
from spikematch.graph import load_graph, parse_graph, replay_graph
from spikematch.rig import Episodes, Recording, Scene, score
from spikematch.rig.scoring import score_episodes

EXAMPLES = Path(__file__).parents[2] / "examples"
BURN_IN_US = 10_000_000


def record(seconds, electrodes=1, **rates_hz):
    scene = replace(Scene.random(electrodes=electrodes), episodes=Episodes(**rates_hz))
    return Recording(scene, BURN_IN_US + seconds * 1_000_000, start_us=0)


def spans(recording, kind):
    rows = recording.episode_rows()
    return np.array([row[:2] for row in rows if row[2] == kind and row[0] > BURN_IN_US])


def within(times_us, spans_us, after_us=0):
    times_us = np.asarray(times_us)[:, None]
    return ((times_us >= spans_us[:, 0]) & (times_us <= spans_us[:, 1] + after_us)).any(axis=1)


def pulses(graph, blocks, out):
    replay_graph(graph, blocks, out)
    return read_table(out / "pulses.csv", "line")["0"]


def changed(name, **options):
    changes = {processor: {"options": own} for processor, own in options.items()}
    return parse_graph(json.dumps({"graph": str(EXAMPLES / name), "options": changes}))


@pytest.mark.parametrize("name", ["ripple-disruption", "burst-detection", "ripple-gated-unit"])
def test_an_example_is_guarded_and_stays_on_loopback(name):
    text = (EXAMPLES / f"{name}.yaml").read_text()
    assert set(re.findall(r"\d+\.\d+\.\d+\.\d+", text)) == {"127.0.0.1"}
    assert "class: Guard" in text
    assert f"spikematch graph run examples/{name}.yaml" in text


def test_ripples_are_pulsed_and_artefacts_are_vetoed(tmp_path):
    recording = record(12, ripple_hz=0.5, artefact_hz=0.3)
    blocks, ripples = list(recording.blocks()), spans(recording, "ripple")
    given = pulses(load_graph(EXAMPLES / "ripple-disruption.yaml"), blocks, tmp_path / "run")
    found = score_episodes(ripples, given)
    assert found.precision == 1
    assert found.recall >= 0.8
    assert found.median_delay_us < 50_000

    # At this threshold the artefacts trip the detector, and only the veto stops them.
    keen, artefacts = {"threshold dev": 3}, spans(recording, "artefact")
    for level_uv, passes in (15, False), (10_000, True):
        graph = changed("ripple-disruption.yaml", ripples=keen, artefacts={"threshold": level_uv})
        given = pulses(graph, blocks, tmp_path / str(level_uv))
        assert (within(given, artefacts) & ~within(given, ripples)).any() == passes


def test_bursts_are_pulsed(tmp_path):
    recording, graph = record(10, 8, burst_hz=0.7), load_graph(EXAMPLES / "burst-detection.yaml")
    given = pulses(graph, recording.blocks(), tmp_path / "run")
    found = score_episodes(spans(recording, "burst"), given)
    assert found.recall >= 0.7
    assert found.precision >= 0.8
    assert found.median_delay_us < 60_000


def test_a_unit_is_pulsed_only_in_ripples(cli, tmp_path):
    recording = record(12, ripple_hz=0.5)
    cli("simulate", "--ripples", 2, "--duration", "5s", "--save", "rig")
    saved = Recording(replace(recording.scene, episodes=Episodes(ripple_hz=2)), 5_000_000)
    starts = [row[0] for row in saved.episode_rows()]
    assert read_table(tmp_path / "rig/episodes.csv", "kind")["ripple"].tolist() == starts
    cli("upload", "rig/TT1.ntt")

    # Faster cells put enough spikes into a few ripples.
    [tetrode] = recording.scene.electrodes
    tetrode = replace(tetrode, neurons=tuple(replace(n, firing_hz=25) for n in tetrode.neurons))
    recording = replace(recording, scene=replace(recording.scene, electrodes=(tetrode,)))
    blocks, text = list(recording.blocks()), (EXAMPLES / "ripple-gated-unit.yaml").read_text()
    given = pulses(parse_graph(text), blocks, tmp_path / "run")
    ripples, spikes = spans(recording, "ripple"), recording.truth()["TT1.1"]
    assert score({"TT1.1": spikes}, {"TT1.1": given})["TT1.1"].precision == 1
    assert within(given, ripples, after_us=55_000).all()

    # Wired straight to the line, the detector shows when the gate was open.
    text = text.replace("gate.events = stim", "ripples.events = stim").replace(
        "TT1.1: {", "ripple: {"
    )
    opened = pulses(parse_graph(text.replace("20/10s", "60/1s")), blocks, tmp_path / "ripples")
    wanted = []
    for spike in spikes[within(spikes, opened[:, None] + [0, 50_000])]:
        wanted += [spike] if not wanted or spike - wanted[-1] >= 20_000 else []
    assert score_episodes(ripples, opened).recall >= 0.8
    assert score({"TT1.1": wanted}, {"TT1.1": given})["TT1.1"].recall >= 0.9
