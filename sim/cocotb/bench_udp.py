import random
from ipaddress import IPv4Address

import cocotb
from clocked import bench, cycle, cycles, expect, pauses, start, strobe
from cocotbext.axi import AxiStreamBus, AxiStreamSource
from frames import AMPLIFIER, PORT, STRANGER, datagram, from_mac, not_for_us, unpadded
from payloads import collect


async def connect(dut, rng):
    await start(dut, "locked commit ready s_tvalid", port=PORT)
    source, payloads = AxiStreamSource(AxiStreamBus.from_prefix(dut, "s"), dut.clk, dut.reset), []
    source.log.setLevel("ERROR")
    source.set_pause_generator(pauses(rng, 0.2))
    cocotb.start_soon(collect(dut, rng, payloads))

    async def send(*frames):
        payloads.clear()
        for frame in frames:
            source.send_nowait(frame)
        await source.wait()
        await cycles(dut, 12)
        return payloads

    return send


@bench
async def only_whole_payloads_for_the_port_are_good(dut):
    rng = random.Random(1)
    send, cases = await connect(dut, rng), []
    for size in 4, 16, 20, 72:
        payload = rng.randbytes(size)
        whole = datagram(payload, id=rng.getrandbits(16), flags="DF")
        cases += [(from_mac(frame), []) for frame in not_for_us(payload).values()]
        cases += [
            (from_mac(whole), [payload]),
            (unpadded(whole), [payload]),
            (from_mac(whole, bad=True), [None]),
            (from_mac(datagram(payload + b"\0")), [None]),
            (from_mac(datagram(payload, udp_length=size + 4)), [None]),
            (unpadded(whole[:-1]), [None]),
            (unpadded(whole[: rng.randint(1, 44)]), []),
        ]
    rng.shuffle(cases)
    assert await send(*(frame for frame, _ in cases)) == [p for _, given in cases for p in given]


@bench
async def a_running_stream_shuts_out_other_senders(dut):
    send, payload = await connect(dut, random.Random(2)), bytes(range(24))
    senders = STRANGER, (AMPLIFIER[0], AMPLIFIER[1] + 1), ("198.51.100.10", AMPLIFIER[1]), AMPLIFIER
    frames = [datagram(payload, sender) for sender in senders]
    assert await send(*map(from_mac, frames)) == [payload] * 4
    await strobe(dut, commit=1)
    await cycle(dut, locked=1)
    expect(dut, sender=int(IPv4Address(AMPLIFIER[0])) << 16 | AMPLIFIER[1], foreign=0)
    assert await send(*map(from_mac, frames)) == [payload]
    expect(dut, foreign=3)
