"""The three kinds of file that `decode` takes, and the graphs that they become."""

import re
from pathlib import Path

import numpy as np
import pytest
import yaml

from spikematch.cli.decode_summary import trigger_lines
from spikematch.decoder.experiment import load_experiment
from spikematch.errors import SpikematchError

EXAMPLE = Path(__file__).parents[2] / "examples" / "decoder.yaml"
OURS = """\
source: {type: trodes, groups: [1, 2], lfp groups: [2], lfp order: [1, 2], address: "127.0.0.1:9"}
track:
  arm bins: [[0, 4], [7, 12]]
decoder:
  sigma: 15
events:
  reward:
    type: remote
    arm: 1
outputs:
  statescript: {functions: {reward: 3}}
"""
THEIRS = """\
rank: {supervisor: [0], decoders: [1]}
trode_selection: {ripples: [7], decoding: [3, 7, 9]}
decoder_assignment: {1: [3, 7, 9]}
algorithm: clusterless_decoder
files: {output_dir: results, prefix: rat, saved_model_dir: models}
trodes: {config_file: rig.trodesconf, taskstate_file: state.txt, voltage_scaling_factor: 0.2}
sampling_rate: {spikes: 20000, lfp: 1000, position: 25}
ripples:
  max_ripple_samples: 300
  vel_thresh: 4
  filter: {type: iir, order: 3, crit_freqs: [140, 240], kwargs: {btype: bandpass, ftype: bessel}}
  smoothing_filter: {num_taps: 11, band_edges: [40, 45], desired: [1, 0]}
  threshold: {standard: 3, conditioning: 5, content: 6, end: 1}
  custom_mean: {7: 11, consensus: 12}
  custom_std: {7: 2, consensus: 3}
encoder:
  spk_amp: 70
  mark_dim: 4
  bufsize: 900
  vel_thresh: 8
  position: {arm_ids: [0, 0, 1, 2],
    lower: 0, upper: 30, num_bins: 30, arm_coords: [[0, 5], [8, 17], [20, 29]]}
  mark_kernel:
    std: 25
    use_filter: true
    n_std: 2
    n_marks_min: 4
  dead_channels: {3: [1], 50: [8]}
decoder: {bufsize: 500, time_bin: {samples: 200, delay_samples: 100}}
stimulation:
  shortcut_msg_on: true
  center_well_loc: [300, 200]
  max_center_well_dist: 12
  replay:
    enabled: true
    method: likelihood
    target_arm: 1
    event_lockout: 0.3
    sliding_window: 7
    primary_arm_threshold: 0.5
    secondary_arm_threshold: 0.35
    other_arm_threshold: 0.1
    min_unique_trodes: 3
  ripples: {enabled: true, type: cond, method: consensus, event_lockout: 1,
    suprathreshold_period: 0.05}
  head_direction:
    {enabled: false, rotate_180: true, event_lockout: 9, min_duration: 3, well_angle_range: 4,
     within_angle_range: 20, well_loc: [[1, 2], [3, 4]]}
kinematics: {smooth_x: true, smooth_y: true, smoothing_filter: [0.5, 0.5], scale_factor: 0.3}
cred_interval: {val: 0.6, max_num: 4}
gui: {colormap: gray}
"""
WORKSPACE = (
    '<Configuration><NetworkConfiguration trodesHost="127.0.0.1" trodesPort="9"/>'
    + "".join(f'<SpikeNTrode id="{n}">{"<SpikeChannel/>" * 4}</SpikeNTrode>' for n in (3, 7, 9))
    + "</Configuration>"
)


@pytest.fixture
def load(tmp_path):
    (tmp_path / "rig.trodesconf").write_text(WORKSPACE)
    (tmp_path / "state.txt").write_text("1\n")

    def run(text, encoding="utf-8", **options):
        (tmp_path / "lab.yaml").write_text(text, encoding)
        return load_experiment(tmp_path / "lab.yaml", **options)

    return run


def theirs(changes):
    """With these keys set, or removed by None."""
    document = yaml.safe_load(THEIRS)
    for name, value in changes.items():
        *above, key = name.split(".")
        section = document
        for each in above:
            section = section.setdefault(each, {})
        section[key] = value
        if value is None:
            del section[key]
    return yaml.safe_dump(document)


def settings(experiment, name, wanted):
    return {key: experiment.graph.processors[name].settings[key] for key in wanted}


def test_the_example_says_what_it_will_trigger():
    graph = load_experiment(EXAMPLE).graph
    assert not graph.warnings
    reward, ripple = trigger_lines(graph)
    assert "last 5 bins of arm left" in reward
    assert reward.endswith("runs StateScript function 14")
    assert ripple.endswith("triggers nothing")


def test_states_are_shared_and_have_short_names(load):
    graph = load(OURS.replace("events:", "task_state: 2\nevents:\n  ripple:")).graph
    assert {graph.get(f"{name}.task state") for name in ("source", "decoder", "reward")} == {2}
    for name, value in {
        "task-state": 1,
        "threshold": 0.7,
        "ripple lockout": 5,
        "frozen": True,
    }.items():
        graph.set(name, value)
    assert graph.get("ripple.task state") == 1
    assert graph.get("reward.threshold") == 0.7
    assert (graph.get("ripple.lockout"), graph.get("reward.lockout")) == (5, 200)
    assert (graph.get("decoder.frozen"), graph.get("ripple.frozen")) == (True, False)


def test_the_output_goes_to_the_sources_trodes(load):
    assert load(OURS, "utf-16").graph.processors["statescript"].address == "tcp://127.0.0.1:9"


def test_the_shown_graph_is_the_same_experiment(load):
    first = load(OURS).graph
    again = load(first.text, compatible=True).graph
    assert (again.links, again.aliases.keys()) == (first.links, first.aliases.keys())
    for name in "decoder", "position":
        assert again.processors[name].settings["compatible"]
        assert not first.processors[name].settings["compatible"]


def test_a_lynx_gets_a_detector_for_each_group(load):
    source = "source: {type: lynx, groups: {5: [0-3], 2: [4-7]}, lfp: [0, 4], "
    source += "spikes: {threshold: 45}, camera: {address: 'udp://127.0.0.1:0'}}\n"
    graph = load(source + OURS.partition("\n")[2].replace("events:", "events:\n  ripple:")).graph
    assert graph.processors["decoder"].settings["groups"] == [5, 2]
    assert [up.processor for up in graph.links_into("decoder")["spikes"]] == ["spikes5", "spikes2"]
    assert graph.get("spikes2.threshold") == 45
    assert not graph.warnings


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("sigma: 15", "sigmas: 15", "line 5: decoder has no option 'sigmas'; did you mean 'sigma'"),
        ("sigma: 15", "sigma: wide", "line 5: sigma of decoder: 'wide' is not a number"),
        ("sigma: 15", "task state: 2", "line 5: there is one task state"),
        ("decoder:", "decoders:", "line 4: there is no section 'decoders'; did you mean 'decoder'"),
        ("decoder:", "version: 2\ndecoder:", "line 4: version: this spikematch reads version 1"),
        ("decoder:", "task state: x\ndecoder:", "line 4: task state of source"),
        ("decoder:", "Track: 1\ndecoder:", "line 4: 'track' is given twice"),
        ("arm: 1", "arm: 5", "line 7: reward: the track has no arm '5'"),
        ("type: remote", "type: remotes", "line 8: there is no type 'remotes'; did you mean"),
        ("type: remote", "window: 3", "line 7: reward: give it a 'type'"),
        ("  reward:", "  decoder:", "line 7: the name decoder is taken"),
        ("  reward:", "  a.b:", "line 7: a.b: 'a.b' is not a name"),
        ("[7, 12]", "[3, 12]", "line 2: track of position: two arms share a bin"),
        ("type: trodes, ", "", "line 1: source: give it a 'type'"),
        ("track:", "position:", "line 1: the settings need a section 'track'"),
    ],
)
def test_a_mistake_names_its_line(load, old, new, message):
    with pytest.raises(SpikematchError, match=re.escape(f"lab.yaml, {message}")):
        load(OURS.replace(old, new))


def test_a_misspelling_is_refused_among_underscores(load):
    with pytest.raises(SpikematchError, match="no option 'time_bim'"):
        load(
            "source: {type: trodes, groups: [1]}\ntrack: {arm_bins: [[0, 4]]}\n"
            "decoder: {time_bim: 3}"
        )


def test_every_key_of_realtime_decoder_with_a_meaning_is_mapped(load):
    found = load(THEIRS)
    well = {"well": [300, 200], "well distance": 12}
    expected = {
        "source": {"groups": [3, 7, 9], "lfp groups": [7], "dead channels": {3: [1]}}
        | {"microvolts": 0.2, "sample rate": 20000, "lfp rate": 1000},
        "position": {"cm per pixel": 0.3, "smoothing": [0.5, 0.5], "frame rate": 25},
        "decoder": {"sigma": 25, "least amplitude": 70, "capacity": 900, "training speed": 8}
        | {"fewest near": 4, "near sigmas": 2, "time bin": 10, "delay": 5, "waiting room": 500}
        | {"credible mass": 0.6, "sharp bins": 4, "transition": "uniform", "compatible": False},
        "replay": {"arm": "1", "tip bins": 5, "threshold": 0.5, "other threshold": 0.1, **well}
        | {"window": 7, "tetrodes": 3, "lockout": 300, "method": "likelihood", "enabled": True},
        "ripple": {"standard": 3, "conditioning": 5, "content": 6, "end": 1, "longest": 300}
        | {"speed limit": 4, "level": "conditioning", "method": "consensus", "lockout": 1000}
        | {"within": 50, "means": {7: 11, -1: 12}, "deviations": {7: 2, -1: 3}}
        | {"smoothing taps": 11, "smoothing edges": [40, 45]},
        "head": {"wells": [[1, 2], [3, 4]], "duration": 3, "steadiness": 20, "tolerance": 4}
        | {"reversed": True, "lockout": 9, "enabled": False, **well},
        "statescript": {"functions": {"replay": 14, "ripple": 22, "head": 21}},
    }
    assert {name: settings(found, name, own) for name, own in expected.items()} == expected
    processors = found.graph.processors
    band = processors["ripple"].settings["filter"]
    assert (band["type"], band["order"], band["band"]) == ("bessel", 3, [140, 240])
    assert [each.first_bin for each in processors["position"].settings["track"].segments] == [
        0,
        0,
        8,
        20,
    ]
    assert "task.task state" in found.graph.aliases["task state"].members
    assert (found.folder.parent.name, found.folder.name[-4:]) == ("results", "_rat")
    assert not found.graph.warnings


def test_multichannel_ripples_stay_unsent(load):
    found = load(THEIRS.replace("method: consensus", "method: multichannel"))
    assert found.graph.processors["statescript"].settings["functions"] == {"replay": 14, "head": 21}
    assert "only recorded" in found.graph.warnings[0]


@pytest.mark.parametrize(("chooser", "threshold"), [(None, 0.5), (1, 0.35)])
def test_arm_2_has_its_own_function(load, chooser, threshold):
    found = load(
        theirs({"stimulation.replay.target_arm": 2, "decoder.decoder_to_message": chooser})
    )
    assert found.graph.get("threshold") == threshold
    assert found.graph.processors["statescript"].settings["functions"]["replay"] == 6


@pytest.mark.parametrize("value", [False, None])
def test_nothing_is_sent_without_shortcut_messages(load, value):
    graph = load(theirs({"stimulation.shortcut_msg_on": value})).graph
    assert "statescript" not in graph.processors
    assert all(line.endswith("triggers nothing") for line in trigger_lines(graph))


TWO = {"rank.decoders": [2, 1], "decoder_assignment": {1: [3], 2: [7, 9]}}


@pytest.mark.parametrize(
    "changes",
    [{"stimulation.instructive": True}, {"stimulation.automatic_threshold_update": True}, TWO],
)
def test_what_we_do_not_do_is_refused_only_if_it_would_be_sent(load, changes):
    with pytest.raises(SpikematchError, match=r"line \d+: .*it would reward other events"):
        load(theirs(changes))
    for switch in "stimulation.shortcut_msg_on", "stimulation.replay.enabled":
        warnings = load(theirs(changes | {switch: False})).graph.warnings
        assert any("the replay rule runs without" in each for each in warnings)


def test_of_two_decoders_the_chosen_one_runs(load):
    found = load(theirs(TWO | {"decoder.decoder_to_message": 1}))
    assert found.graph.processors["source"].settings["groups"] == [7, 9]


def test_a_classifier_and_a_fir_filter_extend_another_file(load, tmp_path):
    (tmp_path / "base.yml").write_text(THEIRS)
    found = load("""
        _extends: base.yml
        algorithm: clusterless_classifier
        clusterless_classifier:
          state_labels: [slow, fast]
          discrete_transition: {type: [strong_diagonal], diagonal: 0.9}
          continuous_transition:
            {type: [[random_walk, uniform], [uniform, uniform]], cm_per_bin: 4, gaussian_std: 3}
        ripples: {filter: {type: fir, num_taps: 21, band_edges: [140, 150, 250, 260]}}
        encoder: {spk_ampp: 5}
    """)
    wanted = {"states": ["slow", "fast"], "stay": 0.9, "step cm": 3, "sigma": 25}
    assert settings(found, "decoder", wanted) == wanted
    assert found.graph.processors["ripple"].settings["filter taps"] == 21
    [warning] = found.graph.warnings
    assert "line 10: the key encoder.spk_ampp is unknown" in warning


def test_its_saved_models_are_found_by_the_start_of_their_names(load, tmp_path):
    (tmp_path / "models").mkdir()
    for date, count in ("20240101", 2), ("20240202", 3):
        for group in 3, 7, 9:
            np.savez(
                tmp_path / "models" / f"{date}_120000_rat_trode_{group}.encoder.npz",
                **{"marks": np.full((9, 4), 80.0), "positions": np.zeros(9), "mark_idx": [count]},
                occupancy=np.eye(30)[0],
            )
    changes = {"preloaded_model": True, "frozen_model": True}
    with pytest.raises(SpikematchError, match="has the models 20240101_120000_rat, 20240202"):
        load(theirs(changes))
    found = load(theirs(changes | {"files.saved_model_prefix": "20240202"}))
    assert found.graph.get("frozen")
    assert found.decoder.settings["model"].endswith("20240202_120000_rat")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("std: 25", "std: -1", "line 24: sigma of decoder"),
        ("target_arm: 1", "target_arm: 0", "line 35: stimulation.replay is enabled, and needs a"),
        ("lower: 0", "lower: 1", "line 22: positions are bins"),
        ("shortcut_msg_on: true", "shortcut_msg_on: maybe", "line 31: stimulation.shortcut_msg_on"),
        ("rank:", "_extends: lab.yaml\nrank:", "line 1: _extends: the files extend one another"),
    ],
)
def test_a_mistake_in_its_file_names_the_line(load, old, new, message):
    with pytest.raises(SpikematchError, match=re.escape(f"lab.yaml, {message}")):
        load(THEIRS.replace(old, new))
