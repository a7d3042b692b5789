"""A live spp platform, fed over loopback. Its limits are wide enough for a loaded machine."""

import socket
import time
import warnings
from contextlib import ExitStack, closing

from engine.synthetic import marker_packets, marker_plan
from spikematch import SpikematchWarning
from spikematch.engine.rules import GuardRules, LineRules, Route
from spikematch.platforms import LiveOptions, open_platform

LONG_TIMEOUTS = {"max_lateness_us": 10**7, "stream_timeout_us": 10**8, "host_timeout_us": 10**8}
TIMEOUT_S = 20
SPAN = 128  # packets around each spike


def udp_socket(port=0):
    made = socket.socket(type=socket.SOCK_DGRAM)
    made.bind(("127.0.0.1", port))
    made.settimeout(TIMEOUT_S)
    return made


def until(condition):
    deadline = time.monotonic() + TIMEOUT_S
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.001)
    return result


class Live(ExitStack):
    def __init__(self, ttl=None, route=None, width_us=1, rules=None, **options):
        super().__init__()
        limits = GuardRules(LineRules(width_us, 0), **LONG_TIMEOUTS | (rules or {}))
        options = {"listen": ("127.0.0.1", 0), "scheduler": "default", "wait": "block"} | options
        self.platform = self.enter_context(closing(open_platform("spp", limits)))
        self.platform.load(marker_plan((1, 0)), {"M.1": route or Route()})
        with warnings.catch_warnings(record=True) as self.warnings:
            warnings.simplefilter("always", SpikematchWarning)
            self.granted = self.platform.start(LiveOptions(ttl=ttl, **options))
        self.amplifier = self.enter_context(udp_socket())
        self.next_us = 1_000_000
        self.events = []

    def packets(self, count, marks=()):
        made = marker_packets(count, marks, start_us=self.next_us)
        self.next_us += count * 1_000_000 // 32_000
        return made

    def send(self, packets):
        """Returns once the engine has seen them all."""
        expected = self.platform.status().packets + len(packets)
        for packet in packets:
            self.amplifier.sendto(packet, self.granted.listen)
        until(lambda: self.platform.status().packets == expected)

    def spike(self):
        """Make unit M.1 match, and give the deciding packet's timestamp."""
        deciding_us = self.next_us + 100 * 1_000_000 // 32_000
        self.send(self.packets(SPAN, [(100, 0)]))
        return deciding_us

    def seen(self, kind):
        self.events += self.platform.poll()
        return [event for event in self.events if isinstance(event, kind)]
