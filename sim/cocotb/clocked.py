"""Drive a module a cycle at a time: inputs change on the falling edge."""

from collections import defaultdict

import cocotb
from cocotb.clock import Clock
from cocotb.triggers import FallingEdge, ReadOnly, Timer

PERIOD_NS = 10

bench = cocotb.test(timeout_time=2, timeout_unit="ms")


def drive(dut, **inputs):
    for name, value in inputs.items():
        signal = dut[name]
        signal.value = int(value) % (1 << len(signal))


def read(dut, *names):
    """Unknown bits raise an error."""
    return {name: int(dut[name].value) for name in names}


def expect(dut, **outputs):
    """A negative number stands for its two's complement."""
    wanted = {name: int(value) % (1 << len(dut[name])) for name, value in outputs.items()}
    assert read(dut, *outputs) == wanted


async def cycle(dut, **inputs):
    """Returns once the outputs have settled, before the edge that takes these inputs."""
    await FallingEdge(dut.clk)
    drive(dut, **inputs)
    await ReadOnly()


async def cycles(dut, count, **inputs):
    for _ in range(count):
        await cycle(dut, **inputs)


async def strobe(dut, **inputs):
    """For one cycle, and then 0."""
    await cycle(dut, **inputs)
    await cycle(dut, **dict.fromkeys(inputs, 0))


async def start(dut, low="", **inputs):
    """`low` names the inputs that begin at 0."""
    drive(dut, **dict.fromkeys(low.split(), 0), **inputs)
    Clock(dut.clk, PERIOD_NS, "ns").start()
    if hasattr(dut, "reset"):
        await cycles(dut, 3, reset=1)
        await cycle(dut, reset=0)
        await Timer(1, "ns")  # out of the read-only phase, so that bus models can attach


def pauses(rng, share):
    while True:
        yield rng.random() < share


async def pipeline(dut, items):
    """One (inputs, outputs) each cycle. A port's name ends in the cycle in which it holds."""
    inputs, outputs = defaultdict(dict), defaultdict(dict)
    for first, item in enumerate(items):
        for schedule, ports in zip((inputs, outputs), item, strict=True):
            for name, value in ports.items():
                schedule[first + int(name.rpartition("_")[2])][name] = value
    for now in range(max(outputs) + 1):
        await cycle(dut, **inputs[now])
        expect(dut, **outputs[now])


def joined(values, bits):
    """The first is in the lowest bits."""
    return sum(int(value) % 2**bits << bits * place for place, value in enumerate(values))


def clamp(value, limit):
    return max(-limit, min(value, limit))
