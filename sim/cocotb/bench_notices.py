from clocked import bench, cycle, start, strobe
from event_log import EventLog

from spikematch.engine.native import lib

LOW = """armed disarm faults fault swapped tallying loss missing pause restart sample request_begins
by_input blank artefact ttl event_ready"""
EDGES_A_SECOND = 200


async def connect(dut):
    await start(dut, LOW, timestamp=77, tag=5, channels=32, block_us=1056, pause_us=2**32 + 9)
    log = EventLog(dut)

    async def tell(*strobes, **levels):
        await cycle(dut, **levels)
        await strobe(dut, **dict.fromkeys(strobes, 1))
        while dut.busy.value:
            await cycle(dut)
        return log.take("kind", "code", "first", "second")

    return tell


@bench
async def each_change_is_told_once(dut):
    tell = await connect(dut)
    assert await tell("disarm") == []
    assert await tell(armed=1) == [(lib.SM_EVENT_ARMED, 0, 0, 0)]
    assert await tell("disarm", "swapped", "loss", "pause", "restart", missing=6) == [
        (lib.SM_EVENT_DISARMED, 0, 0, 0),
        (lib.SM_EVENT_PLAN, 0, 0, 0),
        (lib.SM_EVENT_LOSS, 0, 6, 0),
        (lib.SM_EVENT_PAUSE, 0, 9, 1),
        (lib.SM_EVENT_RESTART, 0, 0, 0),
    ]
    for fault, amount in (lib.SM_FAULT_TOO_FEW_CHANNELS, 32), (lib.SM_FAULT_WRONG_RATE, 1056):
        assert await tell("faults", fault=fault) == [(lib.SM_EVENT_FAULT, fault, amount, 0)]
    for levels, cause in (
        (["artefact"], lib.SM_HIDDEN_ARTEFACT),
        (["blank", "by_input"], lib.SM_HIDDEN_INPUT),
    ):
        assert await tell("sample", *levels) == [(lib.SM_EVENT_BLANK, 0, cause, 0)]
        assert await tell("sample", *levels) == []
        assert await tell("sample") == [(lib.SM_EVENT_UNBLANK, 0, 0, 0)]


@bench
async def a_fast_input_goes_quiet_for_a_second_and_hides_no_other(dut):
    tell = await connect(dut)
    told = [len(await tell("sample", ttl=~edge & 1)) for edge in range(EDGES_A_SECOND + 4)]
    assert told == [1] * EDGES_A_SECOND + [0] * 4
    assert await tell("sample", ttl=8) == [(lib.SM_EVENT_INPUT, 0, 8, 0)]
    assert await tell("sample", ttl=9, timestamp=1_000_077) == [(lib.SM_EVENT_INPUT, 0, 9, 0)]
