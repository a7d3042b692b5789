"""A tracker's frames, and the decoder behind a Digital Lynx."""

import json
import math
from dataclasses import replace
from pathlib import Path

import msgpack
import numpy as np
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

from engine.synthetic import marker_packets
from graph.live_graph import keeping, running, step_until  # noqa: F401
from platforms.loopback import udp_socket
from spikematch import SpikematchError
from spikematch.decoder.frames import read_frames
from spikematch.decoder.streams import DECODED_FIELDS, SCORED_FIELDS
from spikematch.graph import parse_graph, replay_graph
from spikematch.rig import Amplifier, Recording, Scene

pytestmark = [pytest.mark.live, pytest.mark.usefixtures("keeping")]

EXAMPLE = Path(__file__).parents[2] / "examples/lynx-decoder.yaml"
NAN = math.nan
ONE_LED = [1.5, 2, NAN, NAN, -1, NAN]
WHOLE = {"timestamp_us": 7, "x": 1.5, "y": 2, "x2": 3, "y2": 4, "segment": 1, "fraction": 0.5}
TRACK_CM, LAP_US = 120, 2_000_000


@pytest.mark.parametrize(
    ("message", "frames"),
    [
        (json.dumps(WHOLE).encode(), [(7, [1.5, 2, 3, 4, 1, 0.5])]),
        (msgpack.packb(WHOLE), [(7, [1.5, 2, 3, 4, 1, 0.5])]),
        (b"7,1.5,2,3,4,1,0.5\r\n", [(7, [1.5, 2, 3, 4, 1, 0.5])]),
        (b"1.5,2,,,1,0.5", [(None, [1.5, 2, NAN, NAN, 1, 0.5])]),
        (b'7,"1.5",2,\n8,1.5,2,,\n1.5   2', [(7, ONE_LED), (8, ONE_LED), (None, ONE_LED)]),
        (b"7,,", [(7, [NAN, NAN, NAN, NAN, -1, NAN])]),
        (b"1.5,2,3,4", [(None, [1.5, 2, 3, 4, -1, NAN])]),
        (b'{"X": 1.5, "Y": "2", "area": 9}\n{"x":1.5,"y":2}', [(None, ONE_LED)] * 2),
        (b"(1.5, 2)\n\n7;1.5;2\n8\t1.5\t2\0", [(None, ONE_LED), (7, ONE_LED), (8, ONE_LED)]),
        ("1.5 2".encode("utf-16"), [(None, ONE_LED)]),
        (b'{"x": null, "y": NaN}', [(None, [NAN, NAN, NAN, NAN, -1, NAN])]),
    ],
)
def test_frames_are_read(message, frames):
    np.testing.assert_equal(read_frames(message), frames)


@pytest.mark.parametrize(
    "message",
    [
        *(b"x,y", b"1", b"1,2,3,4,5,6,7,8", b"1,5;2,5", b"-1,2,3", b"1e300,2,3", b"inf,2,3"),
        *(b'{"x": 1}', b'{"x": [1], "y": 2}', b'{"x": true, "y": 2}', b"{", b"\x82\xa1x"),
        *(b'"81,230,000",1,2', b"()", b"1,2\n" * 20_000),
    ],
    ids=lambda message: repr(message[:20]),
)
def test_wrong_frames_are_refused(message):
    with pytest.raises(SpikematchError):
        read_frames(message)


@given(st.binary(max_size=30) | st.text('{}[]":,;xy 1.e-\n\t', max_size=30).map(str.encode))
def test_no_message_does_worse(message):
    try:
        frames = read_frames(message)
    except SpikematchError:
        return
    assert all(len(row) == 6 for _, row in frames)


def camera_graph(address, clock="source.a=camera.clock"):
    return parse_graph(f"""
processors:
  source: {{class: NlxReader, options: {{channelmap: {{a: [0]}}}}}}
  camera: {{class: PositionSource, options: {{address: "{address}"}}}}
  keep: {{class: Keep}}
  sink: {{class: DummySink}}
connections: [camera=keep, source.a.0=sink, {clock}]""")


def test_a_frame_with_no_time_takes_the_amplifiers(tmp_path):
    graph = camera_graph("udp://127.0.0.1:0", "source.a.0=camera.clock")
    camera, keep = graph.processors["camera"], graph.processors["keep"]
    with running(graph, tmp_path / "run") as run, udp_socket() as sender:
        for packet in marker_packets(33, [], start_us=5_000_000):
            sender.sendto(packet, run.granted.listen)
        step_until(run, lambda: camera.runner.packets == 33)
        for count, message in enumerate([b"1,2", b"5000007,3,4", b"9,5,6"], 1):
            for each in b"nonsense", message:
                sender.sendto(each, ("127.0.0.1", graph.get("camera.port")))
            step_until(run, lambda count=count: keep.count == count)
    assert [(time_us, row[0]) for time_us, row in keep.listed] == [
        (5_001_000, 1),
        (5_000_007, 3),
        (9, 5),
    ]
    assert graph.get("camera.n_malformed") == 3
    assert "far from the amplifier's" in run.said


def test_frames_come_by_zeromq_and_need_a_time_without_a_clock(tmp_path):
    with zmq.Context() as zero, zero.socket(zmq.XPUB) as tracker:
        graph = camera_graph(
            f"tcp://127.0.0.1:{tracker.bind_to_random_port('tcp://127.0.0.1')}", ""
        )
        with running(graph, tmp_path / "run") as run:
            step_until(run, lambda: tracker.poll(0))
            tracker.send(b"1,2")
            tracker.send_multipart([b"topic", msgpack.packb(WHOLE)])
            step_until(run, lambda: graph.processors["keep"].count)
    assert graph.processors["keep"].listed == [(7, [1.5, 2, 3, 4, 1, 0.5])]
    assert "connect the input 'clock'" in run.said


def test_a_tracker_that_cannot_be_had_is_named(tmp_path):
    with pytest.raises(SpikematchError, match="udp://HOST:PORT"):
        camera_graph("127.0.0.1:5", "")
    with udp_socket() as taken:
        graph = camera_graph(f"udp://127.0.0.1:{taken.getsockname()[1]}", "")
        with pytest.raises(SpikematchError, match="in use"), running(graph, tmp_path / "run"):
            pass
    with pytest.raises(SpikematchError, match="cannot be replayed"):
        replay_graph(graph, [marker_packets(64, [])], tmp_path / "replay")


def place_cm(time_us):
    return TRACK_CM * (1 - np.abs(2 * (time_us % LAP_US) / LAP_US - 1))


class PlaceCells(Recording):
    """Each of twelve cells fires in 20 cm of the track."""

    def spikes(self):
        for spike in super().spikes():
            if spike.neuron.cell:
                cell = 4 * (spike.neuron.cell - 1) + spike.electrode.channels[0] // 4
                if abs(place_cm(spike.time_us) - 10 * cell - 5) < 10:
                    yield spike


def test_the_example_learns_marks_and_decodes_them(tmp_path):
    scene = Scene.random(electrodes=4)
    electrodes = (
        replace(each, neurons=tuple(replace(cell, firing_hz=100) for cell in each.neurons))
        for each in scene.electrodes
    )
    recording = PlaceCells(replace(scene, electrodes=tuple(electrodes)), 2 * LAP_US, start_us=0)
    text = EXAMPLE.read_text().replace(":26092", ":0")
    text = text.replace("  file:", "  scored: {class: Keep}\n  decoded: {class: Keep}\n  file:")
    text = text.replace("decoder.decoded", "decoder.decoded.0")
    graph = parse_graph(text + "  - decoder.scored = scored\n  - decoder.decoded.0 = decoded\n")
    blocks = list(recording.blocks())
    with (
        running(graph, tmp_path / "run") as run,
        udp_socket() as tracker,
        Amplifier(blocks, run.granted.listen) as amplifier,
    ):
        while amplifier.playing:
            run.step(0.02)
            now_us = run.status().timestamp_us
            graph.set("decoder.task state", 1 + (now_us > LAP_US))
            frame = f"{4 * place_cm(now_us)},200".encode()
            tracker.sendto(frame, ("127.0.0.1", graph.get("camera.port")))
    assert graph.get("decoder.stored") > 200
    assert graph.get("decoder.used") > 300
    assert graph.get("decoder.late") <= run.summary()["lost"]
    assert (run.folder / "decoder/model.npz").exists()

    times_us, decoded = graph.processors["decoded"].rows
    unseen = times_us > LAP_US + 100_000
    best_cm = 5 * decoded[unseen, -25:-1].argmax(axis=1) + 2.5
    assert np.median(np.abs(best_cm - place_cm(times_us[unseen] - 12_000))) < 10
    assert decoded[unseen, DECODED_FIELDS.index("spikes")].mean() > 2

    # The largest cell of the first tetrode: its marks are positive, and largest on its own wire.
    times_us, scored = graph.processors["scored"].rows
    own = scored[:, SCORED_FIELDS.index("group")] == 0
    apart_us = recording.truth()["TT1.1"][:, None] - times_us[own].astype(int)
    nearest = np.abs(apart_us).argmin(axis=1)
    assert np.median(np.abs(apart_us).min(axis=1)) < 250
    mark = np.median(scored[own][nearest, len(SCORED_FIELDS) :][:, :4], axis=0)
    assert mark.argmax() == 0
    assert mark.min() > 0
    assert 80 < mark[0] < 220
