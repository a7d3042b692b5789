"""The sources that read Open Ephys's plugins."""

import csv
import json
import struct
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import flatbuffers
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from engine.synthetic import marker_packets, marker_units
from graph.live_graph import keeping, step_until  # noqa: F401
from graph.sources.source_rig import graph_of, running
from spikematch import SpikematchError
from spikematch.graph import (
    parse_graph,
    replay_graph,
)
from spikematch.neuralynx import build_packets, packet_counts
from spikematch.rig import PulseListener
from spikematch.rig.amplifier import numbered
from spikematch.rig.open_ephys import PLUGINS, OpenEphys
from spikematch.sources.open_ephys_messages import (
    MalformedError,
    read_falcon_output,
    read_zmq_interface,
)
from spikematch.units import save_units

pytestmark = [pytest.mark.live, pytest.mark.usefixtures("keeping")]

EXAMPLE = Path(__file__).parents[3] / "examples" / "open-ephys-trigger.yaml"


def reader_of(gui, options, **rest):
    kind = "OpenEphysZMQ" if gui.plugin.startswith("falcon") else "OpenEphysZMQInterface"
    return graph_of(kind, f"port: {gui.address[1]}, {options}", **rest)


def receive(plugin, messages, out, options="nchannels: 2", malformed=0):
    with OpenEphys(plugin) as gui:
        graph = reader_of(gui, f"{options}, npackets: {len(messages) - malformed}")
        with running(graph, out) as run:
            assert gui.wait_for_subscriber(60)
            for frames in messages:
                gui.send(frames)
    times, values = graph.processor("keep").rows
    counts = graph.get("source.n_malformed"), graph.get("source.n_lost")
    return SimpleNamespace(
        times=times.tolist(),
        values=values,
        counts=counts,
        summary=run.summary(),
        lines=run.said.splitlines(),
    )


def table(folder, name):
    with (folder / name).open() as file:
        return list(csv.DictReader(file))


def inputs(folder):
    """The sample at which the TTL word changed, at 30 kHz, and its new value."""
    return [
        (round(int(row["timestamp_us"]) * 0.03), int(row["detail"].split()[-1], 0))
        for row in table(folder, "events.csv")
        if row["kind"] == "input"
    ]


def ramp(first, rows, channels=(0, 1)):
    """[channel, sample]: each value tells its place."""
    return (np.arange(first, first + rows) % 1000 + np.array(channels)[:, None] / 8).astype("<f4")


def expect(got, *spans, channels=(0, 1)):
    assert got.times == [n for first, rows in spans for n in range(first, first + rows)]
    assert np.array_equal(got.values.T, np.hstack([ramp(*span, channels) for span in spans]))


# These four follow the plugins' schemas, and share nothing with the rig's encoder.
def old_falcon(number, first, rows, channels=(0, 1), rate=30_000):
    vtable = struct.pack("<8H", 16, 40, 4, 8, 12, 16, 24, 32)
    fields = struct.pack("<iIIIQQII", 20, 36, len(channels), rows, first, number, rate, 0)
    values = ramp(first, rows, channels)
    return [struct.pack("<I16s4x40sI", 24, vtable, fields, values.size) + values.tobytes()]


def falcon(number, first, rows, channels=(0, 1), rate=30_000, codes=None, values=None):
    builder = flatbuffers.Builder(0)
    values = ramp(first, rows, channels) if values is None else values
    offsets = [
        builder.CreateNumpyVector(values.ravel()),
        builder.CreateNumpyVector(np.array(codes or [0] * rows, "<u2")),
        builder.CreateString("probe"),
    ]
    builder.StartObject(9)
    for field, offset in enumerate(offsets):
        builder.PrependUOffsetTRelativeSlot(field, offset, 0)
    builder.PrependUint32Slot(3, len(channels), 0)
    builder.PrependUint32Slot(4, rows, 0)
    builder.PrependUint64Slot(5, first, 0)
    builder.PrependFloat64Slot(6, 12.5, 0)
    builder.PrependUint64Slot(7, number, 0)
    builder.PrependUint32Slot(8, rate, 0)
    builder.Finish(builder.EndObject())
    return [bytes(builder.Output())]


def old_interface(number, first, rows, channels=(0, 1), rate=30_000):
    padded = np.pad(ramp(first, rows, channels), [(0, 0), (0, 5)], constant_values=np.nan)
    content = {"n_channels": len(channels), "n_samples": rows + 5, "n_real_samples": rows}
    content |= {"timestamp": first, "sample_rate": rate}
    header = {"message_no": number, "type": "data", "content": content}
    return [b"DATA\0", json.dumps(header).encode(), padded.tobytes()]


def interface(*parts, start=1):
    """Each part is a header and a payload, or None for a message that is lost."""
    return [
        [b"DATA\0", json.dumps({"message_num": number, **part[0]}).encode(), *part[1:]]
        for number, part in enumerate(parts, start)
        if part
    ]


def block(first, rows, channels=(0, 1), stream="probe", rate=30_000.0):
    content = {"stream": stream, "num_samples": rows, "sample_num": first, "sample_rate": rate}
    return [
        ({"type": "data", "content": {**content, "channel_num": channel}}, values.tobytes())
        for channel, values in zip(channels, ramp(first, rows, channels), strict=True)
    ]


def edge(sample, line, state, word, stream="probe"):
    content = {"stream": stream, "source_node": 104, "type": 3, "sample_num": sample}
    return {"type": "event", "content": content}, struct.pack("<BBQ", line, state, word)


WHOLE_BLOCKS = {"falcon": falcon, "falcon-old": old_falcon, "zmq-old": old_interface}


@pytest.mark.parametrize("plugin", WHOLE_BLOCKS)
def test_loss_damage_and_a_restart(plugin, tmp_path):
    make = WHOLE_BLOCKS[plugin]
    cut = make(4, 90_030, 10)
    cut[-1] = cut[-1][:-8]
    messages = [make(1, 90_000, 7), make(3, 90_020, 10), cut, make(5, 90_040, 45), make(1, 0, 40)]
    got = receive(plugin, messages, tmp_path, malformed=1)
    expect(got, (90_000, 7), (90_020, 10), (90_040, 45), (0, 40))
    assert got.counts == (1, 1)
    assert (got.summary["lost"], got.summary["restarts"]) == (23, 1)
    assert "source: 4 messages, 1 malformed, 1 lost" in got.lines


def test_a_short_acquisition_is_not_joined_to_the_next(tmp_path):
    messages = [falcon(1, 0, 20), falcon(1, 0, 20), falcon(2, 20, 20), falcon(3, 40, 20)]
    got = receive("falcon", messages, tmp_path)
    expect(got, (0, 20), (21, 39))
    assert got.summary["lost"] == 1


def test_event_codes_are_the_ttl_word_and_nan_is_not_fed(tmp_path):
    messages = [
        falcon(1, 0, 4, codes=[0, 1, 0x8004, 0x8004]),
        falcon(2, 4, 2, values=np.array([[1, np.nan], [1, 1]], "<f4")),
        falcon(3, 6, 0),
        falcon(4, 6, 3),
    ]
    got = receive("falcon", messages, tmp_path, "nchannels: 2, trigger: {enable: y, channel: 2}")
    expect(got, (2, 2), (6, 3))
    assert inputs(tmp_path) == [(1, 1), (2, 0x8004), (6, 0)]
    assert got.counts == (1, 0)


def test_the_interface_gathers_channels_and_edges(tmp_path):
    spike = {"type": "spike", "spike": {"stream": "probe", "sample_num": 3}}, bytes(160)
    messages = interface(
        block(0, 10)[1],  # it joins in mid-block
        *(edge(13, 0, 1, 1), edge(14, 5, 1, 32, "other"), edge(26, 2, 1, 5), spike),
        *block(10, 10),
        *block(777, 3, (0, 1, 2), "other", 2500.0),
        *block(20, 15),
        *(block(35, 5)[0], None, None, block(40, 5)[1]),
        *(edge(38, 0, 0, 4), *block(45, 5)),
        start=50,
    )
    got = receive("zmq", messages, tmp_path, "nchannels: 2, stream: probe")
    expect(got, (10, 25), (45, 5))
    assert inputs(tmp_path) == [(13, 1), (26, 5), (45, 4)]
    assert (got.counts, got.summary["lost"]) == ((0, 2), 10)
    assert sum("skipping the stream 'other'" in line for line in got.lines) == 1


def test_channels_chosen_in_the_plugin_and_a_restart(tmp_path):
    own = 3, 6
    first = [part for start in range(90_000, 90_040, 10) for part in block(start, 10, own)]
    messages = interface(*first) + interface(*block(0, 10, own))
    expect(receive("zmq", messages, tmp_path), (90_020, 20), (0, 10), channels=own)


def three_blocks(channels):
    return [part for first in (0, 5, 10) for part in block(first, 5, channels)]


@pytest.mark.parametrize(
    ("plugin", "messages", "words"),
    [
        ("falcon", [falcon(1, 0, 5, (0, 1, 2))], "sends 3 channels, not 2; set 'nchannels'"),
        ("falcon-old", [old_falcon(1, 0, 5, rate=2500)], "2500 Hz, not 30000; set 'sample rate'"),
        ("zmq", interface(*three_blocks([0])), "sends 1 channels, not 2"),
        ("zmq", interface(*three_blocks([0, 1, 2])[1:]), "sends 3 channels, not 2"),
        ("zmq", interface(*block(0, 5, rate=32e3)), "32000 Hz, not 30000"),
        ("zmq", interface(*block(90, 5), *three_blocks([0, 4])), "now sends other channels"),
    ],
)
def test_the_wrong_stream_ends_the_run(plugin, messages, words, tmp_path):
    with pytest.raises(SpikematchError, match=words):
        receive(plugin, messages, tmp_path)


@given(st.sampled_from(range(4)), st.data())
def test_any_damage_is_read_or_refused(which, data):
    frames = [*(make(7, 100, 3) for make in WHOLE_BLOCKS.values()), *interface(*block(5, 3))][which]
    place = 0 if which < 2 else 1
    damaged = bytearray(frames[place])
    for _ in range(data.draw(st.integers(1, 4))):
        damaged[data.draw(st.integers(0, len(damaged) - 1))] = data.draw(st.integers(0, 255))
    frames[place] = bytes(damaged[: data.draw(st.none() | st.integers(0, len(damaged)))])
    with suppress(MalformedError):
        samples = (read_falcon_output if which < 2 else read_zmq_interface)(frames).content
        assert samples is None or (samples.microvolts.ndim == 2 and 0 <= samples.first < 2**47)


def test_the_heartbeat_reaches_the_next_port_and_needs_no_answer(tmp_path):
    with OpenEphys("zmq") as gui:
        graph = reader_of(gui, "nchannels: 2, npackets: 4")
        with running(graph, tmp_path) as run:
            assert gui.wait_for_subscriber(60)
            messages = interface(*block(0, 5), *block(5, 5))
            for frames in messages[:2]:
                gui.send(frames)
            step_until(run, lambda: run.status().packets == 5)
            step_until(run, lambda: gui.serve(0) or gui.heartbeats)
            for frames in messages[2:]:
                gui.send(frames)
    [beat] = gui.heartbeats.values()
    assert (beat["application"], beat["type"]) == ("spikematch", "heartbeat")


def trigger(tmp_path):
    units = marker_units()
    save_units(units, tmp_path / "units.yaml")
    protocols = ", ".join(f"{unit.name}: {{pulse: [0]}}" for s in units.sites for unit in s.units)
    return {
        "more": f"""matcher: {{class: SpikeMatcher, options: {{templates: {tmp_path}/units.yaml}}}}
  out: {{class: DigitalOutput, options: {{pulse width: 1, protocols: {{{protocols}}}}}}}""",
        "connections": "source.data=matcher, matcher=out",
    }


@pytest.mark.parametrize("plugin", PLUGINS)
def test_the_spike_trigger_equals_a_replay(plugin, tmp_path):
    marks = marker_packets(6400, [(700, 0), (1919, 0), (3200, 0), (5000, 0)], start_us=0)
    counts, ttl = packet_counts(marks), np.arange(6400) // 3000 * 3
    packets = build_packets((np.arange(6400) * 31.25 + 0.5).astype(int), counts, ttl)
    signal = SimpleNamespace(rate_hz=32_000, blocks=lambda: iter(np.array_split(packets, 7)))
    options = f"nchannels: {counts.shape[1]}, sample rate: 32 kHz"
    with OpenEphys(plugin) as gui, PulseListener() as listener:
        graph = reader_of(gui, options, **trigger(tmp_path))
        with running(graph, tmp_path / "live", ttl=listener.output) as run:
            assert gui.wait_for_subscriber(60)
            gui.play(signal)
            step_until(run, lambda: run.status().packets == 6400)
            run.stop()
    replay_graph(graph, [packets], tmp_path / "replay")
    live, replayed = (table(tmp_path / name, "matches.csv") for name in ("live", "replay"))
    assert live == replayed
    assert len(live) == 4
    # A stall may bring two blocks together, and then a line can still be high.
    refused = [row["timestamp_us"] for row in table(tmp_path / "live", "refusals.csv")]
    pulsed = [str(pulse.timestamp_us) for pulse in listener.pulses]
    assert pulsed[:1] == [live[0]["timestamp_us"]]
    assert sorted(pulsed + refused, key=int) == [row["timestamp_us"] for row in live]
    assert len(edges := inputs(tmp_path / "replay")) == 2
    assert inputs(tmp_path / "live") == ([] if plugin == "falcon-old" else edges)


def test_a_block_that_was_held_up_is_refused_as_late(tmp_path):
    packets = marker_packets(640, [(400, 0)], start_us=0)
    options = f"nchannels: {packet_counts(packets).shape[1]}, sample rate: 32 kHz, npackets: 2"
    with OpenEphys() as gui, PulseListener() as listener:
        graph = reader_of(gui, options, **trigger(tmp_path))
        with running(graph, tmp_path / "run", 100_000, ttl=listener.output) as run:
            assert gui.wait_for_subscriber(60)
            gui.send(*gui.messages(0, packets[:320], 32_000))
            step_until(run, lambda: run.status().packets == 320)
            time.sleep(0.15)
            gui.send(*gui.messages(320, packets[320:], 32_000))
    assert (run.summary()["refusals_by_reason"], listener.pulses) == ({"late": 1}, [])


def test_the_rig_numbers_a_recording_with_gaps():
    samples = np.array([0, 1, 2, 2, 3, 4, 9, 10, 11, 12, 13])
    packets = build_packets(5000 + samples * 100 // 3, samples[:, None])
    found = numbered(np.array_split(packets, 4), 30_000, 3, end=13)
    assert [(first, packet_counts(own).ravel().tolist()) for first, own in found] == [
        (0, [0, 1, 2]),
        (3, [3, 4]),
        (9, [9, 10, 11]),
        (12, [12]),
    ]


def test_simulate_publishes_to_the_example(tmp_path):
    save_units(marker_units(), tmp_path / "units.yaml")
    command = [sys.executable, "-m", "spikematch", "simulate", "--open-ephys", "falcon", "--json"]
    command += ["--to", "127.0.0.1:0", "--duration", "100ms", "--block", "800"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as gui, PulseListener() as listener:
        try:
            port = gui.stderr.readline().split(":")[1]
            text = EXAMPLE.read_text()
            for old, new in {
                "port: 3335": f"npackets: 4, port: {port}",
                "30 kHz": "32 kHz",
                "units: [TT1.1]": f"templates: {tmp_path}/units.yaml",
                "udp:127.0.0.1:26091": listener.output,
            }.items():
                assert old in text
                text = text.replace(old, new)
            with running(parse_graph(text), tmp_path / "run") as run:
                pass
            assert json.loads(gui.communicate(timeout=60)[0])["samples"] == 3200
        finally:
            gui.kill()
    assert (run.summary()["packets"], run.summary()["lost"]) == (3200, 0)
