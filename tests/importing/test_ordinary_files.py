"""Any file either opens or gets a message: the real ones, and damaged copies of every kind."""

import os
import random
import re
import warnings

import numpy as np
import pytest

from importing.foreign import template_line, write_clu, write_ncs, write_nev, write_phy, write_t
from spikematch.cli.info import describe
from spikematch.errors import SpikematchError
from spikematch.learning import LearnOptions, learn_units
from spikematch.learning.learn import read_examples
from spikematch.learning.sources import gather
from spikematch.neuralynx import read_spikes

ROUNDS = int(os.environ.get("SPIKEMATCH_FUZZ_ROUNDS", "40"))
ODD_WORDS = [
    b"",
    b"0",
    b"-1",
    b"1e9",
    b"1e-9",
    b"1e999",
    b"nan",
    b"0.001",
    b"999999",
    b"\xb5",
    b"9" * 5000,
]
NUMBER = re.compile(rb"[0-9][0-9.e-]*")

# What `templates` says of the real files that make no examples by themselves.
REFUSALS = {
    r".*\.nev": "holds events",
    r"Sample\d\.ntt": r"its polarity \(--inverted or --not-inverted\)",
    r"LAHC1\.ncs": "rate of .* is 2000",
    r"TestFile\.Ncs": "--scale",
    r"(Tet4.*|LAHCu1)\.ncs": "--channels or --wires",
}


def examples_of(paths, options):
    return list(read_examples(gather(paths, options), options))


@pytest.mark.filterwarnings("ignore::spikematch.SpikematchWarning")
def test_every_real_file(recordings):
    rows = [line.split("\t") for line in (recordings / "INDEX.tsv").read_text().splitlines()]
    known = {recordings / row[0]: int(row[7]) for row in rows if row[7].isdigit()}
    assert len(known) >= 20
    for path, records in known.items():
        assert describe(path)[0]["records"] == records
        if refusal := next((r for name, r in REFUSALS.items() if re.fullmatch(name, path.name)), 0):
            with pytest.raises(SpikematchError, match=refusal):
                examples_of([path], LearnOptions())
        else:
            assert len(examples_of([path], LearnOptions())) == bool(records)


def damage(data, rng):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 5])):
        at = rng.choice(
            [rng.randrange(len(data) + 1), rng.randrange(200), 16384 + rng.randrange(64)]
        )
        numbers = list(NUMBER.finditer(bytes(data[:2000])))
        how = rng.randrange(8)
        if how < 3 and numbers:
            start, end = rng.choice(numbers).span()
            word = rng.choice(ODD_WORDS)
            data[start:end] = word
            if len(data) > 16384 and not any(data[10_000:16_000]):  # keep the records in place
                data[9000:15_000] = bytes(6000 - len(word) + end - start)
        elif how == 3:
            del data[at:]
        elif how == 4:
            del data[at : at + rng.choice([1, 4, 100, 16384])]
        elif how == 5:
            data[at : at + 8] = rng.choice([b"\xff", b"\0", b"\x7f", b"\x80"]) * 8
        else:
            data[at : at + rng.randrange(40)] = rng.randbytes(rng.randrange(40))
    return bytes(data)


@pytest.fixture(scope="module")
def originals(saved, sorted_signal, tmp_path_factory):
    folder = tmp_path_factory.mktemp("originals")
    (folder / "a.ntt").write_bytes(saved.spike_files[0].read_bytes()[: 16384 + 40 * 304])
    (folder / "a.nrd").write_bytes(saved.train.read_bytes()[: 16384 + 4000 * 200])
    file = read_spikes(folder / "a.ntt")
    stored, samples, clusters = sorted_signal
    for name, channel in ("a.ncs", 0), ("b.ncs", 1):
        write_ncs(folder / name, stored[:6000, channel], channel)
    write_nev(folder / "a.nev", [(i, i % 4, "TTL Input on A board 0 port 1") for i in range(20)])
    write_t(folder / "a_1.t", file.timestamps_us[::2])
    write_clu(folder / "a.clu.1", file.cells + 1)
    write_phy(folder / "phy", stored[:20_000], samples[:30], clusters[:30], {11: "good", 10: "mua"})
    settings = "-SetChannelNumber A 3\n-SetInputRange A 200\n-SetDspLowCutFrequency A 600\n"
    settings += "-SetDspLowCutNumberTaps A 64\n-SetSpikeAlignmentPoint A 8\n"
    (folder / "a.cfg").write_text(settings + template_line("A", 1, 0, [900] * 32, [100] * 32))
    np.repeat([100, 900], 1024).astype("<i4").tofile(folder / "a.bin")
    (folder / "a.txt").write_text("100 " * 1024 + "900 " * 1024)
    return folder


ON_A_WIRE = LearnOptions(channels=((0,),))
BOUNDS = LearnOptions(channels=((0,),), rate_hz=32000, inverted=True)
SCALED = LearnOptions(microvolts_per_count=0.25)
READERS = {
    "a.ntt": lambda path: (describe(path), examples_of([path], LearnOptions())),
    "a.nrd": lambda path: (describe(path), examples_of([path], ON_A_WIRE)),
    "a.ncs": lambda path: (describe(path), examples_of([path, path.with_name("b.ncs")], ON_A_WIRE)),
    "a.nev": describe,
    "a_1.t": lambda path: examples_of([path], LearnOptions()),
    "a.clu.1": lambda path: examples_of([path], LearnOptions()),
    **dict.fromkeys(["a.cfg", "a.bin", "a.txt"], lambda path: learn_units([path], BOUNDS)),
    **dict.fromkeys(
        ["phy/params.py", "phy/spike_times.npy", "phy/spike_clusters.npy", "phy/cluster_group.tsv"],
        lambda path: examples_of([path.parent], SCALED),
    ),
}


@pytest.mark.parametrize("name", READERS)
@pytest.mark.filterwarnings("ignore::spikematch.SpikematchWarning")
def test_a_damaged_file_opens_or_gets_a_message(originals, name):
    path, refused = originals / name, 0
    original = path.read_bytes()
    READERS[name](path)
    try:
        for seed in range(ROUNDS):
            path.write_bytes(damage(original, random.Random(seed)))
            with warnings.catch_warnings():
                warnings.simplefilter("error", RuntimeWarning)
                try:
                    READERS[name](path)
                except SpikematchError:
                    refused += 1
                except Exception as error:
                    raise AssertionError(f"seed {seed}") from error
    finally:
        path.write_bytes(original)
    assert refused or name.endswith(".tsv")


@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("a.nev", 2**28 + 1),
        ("a_1.t", 2**26 + 1),
        ("a.clu.1", 2**26 + 1),
        ("a.cfg", 2**24 + 1),
        ("a.txt", 2**20 + 1),
    ],
)
def test_a_file_past_its_limit_is_refused(originals, tmp_path, name, size):
    for each in "a.ntt", name:
        (tmp_path / each).write_bytes((originals / each).read_bytes())
    os.truncate(tmp_path / name, size)
    with pytest.raises(SpikematchError, match="limit"):
        READERS[name](tmp_path / name)
