from clocked import bench, cycle, start, strobe
from event_log import EventLog

from spikematch.engine.native import lib

HIDE, UNHIDE = lib.SM_EVENT_HIDE, lib.SM_EVENT_UNHIDE


async def connect(dut):
    await start(dut, "new_plan sample hidden site_valid site_hidden sites_end event_ready", tag=5)
    log = EventLog(dut)

    async def tell(hidden, sites=3, timestamp=77):
        await cycle(dut, timestamp=timestamp)
        await strobe(dut, sample=1, hidden=bool(hidden))
        for site in range(sites):
            await cycle(dut, site_valid=1, site_hidden=site in hidden)
        await strobe(dut, site_valid=0, sites_end=1)
        while dut.busy.value:
            await cycle(dut)
        return log.take("kind", "unit", "first", "second")

    return tell


@bench
async def each_change_is_told_once(dut):
    tell = await connect(dut)
    assert await tell([]) == []
    assert await tell([0, 64], 66) == [(UNHIDE, 0, 2**32 - 2, 2**32 - 1), (UNHIDE, 1, 2, 0)]
    assert await tell([0, 64], 66) == []
    assert await tell([33, 64], 66) == [(HIDE, 0, 0, 2), (UNHIDE, 0, 1, 0)]
    await strobe(dut, new_plan=1)
    assert await tell([1]) == [(HIDE, 0, 0, 0), (UNHIDE, 0, 5, 0)]
    assert await tell([]) == []
    assert await tell([0, 1, 2]) == []


@bench
async def too_many_changes_hide_all_until_the_next_window(dut):
    tell = await connect(dut)
    for change in range(lib.SM_SITE_WINDOW_EVENTS):
        assert len(await tell([0, change % 2])) == 1
    assert await tell([0]) == [(HIDE, 0, 0, 0)]
    assert await tell([1]) == []
    assert await tell([1], timestamp=1 << lib.SM_SITE_WINDOW_BITS) == [(UNHIDE, 0, 5, 0)]
