import random

from clocked import bench, cycle, cycles, expect, start, strobe

LOOKING_CYCLES, AFTER_PULSE_US, AFTER_INPUT_US, MASK = 10, 93, 62, 0b100
LOW = "pulsed request request_us timestamp ttl looking restart afresh commit accept"


@bench
async def samples_are_hidden_after_pulses_requests_and_inputs(dut):
    rng, now, asked, request_ends, input_ends, was_blank = random.Random(1), 2**32, 0, 0, 0, False
    await start(dut, LOW, after_pulse_us=AFTER_PULSE_US, after_input_us=AFTER_INPUT_US, mask=MASK)
    blanks = []
    for _ in range(150):
        pulsed, request_us = rng.random() < 0.06, rng.choice([0] * 25 + [1, 200])
        await strobe(dut, pulsed=pulsed, request=request_us > 0, request_us=request_us)
        asked = max(asked, request_us, AFTER_PULSE_US * pulsed)
        restart, ttl = rng.random() < 0.05, rng.choice([0] * 15 + [3, MASK])
        time = now - 10**7 if restart else now + 31
        inputs = {"timestamp": time, "ttl": ttl, "restart": restart, "afresh": restart}
        await cycles(dut, LOOKING_CYCLES, looking=1, **inputs)
        await cycle(dut, looking=0)
        by_request = max(time + asked, 0 if restart else request_ends)
        by_input = time + AFTER_INPUT_US + 1 if ttl & MASK else 0 if restart else input_ends
        blank = time < max(by_request, by_input)
        expect(dut, blank=blank, by_input=time < by_input, request_begins=asked > 0)
        expect(dut, begins=blank and (restart or not was_blank))
        blanks.append(blank)
        if rng.random() < 0.85:
            await strobe(dut, commit=1, accept=1)
            now, asked, request_ends, input_ends, was_blank = time, 0, by_request, by_input, blank
    assert 20 < sum(blanks) < 130
