"""The C packet parser on damaged packets, under the sanitizers."""

import subprocess
from pathlib import Path

import pytest

from engine import native
from spikematch.engine.native import lib

ROUNDS = 200_000


@pytest.fixture(scope="module")
def fuzzer(tmp_path_factory):
    parts = [native.CSRC / "core" / name for name in ("packet.c", "stream.c")]
    program, output = (
        Path(__file__).with_name("fuzz_packets.c"),
        tmp_path_factory.mktemp("c") / "fuzz",
    )
    return native.build(program, output, [*native.SANITIZERS, *parts], folders=["kernels"])


@pytest.mark.parametrize("kernels", ["scalar", "avx2"])
def test_only_good_packets_are_accepted(fuzzer, kernels):
    if not lib.sm_kernels_find(kernels.encode()):
        pytest.skip(f"this CPU has no {kernels}")
    done = subprocess.run([fuzzer, kernels, str(ROUNDS)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert 0.3 * ROUNDS < int(done.stdout) < 0.9 * ROUNDS
