"""`decode --demo`: a simulated rat, decoded as any session file would be."""

import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from spikematch.decoder.report import pulses_in
from spikematch.errors import SpikematchError
from spikematch.rig.rat import REWARD, SESSION_FILE, SETTINGS_FILE, Rat, score_rewards

SHORT = Rat(training_trips=4, feedback_trips=2)


def run(decode: Callable[[Path], Any], given: dict[str, Any]) -> Any:
    """The session and its settings are left in the run folder, to start from."""
    for name in (SESSION_FILE, SETTINGS_FILE) if given["out"] else ():
        if (given["out"] / name).exists():
            raise SpikematchError(f"{given['out']} already holds {name}; choose another --out")
    rat = SHORT if given["live"] else Rat()
    click.echo(
        f"A simulated rat trains the decoder on {rat.training_trips} trips through a Y maze.\n"
        "Then it rests at the well between trips, and now and then represents the tip of an arm.",
        err=True,
    )
    with tempfile.TemporaryDirectory() as scratch:
        remotes = rat.save(Path(scratch))
        if summary := decode(Path(scratch, SETTINGS_FILE)):
            folder = Path(summary["folder"])
            for name in SESSION_FILE, SETTINGS_FILE:
                shutil.copy(Path(scratch, name), folder)
            rewards_s = [time_us / 1e6 for time_us, event in pulses_in(folder) if event == REWARD]
            played = [each for each in remotes if each.end_s * 1e6 <= summary["timestamp_us"]]
            summary["decoding"]["truth"] = score_rewards(played, rewards_s)
    return summary
