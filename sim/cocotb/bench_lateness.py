from clocked import bench, cycle, cycles, expect, start


async def arrives(dut, at_us, stamped_us, late_us, anew=0):
    await cycles(dut, 2, now_us=at_us, timestamp=stamped_us, parsing=1, commit=0, anew=anew)
    await cycle(dut, parsing=0, commit=1)
    expect(dut, lateness_us=late_us)


@bench
async def a_burst_after_a_stall_is_late(dut):
    await start(dut, "now_us timestamp parsing commit anew")
    await arrives(dut, 9000, 2**32 - 40, 0, anew=1)
    await arrives(dut, 9031, -9, 0)
    for stamped_us in (22, 53, 84):
        await arrives(dut, 14000, stamped_us, 14000 - 9040 - stamped_us)
    await arrives(dut, 14031, 5000, 0)  # more punctual than any before
    await arrives(dut, 14070, 5031, 8)
    await arrives(dut, 14100, 100, 0, anew=1)


@bench
async def drift_is_followed(dut):
    await start(dut, "now_us timestamp parsing commit anew")
    await arrives(dut, 0, 0, 0, anew=1)
    for packet in range(1, 200):
        await arrives(dut, 31 * packet + 10, 31 * packet, 10 - (packet - 1) // 64)
