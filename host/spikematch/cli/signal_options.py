"""Options that describe a recording which does not describe itself."""

import dataclasses
from pathlib import Path
from typing import Any

import click

from spikematch.cli.options import Command
from spikematch.recordings import SignalFacts

SOURCE = click.Path(exists=True, path_type=Path)
FACTS = [field.name for field in dataclasses.fields(SignalFacts)]


def binary_options(command: Command) -> Command:
    """All but --rate, which each command explains in its own way."""
    options = [
        click.option("--scale", "microvolts_per_count", type=float, help="Microvolts per count."),
        click.option("--inverted/--not-inverted", default=None, help="The stored polarity."),
        click.option("--dtype", metavar="TYPE", help="Plain binary: int16, float32 and so on."),
        click.option("--binary-channels", type=int, help="Plain binary: how many channels."),
        click.option(
            "--offset", "offset_bytes", default=0, help="Plain binary: bytes before the samples."
        ),
    ]
    for decorate in reversed(options):
        command = decorate(command)
    return command


def signal_options(command: Command) -> Command:
    rate = click.option("--rate", "rate_hz", type=float, help="Plain binary: the rate in Hz.")
    return rate(binary_options(command))


def signal_facts(options: dict[str, Any]) -> SignalFacts:
    return SignalFacts(**{name: options[name] for name in FACTS})
