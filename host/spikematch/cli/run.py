"""`run` and `replay`."""

import signal
from functools import partial
from pathlib import Path
from typing import Any

import click

from spikematch import runs
from spikematch.cli.monitor import Monitor
from spikematch.cli.options import options_by_key, settings_option
from spikematch.cli.progress import byte_progress
from spikematch.cli.run_options import LIVE, SHARED, make_settings, with_options
from spikematch.cli.summary import describe_granted, print_summary
from spikematch.errors import SpikematchError
from spikematch.quantities import format_address


@click.command()
@settings_option
@with_options(LIVE + SHARED)
def run(templates: Path | None, out: Path | None, arm: bool, as_json: bool, **given: Any) -> None:
    """Match the live stream, and pulse a line for each spike.

    No line moves until --arm or 'spikematch arm'. Ctrl-C ends the run cleanly.
    """
    live = runs.Run(templates, make_settings(given), out, arm=arm)
    on_ending_signal(lambda *_: live.stop())
    # A process suspended in mid-pulse would leave its line high.
    signal.signal(signal.SIGTSTP, signal.SIG_IGN)
    with live:
        click.echo(
            f"listening on {format_address(live.granted.listen)}, logging to {live.folder}\n"
            f"granted: {describe_granted(vars(live.granted))}"
            + ("" if arm else "\ndisarmed: no line moves until 'spikematch arm'"),
            err=True,
        )
        with Monitor(live.summary) as monitor:
            live.wait(monitor.observe)
    summary = live.summary()
    print_summary(summary, as_json)
    if summary["log_error"]:
        raise SpikematchError(f"the log is incomplete, since {summary['log_error']}")


@click.command()
@click.argument("recording", metavar="FILE.nrd", type=click.Path(dir_okay=False, path_type=Path))
@partial(settings_option, ignored=options_by_key(run))
@with_options(SHARED)
def replay(
    recording: Path, templates: Path | None, out: Path | None, as_json: bool, **given: Any
) -> None:
    """Match a raw recording, with the engine of a live run.

    No output is opened: pulses.csv holds what an armed guard would have done.
    """
    settings = make_settings(given)
    on_ending_signal(signal.default_int_handler)
    with byte_progress("replaying", recording.stat().st_size) as progress:
        summary = runs.replay(recording, templates, settings, out, progress=progress)
    print_summary(summary, as_json)


def on_ending_signal(handler: Any) -> None:
    signal.signal(signal.SIGINT, handler)
    signal.signal(signal.SIGTERM, handler)
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as it is under nohup
        signal.signal(signal.SIGHUP, handler)
