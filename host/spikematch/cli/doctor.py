"""`doctor`."""

import json
from functools import partial
from typing import Any

import click

from spikematch.cli.options import (
    COUNT,
    JSON,
    flags,
    options_by_key,
    settings_option,
    with_options,
)
from spikematch.cli.run import run
from spikematch.config.run import RUN
from spikematch.config.settings import named
from spikematch.doctor import examine
from spikematch.errors import SpikematchError
from spikematch.platforms import LiveOptions

VERSION = 1
COLOURS = {"ok": "green", "warning": "yellow", "problem": "red", "unknown": None}


@click.command()
@partial(settings_option, ignored=options_by_key(run))
@with_options(flags(named(RUN, "amplifier", "listen", "ttl", "cpu", "scheduler", "priority")))
@click.option("--interface", metavar="NAME", help="The amplifier's card; else found by address.")
@click.option("--channels", type=COUNT, help="How many it sends.  [default: as many as arrive]")
@JSON
def doctor(interface: str | None, channels: int | None, as_json: bool, **live: Any) -> None:
    """Check this machine for a run, and say how to mend it.

    It changes nothing, and no line moves. The status is 1 only if a run would not work.
    """
    findings = examine(LiveOptions(**live), interface, channels)
    problems = [name for name, finding in findings.items() if finding.verdict == "problem"]
    if as_json:
        checks = {name: finding._asdict() for name, finding in findings.items()}
        click.echo(json.dumps({"version": VERSION, "can_run": not problems, "checks": checks}))
    else:
        # Not a table, which would fold a command that is there to be copied.
        for name, (verdict, found, fix) in findings.items():
            click.echo(f"{click.style(f'{verdict:<9}', fg=COLOURS[verdict])}{name:<12}{found}")
            for line in fix:
                click.echo(f"{'':<23}{line}")
    if problems:
        raise SpikematchError(f"a run would not work; mend: {', '.join(problems)}")
