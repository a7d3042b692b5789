"""`doctor`."""

import json
from functools import partial
from typing import Any

import click

from spikematch.cli.options import ADDRESS, options_by_key, settings_option
from spikematch.cli.run import run
from spikematch.cli.run_options import AMPLIFIER, COUNT, choice, option
from spikematch.doctor import examine
from spikematch.errors import SpikematchError
from spikematch.platforms import LiveOptions
from spikematch.sources.names import FORMS

VERSION = 1
COLOURS = {"ok": "green", "warning": "yellow", "problem": "red", "unknown": None}


@click.command()
@partial(settings_option, ignored=options_by_key(run))
@option("amplifier", type=AMPLIFIER, help=f"{FORMS}.")
@option("listen", type=ADDRESS, help="Where a Digital Lynx sends its packets.")
@option("interface", metavar="NAME", help="The amplifier's card.  [default: found by address]")
@option("channels", type=COUNT, help="How many it sends.  [default: as many as arrive]")
@option("ttl", metavar="OUTPUT", help="The output to check. No line moves.")
@option("cpu", type=COUNT, help="The core of the real-time thread.")
@option("scheduler", type=choice(["fifo", "rr", "default"]), help="Of the real-time thread.")
@option("priority", type=click.IntRange(1, 99), metavar="N", help="With fifo and rr.")
@option("json", "as_json", is_flag=True, help="Print the findings as one JSON object.")
def doctor(interface: str | None, channels: int | None, as_json: bool, **live: Any) -> None:
    """Check this machine for a run, and say how to mend it.

    It changes nothing. The status is 1 only if something would stop a run from working.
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
