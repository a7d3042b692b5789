"""The adapter's own process. It talks to its parent, in process.py, in lines of JSON."""

import fcntl
import gc
import json
import os
import resource
import select
import signal
import socket
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from spikematch.config.amplifiers import OPEN_EPHYS, SPIKEGLX, AmplifierName, parse_amplifier
from spikematch.config.user_files import describe_error, load_user_class
from spikematch.engine.block_ring import BlockRing
from spikematch.errors import SpikematchError
from spikematch.sources.adapter import Adapter, describe_os_error
from spikematch.sources.base import Source
from spikematch.sources.stream import one_line, report_stream

MAX_BUSY_US = 200_000
"""A source that computes for this long without waiting loses its real-time priority."""


def _make_source(name: AmplifierName) -> Source:
    """This runs a lab's file, so it belongs in the adapter's process."""
    if name.path:
        source: Source = load_user_class(name.path, Source, name.argument)
        return source
    if name.kind == SPIKEGLX:
        from spikematch.sources.spikeglx import SpikeGlxSource

        return SpikeGlxSource(name.host, name.port, int(name.argument[4:] or 0))
    if name.kind == OPEN_EPHYS:
        from spikematch.sources.open_ephys import OpenEphysSource

        return OpenEphysSource(name.host, name.port, name.argument or None)
    raise SpikematchError("a Digital Lynx needs no adapter; give its address to --listen")


def main(text: str, *descriptors: str) -> None:
    control, memory, wake, parent = map(int, descriptors)
    _die_with(parent)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    channel = socket.socket(fileno=control)
    for descriptor in control, memory, wake, parent:
        os.set_inheritable(descriptor, False)

    def send(**message: Any) -> None:
        channel.sendall(json.dumps(message).encode() + b"\n")

    name, source, ring, adapter = parse_amplifier(text), None, None, None
    try:
        source = _make_source(name)
        stream = report_stream(source, source.open())
        gc.freeze()
        send(stream=stream)
        if not channel.recv(1):
            return
        ring = BlockRing(memory, wake, stream["microvolts"], stream["rate_hz"], stream["delay_us"])
        adapter = Adapter(source, stream, ring, lambda notice: send(notice=notice))
        _limit_real_time()
        while True:
            adapter.step()
    except Exception as error:
        cause = describe_error(error, name.path or Path(__file__))
        if isinstance(error, ConnectionError | TimeoutError) and not name.path:
            cause = describe_os_error(error)
        send(ended=one_line(cause), at_us=adapter.newest_us if adapter else 0)
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        if ring:
            ring.end()
        if source:
            with suppress(OSError):
                source.close()


def _die_with(pipe: int) -> None:
    """The kernel kills it when the pipe's other end closes, whatever a source is stuck in.

    PR_SET_PDEATHSIG would do so when the thread that started it ends.
    """
    fcntl.fcntl(pipe, fcntl.F_SETOWN, os.getpid())
    fcntl.fcntl(pipe, fcntl.F_SETSIG, signal.SIGKILL)
    fcntl.fcntl(pipe, fcntl.F_SETFL, os.O_ASYNC)
    if select.select([pipe], [], [], 0)[0]:
        sys.exit()


def _limit_real_time() -> None:
    signal.signal(
        signal.SIGXCPU, lambda *_: os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
    )
    with suppress(ValueError):  # the limit is lower already
        hard = resource.getrlimit(resource.RLIMIT_RTTIME)[1]
        resource.setrlimit(resource.RLIMIT_RTTIME, (MAX_BUSY_US, hard))
