import random
from functools import reduce
from operator import xor

from clocked import bench, cycle, expect, read, start

LIMIT = 2**23 - 1


def packet(timestamp, ttl, counts, stx=2048, identity=1, size=None):
    head = [stx, identity, size or len(counts) + 10, timestamp >> 32, timestamp, 0, ttl]
    words = [word % 2**32 for word in head + [0] * 10 + counts]
    return [*words, reduce(xor, words)]


def in_old_order(words):
    return [(word & 0x00FF00FF) << 8 | word >> 8 & 0x00FF00FF for word in words]


async def parse(dut, rng, words, good=1):
    """The verdict, and the samples that went on."""
    samples = []
    for word in *words, None:
        beat = {"valid": 1, "data": word or 0, "ends": word is None, "good": good}
        for inputs in [{"valid": 0, "data": rng.getrandbits(32)}] * (rng.random() < 0.2) + [beat]:
            await cycle(dut, **inputs)
            expect(dut, ready=1, whole=0, broken=0)
            if dut.sample_valid.value:
                samples.append((int(dut.sample_channel.value), dut.sample.value.to_signed()))
    await cycle(dut, valid=0)
    assert dut.whole.value != dut.broken.value
    return bool(dut.whole.value), samples


@bench
async def whole_packets_give_their_fields_in_either_order(dut):
    rng = random.Random(1)
    await start(dut, "valid ends good data may_begin")
    expect(dut, ready=0, busy=0)
    await cycle(dut, may_begin=1)
    for channels, order in (32, list), (64, in_old_order), (64, list), (32, in_old_order):
        counts = [LIMIT, LIMIT + 1, -LIMIT, -LIMIT - 1]
        counts += [rng.randrange(-(2**31), 2**31) >> rng.randrange(16) for _ in range(channels - 4)]
        fields = {"timestamp": rng.getrandbits(64), "ttl": rng.getrandbits(32)}
        clamped = [max(-LIMIT, min(count, LIMIT)) for count in counts]
        found = await parse(dut, rng, order(packet(**fields, counts=counts)))
        assert found == (True, list(enumerate(clamped)))
        assert read(dut, "timestamp", "ttl", "channels") == fields | {"channels": channels}


@bench
async def any_flaw_breaks_a_packet_and_not_the_next(dut):
    rng, counts = random.Random(2), list(range(32))
    await start(dut, "valid ends good data", may_begin=1)
    sound = packet(5, 6, counts)
    flawed = {
        "empty": [],
        "cut": sound[:-1],
        "long": [*sound, 0],
        "a flipped bit": [*sound[:20], sound[20] ^ 64, *sound[21:]],
        "start word": packet(5, 6, counts, stx=2049),
        "identity": packet(5, 6, counts, identity=2),
        "size": packet(5, 6, counts, size=1024 + 42),
        "no channel": packet(5, 6, []),
        "part of a board": packet(5, 6, counts[:16]),
        "too wide": packet(5, 6, counts * 3),
    }
    for flaw, words in flawed.items():
        assert not (await parse(dut, rng, words))[0], flaw
        assert (await parse(dut, rng, sound))[0], flaw
    assert not (await parse(dut, rng, sound, good=0))[0]
