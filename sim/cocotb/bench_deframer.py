import random
import struct

import cocotb
from clocked import bench, cycles, expect, pauses, start
from cocotb.triggers import FallingEdge, RisingEdge
from cocotbext.axi import AxiStreamBus, AxiStreamSource
from payloads import collect


async def take_steps(dut, steps_us):
    while True:
        await RisingEdge(dut.wants_step)
        await cycles(dut, 3)
        expect(dut, valid=0, s_tready=0)
        steps_us.append(int(dut.time_us.value))
        for stepped in 1, 0:
            await FallingEdge(dut.clk)
            dut.stepped.value = stepped


@bench
@cocotb.parametrize(replay=[0, 1])
async def transfers_split_into_payloads(dut, replay):
    rng, payloads, steps_us, expected, times_us = random.Random(replay), [], [], [], []
    await start(dut, "stepped ready s_tvalid", replay=replay)
    source = AxiStreamSource(AxiStreamBus.from_prefix(dut, "s"), dut.clk, dut.reset)
    source.log.setLevel("ERROR")
    source.set_pause_generator(pauses(rng, 0.2))
    cocotb.start_soon(collect(dut, rng, payloads))
    cocotb.start_soon(take_steps(dut, steps_us))
    for _ in range(25):
        transfer = b""
        for _ in range(rng.randint(1, 3)):
            size, time_us = rng.choice([8, 9, 12, 23, 40]), rng.getrandbits(32)
            payload = rng.randbytes(size)
            transfer += struct.pack("<II", size, time_us) + payload + bytes(-size % 4)
            expected.append(None if size % 4 else payload)
            times_us.append(time_us)
        if rng.random() < 0.3:
            transfer, expected[-1] = transfer[:-4], None
        source.send_nowait(transfer)
    await source.wait()
    await cycles(dut, 12)
    assert payloads == expected
    assert steps_us == (times_us if replay else [])
    expect(dut, idle=1)
