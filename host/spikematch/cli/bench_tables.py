"""The results of `bench`, as tables."""

from collections.abc import Callable, Mapping
from typing import Any

import click

from spikematch.bench import Spread
from spikematch.cli.summary import describe_granted
from spikematch.cli.tables import figure, print_spreads, print_table

Result = Mapping[str, Any]
STAGES = {
    "wait": "wait for the waveform",
    "input": "input",
    "processing": "processing",
    "output": "output",
    "packet_to_pulse": "packet to pulse",
    "peak_to_pulse": "peak to pulse",
}
SPREAD = ["pulses", "median", "90 %", "99 %", "most"]


def print_results(results: Result) -> None:
    for name, (title, show) in TABLES.items():
        if name in results:
            click.echo(f"{title}\n")
            show(results[name])
            click.echo()
    click.echo(
        "{architecture}, {cores} cores, {system}, {kernels} kernels, load {load}.\n"
        "The amplifier was simulated, and the pulses were UDP datagrams on loopback.".format(
            **results["machine"]
        )
    )


def _cells(spread: Result) -> list[str]:
    return [
        str(spread["count"]),
        *(figure(spread[k], ".1f") for k in ("median", "p90", "p99", "max")),
    ]


def _latency(result: Result) -> None:
    spreads = {
        f"{name}: {label}": Spread(**result[name][stage])
        for name in ("spikematch", "thesis")
        for stage, label in STAGES.items()
    }
    print_spreads("µs", spreads | {"floor: packet to pulse": Spread(**result["floor"])})
    click.echo(
        f"\nspikematch is {figure(result['times_sooner'], '.1f')} × sooner. There were "
        f"{result['spikes']} spikes; {result['spikematch']['false_pulses']} of its pulses were "
        f"false, and {result['thesis']['false_pulses']} of the thesis's.\n"
        f"granted: {describe_granted(result['granted'])}"
    )


def _schedulers(result: Result) -> None:
    print_table(
        ["scheduler", "busy programs", *SPREAD, "over 2 ms", "packets lost"],
        (
            [
                row["scheduler"] + ("" if row["granted"] else " (not granted)"),
                str(row["busy_programs"]),
                *_cells(row["packet_to_pulse"]),
                *(str(row[key]) for key in ("over_deadline", "lost")),
            ]
            for row in result["rows"]
        ),
    )


def _channels(result: Result) -> None:
    print_table(
        [
            "templates on",
            *(f"pulses for {n}'s {k} spikes" for n, k in result["spikes"].items()),
            "other",
        ],
        (
            [
                row["templates_on"],
                *(str(row["pulses"][n]) for n in result["spikes"]),
                str(row["neither"]),
            ]
            for row in result["rows"]
        ),
    )


def _scaling(result: Result) -> None:
    names = [key for key in ("graph", "channels", "units") if key in result["rows"][0]]
    print_table(
        [*names, *SPREAD, "floor", "ratio", "at 90 %", "lost"],
        (
            [
                *(str(row[key]) for key in names),
                *_cells(row["packet_to_pulse"]),
                figure(row["floor"]["median"], ".1f"),
                *(figure(row[key], ".2f") for key in ("median_ratio", "p90_ratio")),
                str(row["lost"]),
            ]
            for row in result["rows"]
        ),
        words=0,
    )


def _threshold(result: Result) -> None:
    print_table(
        ["bounds, of 64", "sensitivity", "specificity", "ns a sample"],
        (
            "{threshold} {sensitivity:.2f} {specificity:.2f} {ns_a_sample:.0f}".format(
                **row
            ).split()
            for row in result["rows"]
        ),
        words=0,
    )


def _kernel(result: Result) -> None:
    print_table(
        ["", "µs a sample", "matches"],
        (
            [name, f"{result[name]['us_a_sample']:.2f}", str(result[name]["matches"])]
            for name in ("spikematch", "thesis")
        ),
    )
    click.echo(f"\nspikematch is {result['times_faster']} × faster.")


def _replay(result: Result) -> None:
    rows = ([str(value) for value in row.values()] for row in result["rows"])
    print_table(["channels", "units", "× real time"], rows, words=0)


TABLES: dict[str, tuple[str, Callable[[Result], None]]] = {
    "latency": ("Latency (the thesis's Figures 7 and 8)", _latency),
    "schedulers": ("Packet to pulse under load, µs (Figure 9)", _schedulers),
    "channels": ("Channel specificity (Figure 10)", _channels),
    "scaling": ("Packet to pulse by size, µs", _scaling),
    "graphs": ("Packet to pulse through a graph of 128 channels, µs", _scaling),
    "threshold": ("The envelope's threshold (Figure 12)", _threshold),
    "kernel": ("32 envelopes on each of 32 channels", _kernel),
    "replay": ("Replay", _replay),
}
