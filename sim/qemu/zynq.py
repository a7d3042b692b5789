"""Boot the bare-metal firmware on QEMU's Zynq, with a serial line, and Ethernet on loopback."""

import re
import socket
import struct
import subprocess
from contextlib import ExitStack
from pathlib import Path

RTOS = Path(__file__).parents[2] / "rtos"
LIFE_S = 280
AMPLIFIER, BOARD, PORT = bytes([192, 0, 2, 10]), bytes([192, 0, 2, 100]), 26090


def build(folder):
    image = folder / "firmware.elf"
    command = ["make", "-s", "-C", RTOS, f"OUT={image}", "BOARD=-DSM_TIMER_HZ=100000000"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return image


def frame(payload, port=PORT, protocol=17, source_port=5000, checksum_error=0):
    """It only ever travels inside a datagram to QEMU."""
    header = struct.pack(
        "!BBHIBBH4s4s", 0x45, 0, 28 + len(payload), 0, 64, protocol, 0, AMPLIFIER, BOARD
    )
    checksum = -sum(struct.unpack("!10H", header)) % 0xFFFF + checksum_error
    header = header[:10] + struct.pack("!H", checksum) + header[12:]
    udp = struct.pack("!4H", source_port, port, 8 + len(payload), 0)
    return bytes([2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2, 8, 0]) + header + udp + payload


class Zynq(ExitStack):
    def __init__(self, image, count_instructions=False):
        """With `count_instructions`, each takes a nanosecond of the board's time."""
        super().__init__()
        self._wire = self.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
        self._wire.bind(("127.0.0.1", 0))
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as spare:
            spare.bind(("127.0.0.1", 0))
            self._address = spare.getsockname()
        ours, theirs = self._wire.getsockname()[1], self._address[1]
        nic = f"socket,udp=127.0.0.1:{ours},localaddr=127.0.0.1:{theirs}"
        command = ["timeout", "-s", "KILL", str(LIFE_S), "qemu-system-arm", "-M", "xilinx-zynq-a9"]
        command += ["-display", "none", "-monitor", "none", "-serial", "null", "-serial", "pty"]
        command += ["-no-reboot", "-nic", nic, "-kernel", image]
        command += ["-icount", "shift=0"] * count_instructions
        process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
        self.enter_context(process)
        self.callback(process.terminate)
        self.port = re.search(r"/dev/\S+", process.stdout.readline())[0]
        self.device = f"serial:{self.port}"

    def send(self, frames):
        for each in frames:
            self._wire.sendto(each, self._address)

    def play(self, packets, count_packets):
        """In bursts, so that interrupts merge, and each only once the last has been taken."""
        first = count_packets()
        for start in range(0, len(packets), 64):
            burst = packets[start : start + 64]
            self.send(frame(packet.tobytes()) for packet in burst)
            assert any(count_packets() == first + start + len(burst) for _ in range(5000))
