import json

import numpy as np

from spikematch.neuralynx import RawWriter, build_packets, write_spikes


def test_a_spike_file(cli, tmp_path):
    samples = np.zeros((3, 32, 2), int)
    samples[1, 7, 1] = 99_999
    facts = {"channels": (5, 2), "rate_hz": 30000, "microvolts_per_count": 0.5, "entity": "[red]a"}
    write_spikes(tmp_path / "A.NST", [10, 20, 2_000_010], [0, 3, 3], samples, **facts)
    found = json.loads(cli("info", "A.NST", "--json").stdout)
    expected = {"records": 3, "cells": {"0": 1, "3": 2}, "clipped": 1, "duration_s": 2}
    assert {key: found[key] for key in expected} == expected
    text = " ".join(cli("info", "A.NST").stdout.split())
    for part in "stereotrode", "entity [red]a", "channels 5 2", "cell 3 2 spikes":
        assert part in text


def test_a_damaged_recording(cli, tmp_path):
    samples = np.r_[0:10, 11, 10, 12:20, 30:40]
    packets = build_packets(samples * 125 // 4, np.ones((30, 64)))
    packets[3, 30] = 0
    with RawWriter(tmp_path / "a.NRD", 64, 32000) as writer:
        writer.write(packets)
    with (tmp_path / "a.NRD").open("ab") as file:
        file.write(b"junk" + packets[0].tobytes()[:100])
    done = cli("info", "a.NRD", "--json")
    expected = {"records": 29, "channel_count": 64, "gaps": 1, "steps_back": 1}
    expected |= {"bad_check_words": 1, "junk_bytes": 4, "cut_bytes": 100}
    assert {key: json.loads(done.stdout)[key] for key in expected} == expected
    assert done.stderr == ""
    assert "100 bytes of an unfinished" in cli("info", "a.NRD").stdout


def test_a_missing_file_is_one_line(cli):
    assert cli("info", "no.ntt", ok=False).stderr == "error: no.ntt: No such file or directory\n"
