"""The bare-metal firmware on QEMU's Zynq: real interrupts, Ethernet and a serial line."""

import json
import os
import subprocess
import sys
import time
import zlib
from contextlib import closing

import numpy as np
import pytest

import zynq
from engine.scenes import random_scene, simultaneous_spikes
from engine.synthetic import marker_packets, marker_plan
from runs.live_run import column, until
from spikematch import SpikematchError, control
from spikematch.engine import compile_plan
from spikematch.engine.events import Match, Pulse
from spikematch.engine.link import HEAD, pack, to_frame
from spikematch.engine.native import lib
from spikematch.neuralynx import RawWriter, packet_counts, to_old_byte_order
from spikematch.platforms import open_platform
from spikematch.runs import GuardRules, LineRules, LiveOptions, Route
from spikematch.units import save_units

# An emulator on a test machine may stall.
LONG_TIMEOUTS = {"max_lateness_us": 10**7, "stream_timeout_us": 10**8, "host_timeout_us": 10**8}


def started(board, plan, line=None, **changes):
    rules = GuardRules(line or LineRules(min_interval_us=0), **LONG_TIMEOUTS | changes)
    platform = board.enter_context(closing(open_platform("hpp", rules, board.device)))
    platform.load(plan, dict.fromkeys(plan.unit_names, Route()))
    platform.start(LiveOptions(("0.0.0.0", zynq.PORT), "pins"))
    platform.arm()
    return platform


def played(board, platform, packets, kind=Match):
    board.play(packets, lambda: platform.status().packets)
    return [event for event in platform.poll() if isinstance(event, kind)]


def running_status():
    try:
        return control.status()
    except control.NoEngineError:
        return None


@pytest.mark.parametrize(("method", "seed"), [("early", 5), ("envelope", 0)])
def test_the_real_commands_match_as_spp_does(board, cli, tmp_path, method, seed):
    scene = random_scene(seed, samples=10_240, channels=32, methods=[method])
    save_units(scene.units, tmp_path / "units.yaml")
    with RawWriter(tmp_path / "a.nrd", 32, scene.units.rate_hz) as writer:
        writer.write(scene.packets)
    on_board = ["--platform", "hpp", "--device", board.device]
    cli("upload", "units.yaml", *on_board)
    cli("replay", "a.nrd", "--out", "spp")
    command = [
        sys.executable,
        "-m",
        "spikematch",
        "run",
        *on_board,
        "--ttl",
        "pins",
        "--out",
        "hpp",
    ]
    command += ["--max-lateness", "10s", "--stream-timeout", "100s", "--host-timeout", "100s"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.DEVNULL) as run:
        try:
            until(running_status)
            assert json.loads(cli("arm", "--json").stdout)["armed"]
            packets = to_old_byte_order(scene.packets) if seed % 2 else scene.packets
            board.play(packets, lambda: control.status()["packets"])
            status = json.loads(cli("disarm", "--json").stdout)
        finally:
            run.terminate()
    assert not status["armed"]
    assert status["pulses"] > 0
    assert "neon" in status["granted"]["kernels"]
    assert status["firmware"]["merged_wakes"] > 0 == status["firmware"]["overruns"]
    assert len(column(tmp_path / "spp" / "matches.csv", "unit")) > 50
    assert (tmp_path / "hpp/matches.csv").read_text() == (tmp_path / "spp/matches.csv").read_text()
    assert json.loads(cli("status", *on_board, "--json").stdout)["packets"] == 10_240
    assert "only a run" in cli("arm", *on_board, ok=False).stderr


def test_the_timer_gives_a_train_with_no_more_packets(board):
    platform, events = started(board, marker_plan()), []
    platform.set_routes({"M.0": Route((3,), delay_us=300_000, pulses=3, period_us=20_000)})
    events += played(board, platform, marker_packets(101, [(100, 0)]), Pulse)
    until(lambda: events.extend(platform.poll()) or len(events) == 3)
    edges_us = [pulse.edge_us - pulse.timestamp_us for pulse in events]
    assert edges_us[0] >= 300_000
    assert np.diff(edges_us).min() >= 20_000


def test_a_silent_host_disarms_it(board):
    platform = started(board, marker_plan(), host_timeout_us=200_000)
    until(lambda: platform.status().fault)
    assert platform.status().fault.startswith("host silent")
    assert played(board, platform, marker_packets(200, [(100, 0)]), Pulse) == []


def test_other_frames_are_passed_over(board):
    platform = started(board, marker_plan())
    packets = marker_packets(200, [(100, 0)])
    played(board, platform, packets[:100])
    marked = packets[100].tobytes()
    changes = {"port": 9}, {"protocol": 6}, {"checksum_error": 1}, {"source_port": 1}
    board.send([*(zynq.frame(marked, **each) for each in changes), zynq.frame(marked)[:-8]])
    board.send([zynq.frame(marked[:-4])])
    until(lambda: platform.status().invalid)
    status = platform.status()
    assert (status.packets, status.matches, status.foreign, status.invalid) == (100, 0, 1, 1)


def test_a_broken_upload_leaves_the_old_plan_in_force(board):
    platform = started(board, marker_plan((0,)))
    link, image = platform._link, marker_plan((5,)).image
    upload = image + pack("sm_route", (1, 0, 1, 0))
    for staged, promised in (upload[:3000] + bytes(2000), upload), (b"junk" + upload[4:],) * 2:
        link.stage(staged)
        with pytest.raises(SpikematchError, match="old units stay"):
            link.ask("load", pack("sm_link_load", (len(image), 1, 1, zlib.crc32(promised))))
    matches = played(board, platform, marker_packets(300, [(100, 0), (200, 5)]))
    assert [match.timestamp_us for match in matches] == [1_003_125]


def test_noise_on_the_line_is_ignored_and_a_repeated_request_is_done_once(board):
    platform = started(board, marker_plan())
    link, packets = platform._link, marker_packets(300)
    played(board, platform, packets[:100])
    request = to_frame(HEAD.pack(7, lib.SM_LINK_STIMULATE) + pack("sm_route", (1, 0, 1, 0)))
    os.write(link._fd, np.random.default_rng(0).bytes(1000) + request[:12] + b"\0" + request[12:])
    assert played(board, platform, packets[100:150], Pulse) == []
    assert platform.status().firmware["bad_frames"] > 0
    for part in packets[150:200], packets[200:250]:
        os.write(link._fd, request)
        time.sleep(0.3)
        board.send(zynq.frame(packet.tobytes()) for packet in part)
        time.sleep(0.3)
    until(lambda: platform.status().packets == 250)
    assert platform.status().pulses + platform.status().refusals == 1


@pytest.mark.parametrize(
    ("case", "most"), [("quiet", 20_800), ("spikes", 20_800), ("artefact", 41_600)]
)
def test_instructions_for_a_sample_of_32_channels_and_32_units(firmware, case, most):
    """They are counted exactly, whatever the machine's speed. -s prints them."""
    units, packets = simultaneous_spikes(8, 4, 4, 32)
    if case == "artefact":
        packet_counts(packets)[20:] += (300_000 * np.exp(-np.arange(120) / 30)).astype(np.int32)[
            :, None
        ]
        packets[:, -1] ^= np.bitwise_xor.reduce(packets, axis=1)
    with zynq.Zynq(firmware, count_instructions=True) as board:
        platform = started(board, compile_plan(units))
        matches = played(board, platform, packets[:60] if case == "quiet" else packets)
        counts = platform.status().firmware
    print(
        f"\n{case}: {counts['longest_sample_ns']} instructions, {counts['stack_bytes']} B of stack"
    )
    assert len(matches) == (0 if case == "quiet" else 8)
    # One sample has 20,800 cycles. After an artefact, the worst of them runs into the next.
    assert 500 < counts["longest_sample_ns"] < most
    assert counts["stack_bytes"] < 4096
