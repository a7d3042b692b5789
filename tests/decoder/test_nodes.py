"""The decoder in a graph, fed by a user's source."""

import json
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from spikematch import control
from spikematch.control.client import request
from spikematch.decoder import Decoder, DecoderOptions, Track, load_model
from spikematch.decoder.streams import DECODED_FIELDS, POSITION
from spikematch.errors import SpikematchError
from spikematch.graph import GraphRun, RunOptions, parse_graph, read_stream, replay_graph
from spikematch.graph.paths import Paths

SOURCE = """
import numpy as np
from spikematch.decoder import Source

class Arrays(Source):
    groups, dimensions, lfp_rate_hz, recorded = (4, 9), 2, 500, True

    def __init__(self, file):
        self.arrays = dict(np.load(file))

    def read(self, feed):
        given = self.arrays
        feed.lfp(given["clock"])
        feed.frames(given["frames"], given["leds"], given["segments"], given["fractions"])
        if "spikes" in given:
            feed.spikes(given["spikes"], given["groups"], given["marks"])
            feed.task_state(given["feedback"], 2)
        return False
"""
LINE = {"segments": [[0, 0, 100, 0]], "bin cm": 10}


def graph_of(folder, arrays, position=None, decoder=None, paths=None):
    (folder / "source.py").write_text(SOURCE)
    np.savez(folder / "in.npz", **{"segments": -1, "fractions": 0} | arrays)
    source = {"source": f"{folder}/source.py:Arrays", "arguments": {"file": f"{folder}/in.npz"}}
    processors = {
        "source": {"class": "PythonSource", "options": source},
        "place": {"class": "TrackPosition", "options": {"track": LINE} | (position or {})},
        "decoder": {"class": "ClusterlessDecoder", "options": decoder or {}},
        "save": {"class": "FileSerializer"},
    }
    rules = ["source.tracking=place", "place=decoder.position", "source.clock=decoder.clock"]
    rules += ["source.spikes=decoder.spikes", "place=save", "decoder.decoded=save"]
    states = [{"task state": ["decoder.task state", "source.task state"]}]
    text = json.dumps({"processors": processors, "connections": rules, "states": states})
    return parse_graph(text, paths)


def replayed(folder, *arguments, **options):
    replay_graph(graph_of(folder, *arguments, **options), None, folder / "run")
    position, decoded = map(read_stream, sorted((folder / "run/save").glob("*.bin")))
    rows = np.column_stack([position[name] for name in POSITION.fields])
    return rows, decoded["signal"][:, 0], decoded["hardware_ts"]


def session(seconds):
    """Back and forth at 40 cm/s, with a pause. A spike's mark says where it was."""
    random = np.random.default_rng(0)

    def place(times_us):
        moving_s = np.interp(times_us / 1e6, [0, 4, 6, 1000], [0, 4, 4, 998])
        return 1 + np.abs(40 * moving_s % 196 - 98)

    frames = np.arange(1000, seconds * 10**6, 33_333)
    spikes = np.sort(random.choice(seconds * 10**6, seconds * 400, replace=False))
    marks = 5 * place(spikes)[:, None] + random.normal(0, 10, (len(spikes), 2))
    return {
        "clock": np.arange(0, seconds * 10**6, 2000),
        "frames": frames,
        "leds": np.c_[place(frames), np.full(len(frames), 3)],
        "spikes": spikes,
        "groups": random.choice([4, 9], len(spikes)),
        "marks": marks,
        "feedback": seconds * 10**6 // 2,
    }


def test_a_graph_decodes_as_the_python_api_does(tmp_path):
    arrays = session(24)
    arrays["clock"] = np.delete(arrays["clock"], range(7000, 7020))  # its bins are made up for
    position, decoded, ticks = replayed(tmp_path, arrays)
    np.testing.assert_array_equal(ticks, np.arange(6000, 24 * 10**6 - 2000, 6000))

    decoder = Decoder(Track.from_segments(LINE["segments"], 10), [4, 9], DecoderOptions(2))
    steps = [(t, 0, row) for t, row in zip(arrays["frames"], position, strict=True)]
    steps += [(t, 1, n) for n, t in enumerate(arrays["spikes"])] + [(t, 2, None) for t in ticks]
    posteriors = []
    for now, kind, given in sorted([*steps, (arrays["feedback"], -1, None)], key=lambda s: s[:2]):
        if kind == -1:
            decoder.move(now, None)
        elif kind == 0:
            decoder.move(now, given[-2], given[-1] >= 10 and now < arrays["feedback"])
        elif kind == 1:
            decoder.spike(now, arrays["groups"][given], arrays["marks"][given])
        else:
            posteriors.append(decoder.update(now).posterior)
    np.testing.assert_allclose(decoded[:, -11:-1], posteriors, atol=1e-3)

    columns = dict(zip(DECODED_FIELDS, decoded.T, strict=False))
    tested = (columns["task_state"] == 2) & (columns["spikes"] > 0)
    assert np.mean(np.abs(decoded[:, -11:-1].argmax(axis=1) - columns["bin"])[tested] <= 1) > 0.99
    model = load_model(tmp_path / "run/decoder/model.npz")
    assert model.training_s == pytest.approx(10, abs=0.4)  # of 12 s, less the pause
    assert model.spike_counts.sum() / model.training_s == pytest.approx(400, rel=0.05)

    (again := tmp_path / "again").mkdir()
    options = {"model": str(tmp_path / "run/decoder/model.npz"), "frozen": True}
    reloaded = replayed(again, arrays, decoder=options)[1]
    np.testing.assert_allclose(reloaded[-500:, -11:], decoded[-500:, -11:], atol=1e-5)
    assert not (again / "run/decoder/model.npz").exists()


def test_speed_survives_the_start_lost_frames_and_lost_tracking(tmp_path):
    frames = np.delete(np.arange(60), [20, 21, 22]) * 33_333
    frames[30] = frames[29]
    leds = np.c_[10 + frames * 40e-6, np.full(len(frames), 3.0)] * 4
    leds[40], leds[41] = 0, np.nan
    arrays = {"clock": np.arange(0, 10**5, 2000), "frames": frames, "leds": leds}
    rows = replayed(tmp_path, arrays, {"cm per pixel": 0.25})[0]
    found = dict(zip(POSITION.fields, rows.T, strict=True))
    expected = np.full(56, 40.0)
    expected[[0, 39, 40, 41]] = 0
    np.testing.assert_allclose(found["speed"], expected, atol=1e-6)
    bins = np.nan_to_num(np.delete(leds[:, 0], 30) // 40)
    bins[[39, 40]] = -1
    np.testing.assert_array_equal(found["bin"], bins)


def test_realtime_decoders_bins_and_speeds(tmp_path, recordings):
    data = np.load(recordings.parent / "decoder/reference.npz")
    arrays = {
        "clock": np.arange(0, 10**5, 2000),
        "frames": np.arange(len(data["pos_bin"])) * 33_333,
        "leds": data["pos_led_xy"],
        "segments": data["pos_segment"],
        "fractions": data["pos_fraction"],
    }
    track = {"arm bins": data["arm_coords"].tolist(), "segment arms": [0, 0, 1, 2]}
    options = {"track": track, "cm per pixel": 0.222, "compatible": True}
    rows = replayed(tmp_path, arrays, options)[0]
    np.testing.assert_array_equal(rows[:, -2], data["pos_bin"])
    np.testing.assert_allclose(rows[:, -1], data["pos_speed"], rtol=0, atol=1e-9)


def test_a_clients_graph_cannot_run_code(tmp_path):
    with pytest.raises(SpikematchError, match="cannot name Python code"):
        graph_of(tmp_path, session(1), paths=Paths({"resources": tmp_path}, confined=True))


@pytest.mark.live
def test_training_ends_on_command_and_the_model_is_saved_at_once(tmp_path, cli):
    graph = graph_of(tmp_path, session(120))
    options = RunOptions(scheduler="default", wait="block", duration_us=50_000_000)

    def steer():
        while request("states")["decoder.stored"] < 50:
            time.sleep(0.05)
        assert "is not from 0" in cli("state", "task state", "-1", ok=False).stderr
        assert cli("state", "task state", "2").stdout == "task state: 2\n"
        while not (tmp_path / "run/decoder/model.npz").exists():
            control.status()
            time.sleep(0.05)
        return json.loads(cli("state", "--json").stdout)

    with ThreadPoolExecutor() as pool, GraphRun(graph, options, tmp_path / "run") as run:
        steering = pool.submit(steer)
        while not (steering.done() or run.over):
            run.step()
    states = steering.result()
    model = load_model(tmp_path / "run/decoder/model.npz")
    assert states["decoder.stored"] == model.spike_counts.sum() >= 50
    assert not states["decoder.training"]
