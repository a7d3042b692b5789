import random

from clocked import bench, drive, expect
from cocotb.triggers import Timer


@bench
async def higher_bits_do_not_matter(dut):
    rng = random.Random(1)
    for place in range(32):
        for above in 0, -1, *(rng.getrandbits(32) for _ in range(8)):
            drive(dut, bits=(above | 1) << place)
            await Timer(1, "ns")
            expect(dut, place=place)
