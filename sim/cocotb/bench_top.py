"""The whole design, from frames and registers to pins."""

import random

import numpy as np
from board import RULES, WIDTH_US, Board
from clocked import bench, pauses
from cocotb.triggers import ClockCycles
from frames import AMPLIFIER, STRANGER, datagram, forwarded, from_mac, not_for_us, unpadded

from engine.synthetic import marker_packets, marker_plan
from spikematch.engine.events import Match, Notice, Pulse, Refusal
from spikematch.engine.rules import Route
from spikematch.hpp.registers import At
from spikematch.neuralynx import packet_timestamps, to_old_byte_order

SETTLED = 64
ROUTES = {"M.0": Route((3,))}


def of_kind(kind, events):
    return [event for event in events if isinstance(event, kind)]


def matched(events, packets):
    """Each match as (sample, unit)."""
    times_us = packet_timestamps(packets).tolist()
    return [(times_us.index(each.timestamp_us), each.unit) for each in of_kind(Match, events)]


def spoilt(packet, word=-1):
    packet = packet.copy()
    packet[word] ^= 1 << 20
    return packet


async def running(dut, mac, plan=None, routes=ROUTES):
    board = await Board(dut, mac).power_up()
    await board.run(plan or marker_plan(), routes)
    return board


@bench
async def only_a_whole_frame_from_the_amplifier_fires(dut):
    board = await running(dut, mac=True)
    packets = marker_packets(SETTLED + 34, [(SETTLED + step, 0) for step in (0, 32, 33)])
    await board.send(packets[:SETTLED])
    await board.events()
    board.mac.set_pause_generator(pauses(random.Random(1), 0.3))
    marked = packets[SETTLED]
    whole = datagram(marked)
    ignored = [*not_for_us(marked).values(), datagram(marked, STRANGER)]
    invalid = [
        from_mac(whole, bad=True),
        from_mac(datagram(spoilt(marked))),
        from_mac(datagram(marked[:-1])),
        *(unpadded(whole[:length]) for length in (60, 150, len(whole) - 1)),
    ]
    for frame in *map(from_mac, ignored), unpadded(whole[:30]), *invalid:
        board.mac.send_nowait(frame)
    board.dma.send_nowait(forwarded(marked))
    await board.settle()
    status = await board.status()
    assert (board.pulses, await board.events()) == ([], [])
    assert (status.packets, status.invalid, status.foreign) == (SETTLED, len(invalid), 1)
    assert status.sender == "{}:{}".format(*AMPLIFIER)

    await board.send([*packets[SETTLED:-2], to_old_byte_order(packets[-2])])
    events = await board.events()
    assert matched(events, packets) == [(SETTLED, "M.0"), (SETTLED + 32, "M.0")]
    assert (board.lines, of_kind(Refusal, events)) == ([3, 3], [])
    for _, _, cycles_high in board.pulses:
        assert WIDTH_US <= cycles_high / board.cycles_a_us <= WIDTH_US + 1

    await ClockCycles(dut.aclk, RULES.max_lateness_us * board.cycles_a_us)
    await board.send(packets[-1:])
    assert [each.reason for each in of_kind(Refusal, await board.events())] == ["late"]
    assert board.lines == [3, 3]


@bench
async def only_a_whole_and_timely_transfer_fires(dut):
    routes = {"M.0": Route((0, 31)), "M.1": Route((7,), delay_us=60, pulses=3, period_us=12)}
    board = await running(dut, False, marker_plan((0, 31)), routes)
    marks = [(SETTLED, 0), (SETTLED + 1, 0), (SETTLED + 2, 31), (SETTLED + 3, 0)]
    packets = marker_packets(SETTLED + 4, marks)
    await board.send(to_old_byte_order(packets[:SETTLED]))
    await board.events()
    board.stall_host()
    board.dma.set_pause_generator(pauses(random.Random(2), 0.3))
    marked, late, delayed, disarmed = packets[SETTLED:]
    invalid = [forwarded(spoilt(marked)), forwarded(marked)[:-4], forwarded(bytes(marked)[:-1])]
    for transfer in invalid:
        board.dma.send_nowait(transfer)
    board.mac.send_nowait(from_mac(datagram(marked)))
    await board.settle()
    assert (board.pulses, await board.events()) == ([], [])

    await board.send([marked, marked])
    assert board.lines == [0, 31]
    assert board.pulses[0][1:] == board.pulses[1][1:]
    board.dma.send_nowait(forwarded(late, RULES.max_lateness_us + 1))
    await board.send([delayed])
    assert board.lines == [0, 31]
    await ClockCycles(dut.aclk, 100 * board.cycles_a_us)
    await board.command("disarm")
    await board.send([disarmed])
    assert board.lines == [0, 31, 7, 7, 7]
    assert (
        np.diff([rose for _, rose, _ in board.pulses[2:]]).tolist() == [12 * board.cycles_a_us] * 2
    )

    events, status = await board.events(), await board.status()
    assert matched(events, packets) == [(at, f"M.{int(channel > 0)}") for at, channel in marks]
    assert [pulse.line for pulse in of_kind(Pulse, events)] == board.lines
    refusals = [(each.line, each.reason) for each in of_kind(Refusal, events)]
    assert refusals == [(0, "late"), (31, "late")]
    assert (status.invalid, status.duplicates, status.lost) == (len(invalid), 1, 0)


@bench
async def a_reset_in_mid_packet_drops_the_pins_and_leaves_nothing_behind(dut):
    board = await running(dut, mac=True)
    packets = marker_packets(SETTLED + 1, [(SETTLED, 0)])
    await board.stimulate(line=3)
    board.queue(packets[:2])
    await dut.ttl.value_change
    await ClockCycles(dut.aclk, (WIDTH_US - 2) * board.cycles_a_us)
    assert (dut.ttl.value, dut.s_mac_tvalid.value, dut.idle.value) == (1 << 3, 1, 0)
    await board.reset()
    [(_, _, cycles_high)] = board.pulses
    assert cycles_high < WIDTH_US * board.cycles_a_us
    for register in At.PACKETS, At.INVALID, At.EVENTS, At.CONTROL, At.PULSES:
        assert await board.axi.read_dword(register) == 0
    assert not (await board.status()).armed

    await board.run(marker_plan(), {"M.0": Route((9,))})
    await board.send(packets)
    status = await board.status()
    assert (status.packets, status.invalid, board.lines) == (SETTLED + 1, 0, [3, 9])


@bench
async def a_swap_under_load_falls_between_two_packets(dut):
    board = await running(dut, mac=False)
    count, filling = 112, 32
    marks = [(sample, channel) for sample in range(SETTLED, count, 3) for channel in (0, 5)]
    packets = marker_packets(count, marks)
    board.queue(packets)
    # The old plan has no unit on channel 5, and the new one has none on channel 0.
    await board.stage(marker_plan((9, 5)), {"M.1": Route((4,))})
    while len(board.pulses) < 2:
        await ClockCycles(dut.aclk, 7)
    await board.command("swap_plan", "swap_routes")
    await board.settle()

    events, status = await board.events(), await board.status()
    _, swap = [notice for notice in of_kind(Notice, events) if notice.kind == "plan"]
    last_old = packet_timestamps(packets).tolist().index(swap.timestamp_us)
    old = [(at, "M.0") for at in range(SETTLED, count, 3) if at <= last_old]
    new = [(at, "M.1") for at in range(SETTLED, count, 3) if at > last_old + filling]
    assert min(len(old), len(new)) >= 2
    assert matched(events, packets) == old + new
    assert board.lines == [3] * len(old) + [4] * len(new)
    assert (status.packets, status.invalid, status.lost) == (count, 0, 0)
