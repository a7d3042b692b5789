"""spikematch simulate --open-ephys"""

import signal
from typing import Any

import click

from spikematch.cli.simulate_options import given
from spikematch.cli.simulate_sending import NOTICEABLE_LATENESS_US
from spikematch.config.quantities import format_address
from spikematch.errors import warn
from spikematch.recordings import Signal
from spikematch.rig import Recording

PORTS = {"falcon": 3335, "falcon-old": 3335, "zmq": 5556, "zmq-old": 5556}
OPEN_EPHYS = [
    click.option(
        "--open-ephys",
        type=click.Choice(list(PORTS)),
        help="Publish as the Falcon Output or ZMQ Interface plugin does, at its port or at --to.",
    ),
    click.option(
        "--block", type=click.IntRange(1, 8192), default=320, help="Samples in each of its blocks."
    ),
]
NOT_WITH_OPEN_EPHYS = [
    *("save", "brain", "loopback", "config", "source"),
    *("loss", "duplicates", "swaps", "old_byte_order", "spin", "cpu"),
]


def publish(
    source: Recording | Signal, duration_us: int | None, options: dict[str, Any]
) -> tuple[dict[str, Any], str]:
    from spikematch.rig.open_ephys import OpenEphys

    plugin = options["open_ephys"]
    with OpenEphys(plugin, options["to"] if given("to") else ("127.0.0.1", PORTS[plugin])) as gui:
        for number in signal.SIGINT, signal.SIGTERM:
            signal.signal(number, lambda *_: gui.stop.set())
        click.echo(
            f"Simulating Open Ephys at {format_address(gui.address)}: {source.channels} channels "
            f"at {source.rate_hz:g} Hz, once a reader has connected. Ctrl-C stops.",
            err=True,
        )
        if gui.wait_for_subscriber():
            gui.play(source, options["block"], duration_us=duration_us, speed=options["speed"])
    if (lateness_us := round(gui.worst_lateness_us)) > NOTICEABLE_LATENESS_US:
        warn(f"the stream fell up to {lateness_us // 1000} ms behind; use fewer channels")
    result = {"messages": gui.messages_sent, "samples": gui.samples_sent}
    text = "Published {samples} samples in {messages} messages".format(**result)
    return result | {"worst_lateness_us": lateness_us}, f"{text}, at worst {lateness_us} µs late."
