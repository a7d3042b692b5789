import random

from clocked import bench, cycle, expect, start


@bench
async def only_enabled_cycles_count(dut):
    rng, depth, taken = random.Random(1), int(dut.CYCLES.value), []
    await start(dut, "enable now")
    for _ in range(200):
        enable, value = rng.getrandbits(1), rng.getrandbits(len(dut.now))
        await cycle(dut, enable=enable, now=value)
        if len(taken) >= depth:
            expect(dut, later=taken[-depth])
        taken += [value] * enable
