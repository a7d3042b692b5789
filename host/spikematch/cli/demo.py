"""`demo`: from a spike file to pulses, on the simulated rig."""

import json
import tempfile
from pathlib import Path

import click
import numpy as np
from numpy.typing import NDArray

from spikematch.cli.summary import describe_granted
from spikematch.cli.tables import figure, print_table
from spikematch.errors import SpikematchError
from spikematch.learning import learn_units
from spikematch.rig import Recording, Scene, Score, save_spikes
from spikematch.rig.trial import Trial, run_trial
from spikematch.units import save_units

TRAINING_US, PLAYING_US = 20_000_000, 6_000_000


@click.command()
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    help="Keep the spike file, the units and the run in this new folder.",
)
@click.option("--seed", type=click.IntRange(0), default=1, help="Choose other neurons.")
@click.option("--json", "as_json", is_flag=True, help="Print the results as JSON.")
def demo(out: Path | None, seed: int, as_json: bool) -> None:
    """Learn simulated neurons from a spike file, and trigger on them over loopback."""
    if out and out.exists() and any(out.iterdir()):
        raise SpikematchError(f"{out} is not empty; name a new folder")
    with tempfile.TemporaryDirectory() as scratch:
        folder = out or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        scene = Scene.random(seed, electrodes=1, wires=4, neurons=4)
        click.echo("1/3 simulating a tetrode, and the spike file that Cheetah would save", err=True)
        files = save_spikes(Recording(scene, TRAINING_US, seed), folder)
        click.echo(f"2/3 learning units from {files[0].name}", err=True)
        units = learn_units(files)
        save_units(units, folder / "units.yaml")
        click.echo(f"3/3 matching {PLAYING_US / 1e6:g} s of raw UDP packets, armed", err=True)
        trial = run_trial(units, Recording(scene, PLAYING_US, seed + 1), folder / "run")
    if as_json:
        click.echo(json.dumps(_results(trial)))
    else:
        _print(trial)
    if not len(trial.processing_us):
        raise SpikematchError(f"no pulse came out: {trial.summary['fault'] or 'all were refused'}")


def _spread(values_us: NDArray[np.float64]) -> dict[str, float | None]:
    points = {"median": 50, "p90": 90, "p99": 99, "max": 100}
    return {"count": len(values_us)} | {
        name: round(float(np.percentile(values_us, point)), 1) if len(values_us) else None
        for name, point in points.items()
    }


def _latencies(trial: Trial) -> dict[str, dict[str, float | None]]:
    waits_us = Score.pooled(trial.scores.values()).delays_us.astype(float)
    return {
        "peak_to_packet_us": _spread(waits_us),
        "packet_to_pulse_us": _spread(trial.processing_us),
        "peak_to_pulse_us": _spread(trial.peak_to_pulse_us),
    }


def _results(trial: Trial) -> dict[str, object]:
    units = {
        name: {"precision": score.precision, "recall": score.recall}
        for name, score in trial.scores.items()
    }
    return {"simulated": True, "units": units, **_latencies(trial), "run": trial.summary}


def _print(trial: Trial) -> None:
    print_table(
        ["unit", "true spikes", "precision", "recall"],
        (
            [name, str(score.spikes), f"{score.precision:.2f}", f"{score.recall:.2f}"]
            for name, score in trial.scores.items()
        ),
    )
    click.echo()
    labels = ["peak to deciding packet", "packet to pulse", "peak to pulse"]
    print_table(
        ["latency, µs", "count", "median", "90 %", "99 %", "most"],
        (
            [label, *(figure(value, ".0f") for value in spread.values())]
            for label, spread in zip(labels, _latencies(trial).values(), strict=True)
        ),
    )
    summary = trial.summary
    click.echo(
        f"\n{summary['packets']} packets, {summary['lost']} lost; {summary['matches']} matches, "
        f"{summary['pulses']} pulses, {summary['refusals']} refused by the guard\n"
        f"granted: {describe_granted(summary['granted'])}\n"
        "The amplifier was simulated, and the pulses were UDP datagrams on loopback."
    )
