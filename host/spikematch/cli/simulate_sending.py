"""How `simulate` sends a stream, until it ends or is stopped."""

import signal
from collections.abc import Iterable, Iterator
from typing import Any

import click
import numpy as np

from spikematch.config.quantities import format_address
from spikematch.errors import warn
from spikematch.neuralynx.packets import RawPackets
from spikematch.rig import Amplifier, NetworkFaults
from spikematch.rig.amplifier import schedule
from spikematch.rig.closed_loop import ClosedLoop, SimulatedAnimal

NOTICEABLE_LATENESS_US = 100_000


def opening_of(
    blocks: Iterable[RawPackets], rate_hz: float, duration_us: int
) -> Iterator[RawPackets]:
    for packets, due_us in schedule(blocks, rate_hz):
        if len(beyond := np.flatnonzero(due_us >= duration_us)):
            yield packets[: beyond[0]]
            return
        yield packets


def play(source: Any, what: str, options: dict[str, Any]) -> tuple[dict[str, Any], str]:
    faults = NetworkFaults(*(options[name] for name in ("loss", "duplicates", "swaps", "seed")))
    sending = {name: options[name] for name in ("old_byte_order", "speed", "spin", "cpu")}
    amplifier = Amplifier(source, options["to"], faults=faults, keep_send_times=False, **sending)
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, lambda *_: amplifier.stop())
    click.echo(f"Sending {what}, to {format_address(options['to'])}. Ctrl-C stops.", err=True)
    amplifier.start().wait()
    if amplifier.worst_lateness_us > NOTICEABLE_LATENESS_US:
        warn(
            f"the stream fell up to {amplifier.worst_lateness_us / 1000:.0f} ms behind; "
            "free a core, or use fewer channels"
        )
    packets, lateness_us = amplifier.packets_sent, round(amplifier.worst_lateness_us)
    text = f"Sent {packets} packets, at worst {lateness_us} µs late."
    return {"packets": packets, "worst_lateness_us": lateness_us}, text


def answer_pulses(
    animal: SimulatedAnimal, role: str, duration_us: int | None, options: dict[str, Any]
) -> tuple[dict[str, Any], str]:
    loop = ClosedLoop(animal, options[role], options["speed"])
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, lambda *_: loop.stop.set())
    to, ttl = format_address(options["to"]), format_address(loop.ttl_address)
    click.echo(f"Sending a simulated {role} to {to}. Use --ttl udp:{ttl}. Ctrl-C stops.", err=True)
    loop.play(options["to"], duration_us)
    result = {"packets": loop.packets_sent, "stimuli": loop.animal.stimuli}
    return result, "Sent {packets} packets, and took {stimuli} stimuli.".format(**result)
