"""Run a graph live on loopback, and read what its outputs write."""

import os
import select
from contextlib import contextmanager

from platforms.loopback import udp_socket, until
from spikematch.graph import GraphRun, RunOptions

GENTLE = {"scheduler": "default", "wait": "block", "listen": ("127.0.0.1", 0)}


@contextmanager
def running(graph, out, arm=True, **options):
    options = RunOptions(**GENTLE | {"max_lateness_us": 10**7} | options)
    with GraphRun(graph, options, out, arm=arm, control=False) as run, udp_socket() as sender:

        def send(packets):
            expected = run.status().packets + len(packets)
            for packet in packets:
                sender.sendto(packet, run.granted.listen)
            until(lambda: run.status().packets == expected)

        run.send = send
        yield run


def read(fd, count):
    data = b""
    while len(data) < count and select.select([fd], [], [], 20)[0]:
        data += os.read(fd, 99)
    return data
