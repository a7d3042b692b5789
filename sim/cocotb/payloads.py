"""The stream into the parser: a payload's words, then a beat that ends it."""

import struct

from cocotb.triggers import FallingEdge, RisingEdge


async def collect(dut, rng, payloads):
    """Take words when it suits. Append each good payload's bytes, and None for a bad one."""
    words = []
    while True:
        await FallingEdge(dut.clk)
        dut.ready.value = rng.random() < 0.7
        await RisingEdge(dut.clk)
        if not (dut.valid.value and dut.ready.value):
            continue
        if dut.ends.value:
            payloads.append(struct.pack(f"<{len(words)}I", *words) if dut.good.value else None)
            words = []
        else:
            words.append(int(dut.data.value))
