import random
from collections import Counter

from clocked import bench, cycle, expect, start, strobe

PERIOD_NS, REMEMBERED = 31_250, 64
COUNTERS = "packets", "invalid", "lost", "duplicates", "reordered", "pauses", "restarts"


@bench
async def counts_follow_the_set_of_missing_samples(dut):
    rng, newest, missing, counts = random.Random(1), 0, set(), Counter()
    await start(dut, "whole broken first restart stale pause next", period_ns=PERIOD_NS)
    await strobe(dut, whole=1, first=1, restart=1, distance_us=0)
    counts["packets"] = 1
    for _ in range(80):
        kind = rng.choice(["step"] * 12 + ["invalid", "pauses", "restarts"])
        step = rng.choice([1, 1, 2, 4, 70, 0, -1, -2, -3, -63, -64]) if kind == "step" else None
        await cycle(
            dut,
            whole=kind != "invalid",
            broken=kind == "invalid",
            pause=kind == "pauses",
            restart=kind == "restarts",
            next=step == 1,
            stale=step is not None and step <= 0,
            distance_us=abs(step or 0) * PERIOD_NS // 1000,
        )
        await cycle(dut, whole=0, broken=0)
        noticed = []
        while dut.busy.value:
            noticed += [int(dut.missing.value)] if dut.noticed_loss.value else []
            await cycle(dut)
        counts["packets"] += kind != "invalid"
        if step is None:
            counts[kind] += 1
            missing = missing if kind == "invalid" else set()
        elif step > 0:
            missing |= set(range(newest + 1, newest + step))
            newest += step
            counts["lost"] += step - 1
        elif -step >= REMEMBERED:
            counts["reordered"] += 1
        elif newest + step in missing:
            missing.remove(newest + step)
            counts.update(reordered=1, lost=-1)
        else:
            counts["duplicates"] += 1
        assert noticed == ([step - 1] if (step or 0) > 1 else [])
        expect(dut, **{name: counts[name] for name in COUNTERS})
    assert all(counts[name] for name in COUNTERS)
