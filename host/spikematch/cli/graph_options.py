"""The options that `graph` and `serve` share."""

from pathlib import Path
from typing import Any

import click

from spikematch.cli.options import ADDRESS, DURATION
from spikematch.cli.run_options import AMPLIFIER, COUNT, choice, pair
from spikematch.graph import RunOptions
from spikematch.sources.names import FORMS, LYNX

URIS = click.option(
    "--uri",
    "uris",
    **pair("SCHEME=DIR", str.strip, Path),
    help="The folder of a URI scheme, such as repo, resources or filters.",
)

RUNNING = [
    click.option("--ttl", metavar="OUTPUT", help="For each DigitalOutput that names no output."),
    click.option("--arm", is_flag=True, help="Allow pulses from the start."),
    click.option("--amplifier", type=AMPLIFIER, default=LYNX, help=f"For the NlxReader: {FORMS}."),
    click.option("--listen", type=ADDRESS, help="In place of the reader's address and port."),
    click.option("--cpu", type=COUNT, help="Pin the engine's thread to this core."),
    click.option("--scheduler", type=choice(["fifo", "rr", "default"]), help="Of that thread."),
    click.option("--wait", type=choice(["auto", "spin", "block"]), help="How it waits."),
    click.option("--min-interval", type=DURATION, help="Between a line's pulses.  [default: none]"),
    click.option("--max-lateness", type=DURATION, help="A later trigger is dropped."),
]


def run_options(given: dict[str, Any]) -> RunOptions:
    return RunOptions(
        **{name: given[name] for name in ("ttl", "listen", "cpu", "scheduler", "wait")},
        amplifier=given["amplifier"],
        min_interval_us=given["min_interval"],
        max_lateness_us=given["max_lateness"],
    )
