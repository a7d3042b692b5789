"""Take the events that a module offers, with back-pressure."""

import random

import cocotb
from cocotb.triggers import FallingEdge, RisingEdge

from spikematch.hpp.registers import EVENT


class EventLog:
    def __init__(self, dut):
        self._events = []
        cocotb.start_soon(self._collect(dut, random.Random(1)))

    async def _collect(self, dut, rng):
        while True:
            await FallingEdge(dut.clk)
            dut.event_ready.value = rng.random() < 0.7
            await RisingEdge(dut.clk)
            if dut.event_valid.value and dut.event_ready.value:
                self._events.append(EVENT.unpack(int(dut.event_data.value)))

    def take(self, *fields):
        """These fields of each event since the last call."""
        events, self._events = self._events, []
        return [tuple(event[field] for field in fields) for event in events]
