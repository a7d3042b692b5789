import subprocess
import sys

import numpy as np
import pytest

from spikematch import neuralynx
from spikematch.engine.native import lib
from spikematch.neuralynx import packets as layout

CONSTANTS = [name for name in dir(layout) if name.startswith(("WORD_", "PACKET_"))]


@pytest.mark.parametrize("name", [*CONSTANTS, "BOARD_CHANNELS", "MAX_CHANNELS"])
def test_the_layout_is_that_of_the_c_header(name):
    assert getattr(layout, name) == getattr(lib, f"SM_{name}")


def test_a_packet_byte_by_byte():
    counts = np.zeros((1, 32), int)
    counts[0, [0, 31]] = -2, 0x123456
    packet = neuralynx.build_packets([0x5_0000_0007], counts, ttl=0x8000_0001)
    expected = (
        bytes.fromhex("00080000 01000000 2a000000 05000000 07000000 00000000 01000080")
        + bytes(40)
        + bytes.fromhex("feffffff")
        + bytes(120)
        + bytes.fromhex("56341200 80c3ed7f")
    )
    assert packet.tobytes() == expected
    old = neuralynx.to_old_byte_order(packet).tobytes()
    assert old == bytes(expected[index ^ 1] for index in range(200))


def test_fields_come_back():
    times = [0, 2**32 - 1, 2**32, 1_700_000_000_000_001]
    counts = np.random.default_rng(1).integers(-(2**23), 2**23, (4, 512))
    packets = neuralynx.build_packets(times, counts, ttl=np.arange(4))
    assert neuralynx.packet_timestamps(packets).tolist() == times
    assert np.array_equal(neuralynx.packet_counts(packets), counts)
    assert neuralynx.packet_ttl(packets).tolist() == [0, 1, 2, 3]


def test_reading_files_does_not_load_scipy():
    code = "import sys, spikematch.neuralynx; print('scipy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"
