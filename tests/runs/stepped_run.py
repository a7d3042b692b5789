"""A live run in this process, which a test feeds and steps by hand."""

import socket

from runs.live_run import BURST, until
from spikematch import runs


class SteppedRun(runs.Run):
    def __init__(self, units, out, blanking=None, min_interval_us=0, **settings):
        rules = runs.GuardRules(
            runs.LineRules(min_interval_us=min_interval_us),
            max_lateness_us=10**7,
            stream_timeout_us=10**8,
            host_timeout_us=10**8,
            blanking=blanking or runs.BlankingRules(),
        )
        live = runs.LiveOptions(("127.0.0.1", 0), scheduler="default", wait="block")
        super().__init__(units, runs.Settings(rules=rules, live=live, **settings), out)
        self.sent = 0

    def __enter__(self):
        super().__enter__()
        self.amplifier = socket.socket(type=socket.SOCK_DGRAM)
        return self

    def __exit__(self, *error):
        self.amplifier.close()
        super().__exit__(*error)

    def send(self, packets, step=True):
        roomy = self.granted.receive_buffer_bytes >= 2 << 20 and len(packets) > 20_000
        burst = 10 * BURST if roomy else BURST
        for start in range(0, len(packets), burst):
            for packet in packets[start : start + burst]:
                self.amplifier.sendto(packet.tobytes(), self.granted.listen)
                self.sent += 1
            until(lambda: self.summary()["packets"] == self.sent)
            if step:
                self.step(0)
