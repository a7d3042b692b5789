"""Cheetah's templates and the HPP's table, both ways."""

import dataclasses

import numpy as np
import pytest

from importing.foreign import template_line
from spikematch.errors import SpikematchError, SpikematchWarning
from spikematch.interchange import save_boundaries, save_table
from spikematch.learning import LearnOptions, learn_units
from spikematch.neuralynx import read_spikes
from spikematch.units import load_units, save_units
from spikematch.units.unit import Fir

HIGHS, LOWS = 1000 + np.arange(32), 500 - np.arange(32)
SETUP = """%name = "ST1"
-CreateSpikeAcqEnt %name "AcqSystem1" 2
-SetChannelNumber %name 9 2  # a comment
-SetInputRange %name 200 500
-SetInputInverted %name True
-SetDspLowCutFrequency %name 600
-SetDspLowCutNumberTaps %name 64
-SetDspHighCutFrequency %name 6000
-SetDspHighCutNumberTaps %name 32
"""
AT_32_KHZ = LearnOptions(rate_hz=32000)
ON_TWO_CHANNELS = LearnOptions(rate_hz=32000, channels=((3, 5),))


def bounds(units):
    return np.array([[unit.template.low_counts, unit.template.high_counts] for unit in units.units])


def table():
    values = np.zeros(2048, int)
    values[64:96], values[1024 + 64 : 1024 + 96] = -HIGHS, -LOWS
    return values


@pytest.fixture(scope="module")
def envelopes(saved):
    return learn_units(saved.spike_files[:1], LearnOptions(method="envelope"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_cfg_file_is_read_in_raw_counts(tmp_path, encoding):
    text = SETUP + template_line("ST1", 9, 0, HIGHS, LOWS) + "-ClearClusters ST1\n"
    text += template_line('"ST1"', 4, 1, HIGHS, LOWS)
    (tmp_path / "a.CFG").write_text(text, encoding, newline="\r\n")
    units = learn_units([tmp_path / "a.CFG"], AT_32_KHZ)
    (site,), ((low, high),) = units.sites, bounds(units)
    assert (units.names, site.channels) == (("ST1.4",), (9, 2))
    assert (site.filter, site.fir) == ("cheetah", Fir(600, 6000, 95))
    # Inverted, so the maximum becomes the low bound.
    assert np.array_equal(low[:, 1], np.rint(-HIGHS * 500 / 32767 * 64))
    assert np.array_equal(high[:, 1], np.rint(-LOWS * 500 / 32767 * 64))
    assert (low[:, 0].max(), high[:, 0].min()) == (-(2**23), 2**23)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (template_line("A", 1, 0, HIGHS, LOWS), "--scale.*--inverted.*--channels.*--filter"),
        (SETUP + template_line("ST1", 1, 0, LOWS, HIGHS), "line 10: a maximum is below"),
        (template_line("A", 1, 0, HIGHS[1:], LOWS[1:]), "32 pairs"),
        (template_line("A", 32, 0, HIGHS, LOWS), "a cell from 1 to 31"),
        (SETUP + template_line("ST1", 1, 2, HIGHS, LOWS), "only 2 channels"),
        (SETUP, "defines no cell"),
    ],
)
def test_a_faulty_cfg_file_is_refused(tmp_path, text, message):
    (tmp_path / "a.cfg").write_text(text)
    with pytest.raises(SpikematchError, match=message):
        learn_units([tmp_path / "a.cfg"], AT_32_KHZ)


def test_a_cell_is_not_loosened_by_dropping_a_boundary(tmp_path):
    text = SETUP + "".join(template_line("ST1", cell, 0, HIGHS, LOWS) for cell in (1, 2))
    (tmp_path / "a.cfg").write_text(text + '-SetClusterBoundary ST1 2 "Range 0 900 100"')
    with pytest.warns(SpikematchWarning, match="cell 2 .* left out"):
        assert learn_units([tmp_path / "a.cfg"], AT_32_KHZ).names == ("ST1.1",)


def test_a_written_cfg_file_holds_the_spike_files_own_values(envelopes, saved, tmp_path):
    file = read_spikes(saved.spike_files[0])
    with pytest.raises(SpikematchError, match="--scale"):
        save_boundaries(envelopes, tmp_path / "a.cfg")
    save_boundaries(envelopes, tmp_path / "a.cfg", [file])
    commands = [line for line in (tmp_path / "a.cfg").read_text().split("\n") if line[:1] == "-"]
    assert commands[0] == '-ClearClusters "TT1"'
    assert len(commands) == 1 + 2 * 4
    for line in commands[1:]:
        _, _, cell, _, wire, *pairs = line.replace('"', " ").split()
        highs, lows = np.array(pairs, int).reshape(32, 2).T
        own = file.samples[file.cells == int(cell), :, int(wire)]
        assert np.mean((own < highs) & (own > lows)) > 0.95

    (tmp_path / "bare.cfg").write_text("\n".join(commands))
    for paths in [tmp_path / "a.cfg"], [tmp_path / "bare.cfg", file.path]:
        again = learn_units(paths)
        assert (again.names, again.sites[0].fir) == (envelopes.names, envelopes.sites[0].fir)
        assert np.abs(bounds(again) - bounds(envelopes)).max() <= 1


@pytest.mark.parametrize(
    ("name", "spell"),
    [
        ("a.BIN", lambda values: values.astype("<i4").tobytes()),
        ("a.txt", lambda values: "\r\n".join(f"  {each:.7e}" for each in values).encode()),
        (
            "a.csv",
            lambda values: ("sep=;\n" + ";".join(map(str, values)) + "\n;;").encode("utf-16"),
        ),
        (
            "a.txt",
            lambda values: ("s32 t[2048] =\n{" + ", ".join(map(str, values)) + "};").encode(),
        ),
    ],
)
def test_every_template_of_a_table_goes_on_every_channel(tmp_path, name, spell):
    (tmp_path / name).write_bytes(spell(table()))
    units = learn_units([tmp_path / name], ON_TWO_CHANNELS)
    assert units.names == ("a-ch3.3", "a-ch5.3")
    assert [(s.channels, s.filter, s.threshold) for s in units.sites][1] == ((5,), "none", 63)
    assert np.array_equal(bounds(units)[1, :, :, 0], [-HIGHS, -LOWS])


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (table()[1:], "has 2047 numbers"),
        (table()[::-1], "above its high bound"),
        (table() * 10**4, "beyond 24 bits"),
        (table() * 0, "is empty"),
        (["1.000", *table()[1:]], "line 1: '1.000' is not a plain whole number"),
    ],
)
def test_a_faulty_table_is_refused(tmp_path, values, message):
    (tmp_path / "a.txt").write_text(" ".join(map(str, values)))
    with pytest.raises(SpikematchError, match=message):
        learn_units([tmp_path / "a.txt"], ON_TWO_CHANNELS)


def test_bounds_around_a_flat_line_get_a_warning(tmp_path):
    np.repeat([-5, 5], 1024).astype("<i4").tofile(tmp_path / "a.bin")
    with pytest.warns(SpikematchWarning, match="a flat line"):
        learn_units([tmp_path / "a.bin"], dataclasses.replace(ON_TWO_CHANNELS, cells=(1,)))


def test_a_written_table_has_each_units_largest_wire(envelopes, tmp_path):
    with pytest.warns(SpikematchWarning, match="filtered signal|one wire"):
        slots = save_table(envelopes, tmp_path / "a.bin")
    values = np.fromfile(tmp_path / "a.bin", "<i4")
    for slot, ((_, wire), (low, high)) in enumerate(zip(slots, bounds(envelopes), strict=True)):
        assert wire == (low + high).min(axis=0).argmin()
        assert np.array_equal(values[32 * slot :][:32], low[:, wire])
        assert np.array_equal(values[1024 + 32 * slot :][:32], high[:, wire])
    assert not values[64:1024].any()


def test_the_commands_go_both_ways(cli, envelopes, saved, tmp_path):
    save_units(envelopes, tmp_path / "u.yaml")
    cli("convert", "u.yaml", saved.spike_files[0], "-o", "a.cfg")
    cli("templates", "a.cfg", "--threshold", 60, "-o", "back.yaml")
    assert load_units(tmp_path / "back.yaml").sites[0].threshold == 60
    assert "TT1.2" in cli("convert", "u.yaml", "-o", "a.csv").stdout
    assert np.loadtxt(tmp_path / "a.csv", delimiter=",").shape == (64, 32)
    assert "exists" in cli("convert", "u.yaml", "-o", "a.csv", ok=False).stderr
