import random

import cocotb
from clocked import bench, cycles, pauses, start
from cocotb.triggers import FallingEdge, gather
from cocotbext.axi import AxiLiteBus, AxiLiteMaster, AxiResp


async def serve(dut, registers, writes, reads):
    while True:
        await FallingEdge(dut.clk)
        if dut.write.value:
            writes.append((int(dut.write_address.value), int(dut.write_data.value)))
        if dut.read.value:
            reads.append(int(dut.read_address.value))
        dut.read_data.value = registers[reads[-1]] if dut.read.value else 0


@bench
async def each_access_happens_once_under_back_pressure(dut):
    rng, writes, reads = random.Random(1), [], []
    registers = {address: rng.getrandbits(32) for address in range(0, 256, 4)}
    await start(dut, "read_data s_axi_awvalid s_axi_wvalid s_axi_arvalid")
    axi = AxiLiteMaster(AxiLiteBus.from_prefix(dut, "s_axi"), dut.clk, dut.reset)
    for side, channels in (axi.write_if, ("aw", "w", "b")), (axi.read_if, ("ar", "r")):
        side.log.setLevel("ERROR")
        for channel in channels:
            getattr(side, f"{channel}_channel").set_pause_generator(pauses(rng, 0.5))
    cocotb.start_soon(serve(dut, registers, writes, reads))
    wanted = [(rng.randrange(0, 256, 4), rng.getrandbits(32)) for _ in range(40)]
    answers = await gather(
        *(axi.read_dword(address) for address, _ in wanted),
        *(axi.write(address, value.to_bytes(4, "little")) for address, value in wanted),
    )
    assert list(answers[:40]) == [registers[address] for address, _ in wanted]
    assert {answer.resp for answer in answers[40:]} == {AxiResp.OKAY}
    assert (await axi.write(8, b"\1\2")).resp == AxiResp.SLVERR
    await cycles(dut, 3)
    assert (writes, reads) == (wanted, [address for address, _ in wanted])
