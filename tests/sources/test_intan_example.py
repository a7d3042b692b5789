"""examples/intan-rhx.py as amplifier and stimulator at once, against a mock of RHX."""

import socket
import struct
import threading
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from engine.synthetic import marker_units
from platforms.loopback import TIMEOUT_S, until
from sources.test_open_ephys_runs import RATE_HZ, sample_of, settings, table
from spikematch import SpikematchError, runs
from spikematch.neuralynx import RAW_MICROVOLTS, packet_counts
from spikematch.recordings import open_signal

pytestmark = pytest.mark.live

EXAMPLE = Path(__file__).parents[2] / "examples" / "intan-rhx.py"


class Rhx(ExitStack):
    """Like RHX, it takes one client on each port, and answers no command that works."""

    def __init__(self, controller="ControllerStimRecord"):
        super().__init__()
        self.commands, self.waveforms = (
            self.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(2)
        )
        self.answers = {"get type": f"Type {controller}", "get runmode": "RunMode Run"}
        self.fired, self.next, self.client = [], 0, None
        threading.Thread(target=self.serve, daemon=True).start()

    def accept(self, server):
        server.settimeout(TIMEOUT_S)
        with server:
            return server.accept()[0]

    def serve(self):
        with suppress(OSError), self.accept(self.commands) as client:
            while data := client.recv(1024):
                for command in data.decode().lower().split(";"):
                    if command.startswith("execute manualstimtriggerpulse "):
                        self.fired.append(command.split()[-1])
                    else:
                        client.sendall(f"Return: {self.answers[command]}".encode())

    def send(self, mark=False, channels=3):
        """A block, in two pieces, with 0x0102 on the digital inputs."""
        self.client = self.client or self.enter_context(self.accept(self.waveforms))
        data = struct.pack("<I", 0x2EF07A08)
        for row in range(128):
            values = [32768 + 30_000 * (mark and row == 100), 32768 - 200, *[0] * (channels - 2)]
            data += struct.pack(f"<I{channels + 1}H", self.next + row, *values, 0x0102)
        self.next += 128
        time.sleep(128 / RATE_HZ)
        self.client.sendall(data[:77])
        self.client.sendall(data[77:])

    def run(self, folder):
        ports = [each.getsockname()[1] for each in (self.waveforms, self.commands)]
        amplifier = f"{EXAMPLE}:port={ports[0]},channels=3,rate={RATE_HZ},digital=1"
        given = settings(amplifier, f"{EXAMPLE}:port={ports[1]}")
        return runs.Run(marker_units(), given, folder, arm=True)


def mark_until(rhx, run, condition):
    def tried():
        rhx.send(mark=True)
        until(lambda: (run.step(0.001), run.status().packets == rhx.next)[1])
        return condition()

    until(tried)


def test_a_spike_fires_f1_until_rhx_stops(tmp_path):
    with Rhx() as rhx, rhx.run(tmp_path) as run:
        mark_until(rhx, run, lambda: rhx.fired)
        until(lambda: (run.step(0.001), run.status().pulses == len(rhx.fired))[1])
        rhx.answers["get runmode"] = "RunMode Stop"
        mark_until(rhx, run, lambda: "RunMode Stop" in (run.status().fault or ""))
    assert set(rhx.fired) == {"f1"}
    assert len(table(tmp_path, "pulses.csv")) == len(rhx.fired) - 1
    matched = [sample_of(row["timestamp_us"]) for row in table(tmp_path, "matches.csv")]
    assert matched == list(range(100, rhx.next, 128))
    assert "0x102" in [row["detail"] for row in table(tmp_path, "events.csv")]
    recorded = packet_counts(next(open_signal([tmp_path / "raw.nrd"]).blocks()))[0, :3]
    assert recorded * RAW_MICROVOLTS == pytest.approx([0, -39, -0.195 * 32768], abs=0.01)


def test_the_wrong_channel_count_is_a_fault(tmp_path):
    with Rhx() as rhx, rhx.run(tmp_path) as run:
        rhx.send(mark=True, channels=4)
        fault = until(lambda: (run.step(0.001), run.status().fault)[1])
    assert "RHX does not send 3 channels" in fault
    assert (run.summary()["packets"], rhx.fired) == (0, [])


def test_a_controller_that_cannot_stimulate_is_refused(tmp_path):
    with (
        Rhx("ControllerRecordUSB3") as rhx,
        pytest.raises(SpikematchError, match="needs a stimulating controller"),
        rhx.run(tmp_path),
    ):
        pass
