"""`status`, `arm` and `disarm`: commands for an engine that is running."""

import click

from spikematch import control
from spikematch.cli.summary import print_summary

json_option = click.option("--json", "as_json", is_flag=True, help="Print the status as JSON.")


@click.command()
@json_option
def status(as_json: bool) -> None:
    """Show the state and the counts of the running engine."""
    print_summary(control.status(), as_json)


@click.command()
@json_option
def arm(as_json: bool) -> None:
    """Clear a fault of the running engine, and allow pulses."""
    print_summary(control.arm(), as_json)


@click.command()
@json_option
def disarm(as_json: bool) -> None:
    """Set every line low. Matching and logging go on."""
    print_summary(control.disarm(), as_json)
