"""A user's own processors: the example package, and the mistakes that an author can make."""

import csv
import ctypes
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml

from engine.native import WARNINGS
from graph.processor_rig import build, make, packets_of, play, reader, times_of
from platforms.loopback import udp_socket, until
from spikematch.errors import SpikematchError
from spikematch.graph import (
    ANY,
    EVENT,
    INCLUDE,
    MULTICHANNEL,
    DataType,
    GraphRun,
    Port,
    Processor,
    PythonProcessor,
    RunOptions,
    Stream,
)
from spikematch.neuralynx.packets import build_packets
from spikematch.neuralynx.raw import RawWriter

EXAMPLE = Path(__file__).parents[2] / "examples" / "extension"
PAIR = DataType("pair", ("left", "right"))
GO = Stream(EVENT, events={"go"})


def test_the_example_installs_and_pulses_at_the_troughs_of_steady_theta(
    tool, tmp_path, cli, monkeypatch
):
    tool("cc")
    source, site = shutil.copytree(EXAMPLE, tmp_path / "source"), tmp_path / "site"
    monkeypatch.setenv("CFLAGS", " ".join(WARNINGS))
    offline = "--no-index", "--no-deps", "--no-build-isolation", "--no-cache-dir"
    command = [sys.executable, "-m", "pip", "install", *offline, "--target", site, source]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    monkeypatch.setenv("PYTHONPATH", str(site), prepend=":")
    assert "6 processors" in cli("graph", "check", EXAMPLE / "theta.yaml").stdout

    # Two seconds of theta near the middle of the band, and then one in which it is faint.
    seconds = np.arange(96_000) / 32_000
    microvolts = np.where(seconds < 2, 200, 20) * np.sin(2 * np.pi * 8 * seconds)
    with RawWriter(tmp_path / "theta.nrd", 32, 32_000) as recording:
        recording.write(build_packets(1e6 * seconds, np.outer(64 * microvolts, np.ones(32))))
    done = cli("graph", "run", EXAMPLE / "theta.yaml", "--replay", "theta.nrd", "--out", "run")
    assert "monitor: steady at 8.0 Hz" in done.stderr
    with (tmp_path / "run" / "pulses.csv").open() as file:
        cycles = np.array([8e-6 * int(row["timestamp_us"]) for row in csv.DictReader(file)])
    assert cycles[cycles < 16] == pytest.approx(np.arange(5, 16) + 0.75, abs=0.03)
    assert cycles.max() < 18  # the filter rings for a cycle
    [saved] = (tmp_path / "run" / "saver").iterdir()
    rhythms = yaml.safe_load(saved.read_text().partition("\n...\n")[2])
    assert np.ravel(rhythms[5]["frequency_hz"]) == pytest.approx(8, abs=0.01)


C_SOURCE = """
#include "processor.h"
struct own { uint32_t rows, text, forwards; };
static void take(struct sm_processor *processor, const struct sm_input *input)
{
    struct own *own = processor->own;
    for (uint32_t row = 0; row < own->rows; row++)
        sm_add_row(processor->outputs[1], row, 0)[1] = *sm_row(input, 0);
    sm_send(processor, own->forwards ? (struct sm_wire *)input->wire : processor->outputs[1]);
    sm_announce(processor, processor->outputs[0], own->text, 0, &input->wire->packet);
}
static void wake(struct sm_processor *processor)
{
    struct own *own = processor->own;
    sm_announce(processor, processor->outputs[0], own->text, own->rows++, &(struct sm_header){0});
    processor->due_us = *processor->clock_us + 2000;
}
SM_PROCESSOR(repeater, struct own, take, 0);
SM_PROCESSOR(clock, struct own, 0, wake);
const struct sm_definition sm_processor_newer = {.abi = SM_PROCESSOR_ABI + 1};
"""


class Own(ctypes.Structure):
    _fields_ = [(name, ctypes.c_uint32) for name in ("rows", "text", "forwards")]


@pytest.fixture(scope="module")
def library(tool, tmp_path_factory):
    path = tmp_path_factory.mktemp("library") / "own.so"
    command = [tool("cc"), *WARNINGS, "-shared", "-fPIC", f"-I{INCLUDE}", "-xc", "-", "-o", path]
    subprocess.run(command, input=C_SOURCE, text=True, check=True)
    return path


def in_c(library, name="repeater", rows=2, text="go", forwards=0, struct=Own):
    class Mine(Processor):
        inputs = () if name == "clock" and not forwards else (Port("data", MULTICHANNEL),)
        outputs = Port("events", EVENT), Port("pairs", PAIR)

        def build(self, layout, inputs):
            own = (rows, layout.text(text), forwards) if struct is Own else ()
            streams = inputs.get("data", []), [GO, Stream(PAIR, rows=2)]
            events, pairs = layout.native(library, name, *streams, lambda: struct(*own))
            return {"events": events, "pairs": pairs}

    return Mine


def in_python(process=None, **described):
    class Mine(PythonProcessor):
        inputs = (Port("data", MULTICHANNEL),)
        outputs = Port("events", EVENT), Port("pairs", PAIR)

        def describe(self, inputs):
            streams = {"events": GO, "pairs": Stream(PAIR, rows=2)} | described
            return {port: stream for port, stream in streams.items() if stream}

        def process(self, port, slot, packets):
            process(self, packets)

    return Mine


def graph_with(kind):
    """Any event of `mine` would pulse, even one that it does not describe."""
    processors = {
        "source": reader({"tt": [0]}),
        "mine": make("Mine"),
        "ttl": make("DigitalOutput", protocols={text: {"pulse": [0]} for text in ("go", "other")}),
    }
    rules = ["mine.events=ttl", *(["source=mine"] if kind.inputs else [])]
    return build(processors, rules, ["mine.events", "mine.pairs"], classes=[kind])


def test_a_c_processor_sends_its_own_type(library):
    events, pairs = play(graph_with(in_c(library)), packets_of([[64], [128]]))
    assert [text for text, *_ in events.events] == ["go", "go"]
    assert pairs.values.round(3).tolist() == [[0, 1], [0, 1], [0, 2], [0, 2]]


def test_a_c_processor_is_woken_and_starts_afresh_in_each_run(library):
    graph = graph_with(in_c(library, "clock", rows=0))
    for _ in range(2):
        assert play(graph, packets_of([[0]] * 10))[0].times == [0, 1, 2]


def test_a_python_processor_sends_its_own_type():
    def process(self, packets):
        times, values = self.join_rows(packets)
        self.emit("pairs", times[:2], np.hstack([values, -values])[:2])
        self.emit("pairs", times[2], [5, 6])
        self.emit("pairs", [], [])
        self.announce("events", "go", times[1])

    events, pairs = play(graph_with(in_python(process)), packets_of([[64], [128], [0]]))
    assert (pairs.sizes, pairs.times) == ([2, 1, 0], times_of(range(3)))
    assert pairs.values.round(3).tolist() == [[1, -1], [2, -2], [5, 6]]
    assert events.times == times_of([1])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"name": "newer"}, "version 2 of processor.h.*build it again"),
        ({"name": "absent"}, "lacks absent; export it with SM_PROCESSOR"),
        ({"name": "clock", "forwards": 1}, "its take function"),
        ({"struct": ctypes.c_uint32}, "12 bytes in C and 4 in Python"),
        ({"library": "absent_package._own"}, "there is no module"),
        ({"library": Path("absent.so")}, "absent.so.*build and install"),
    ],
)
def test_a_library_that_does_not_suit_is_refused_when_the_graph_is_read(library, given, message):
    with pytest.raises(SpikematchError, match=f"mine: .*{message}"):
        graph_with(in_c(**{"library": library} | given))


@pytest.mark.parametrize(
    ("described", "message"),
    [
        ({"pairs": None}, "declare and describe the output 'pairs'"),
        ({"more": GO}, "declare and describe the output 'more'"),
        ({"events": Stream(PAIR)}, "declared as event data, and described as pair"),
        ({"events": Stream(EVENT)}, "describe an output of events"),
        ({"pairs": Stream(PAIR, 3)}, "pair data has 2 columns"),
    ],
)
def test_outputs_must_be_described_as_they_are_declared(described, message):
    with pytest.raises(SpikematchError, match=f"mine: .*{message}"):
        graph_with(in_python(**described))


@pytest.mark.parametrize(
    ("port", "stream", "message"),
    [
        (MULTICHANNEL, Stream(MULTICHANNEL, 1), "mine: describe out with its rate_hz"),
        (ANY, GO, "spikes: data takes multichannel data, and is given event"),
    ],
)
def test_a_built_in_processor_is_given_only_what_it_can_read(port, stream, message):
    members = {"outputs": [Port("out", port)], "describe": lambda *_: {"out": stream}}
    processors = {"mine": make("Mine"), "spikes": make("SpikeDetector")}
    with pytest.raises(SpikematchError, match=message):
        build(processors, ["mine=spikes"], classes=[type("Mine", (PythonProcessor,), members)])


def send_unknown_event(self, _):
    packets = self.new_packets("events", 1)
    packets["text"] = 1
    self.send("events", packets)


MISTAKES = {
    "it sent more rows": {"rows": 100_000},
    "it sent an event": {"text": "other"},
    "it sent on a wire": {"forwards": 1},
    r"ZeroDivisionError.* in test_extension.py, line \d+": lambda *_: 1 / 0,
    "SystemExit": lambda *_: sys.exit(),
    "'other' is not among": lambda self, _: self.announce("events", "other", 0),
    "an event is not among": send_unknown_event,
    "events carries events": lambda self, _: self.emit("events", 0, 0),
    "it has no output 'pair'; did you mean": lambda self, _: self.emit("pair", 0, [0, 0]),
    "pairs takes up to 2 rows": lambda self, _: self.emit("pairs", [0] * 3, np.zeros((3, 2))),
    "pairs takes .* shape .2,.": lambda self, _: self.emit("pairs", [0, 1], [5, 6]),
    "a packet does not fit": lambda self, packets: self.send("pairs", packets),
}


def mistaken(library, message):
    how = MISTAKES[message]
    return graph_with(in_python(how) if callable(how) else in_c(library, **how))


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_ends_a_replay(library, message):
    with pytest.raises(SpikematchError, match=f"^mine: {message}"):
        play(mistaken(library, message), packets_of([[0]] * 3))


@pytest.mark.filterwarnings("ignore:armed with no --ttl")
@pytest.mark.parametrize("message", list(MISTAKES)[:5])
def test_a_mistake_disarms_a_live_run_and_moves_no_line(library, message, tmp_path):
    with udp_socket() as probe:
        address = probe.getsockname()
    options = RunOptions(listen=address, scheduler="default", wait="block", max_lateness_us=10**7)
    run = GraphRun(mistaken(library, message), options, tmp_path / "run", arm=True, control=False)
    with run, udp_socket() as amplifier:
        assert run.status().armed
        amplifier.sendto(packets_of([[0]]).tobytes(), address)
        with pytest.raises(SpikematchError, match=f"^mine: {message}"):
            until(lambda: run.step(0.01) is None)
        assert (run.status().armed, run.status().pulses) == (False, 0)
