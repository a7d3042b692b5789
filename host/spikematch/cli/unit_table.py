"""Show what was learned."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import click

from spikematch.cli.tables import figure, print_table
from spikematch.units import Quality, UnitSet
from spikematch.units.fitness import unit_doubts
from spikematch.units.plot import plot_units


def show_units(units: UnitSet, plot: Path | None, as_json: bool) -> None:
    if plot:
        plot_units(units, plot)
    unknown = dict.fromkeys(field.name for field in dataclasses.fields(Quality))
    rows: list[dict[str, Any]] = [
        {"name": unit.name, "channels": list(site.channels)}
        | (dataclasses.asdict(unit.quality) if unit.quality else unknown)
        | {"doubts": unit_doubts(site, unit)}
        for site in units.sites
        for unit in site.units
    ]
    columns = {
        "spikes": ("spikes", "d"),
        "peak µV": ("amplitude_uv", ".0f"),
        "SNR": ("snr", ".1f"),
        "isolation": ("isolation", ".1f"),
        "violations": ("violations", ".1%"),
        "precision": ("precision", ".2f"),
        "recall": ("recall", ".2f"),
        "delay µs": ("delay_us", ".0f"),
    }
    rejected = list(dict.fromkeys(cluster for site in units.sites for cluster in site.rejected))
    if any(row["depth_um"] is not None for row in rows):
        columns = {"depth µm": ("depth_um", ".0f"), **columns}
    if as_json:
        listed = [dataclasses.asdict(cluster) for cluster in rejected]
        click.echo(json.dumps({"rate_hz": units.rate_hz, "units": rows, "rejected": listed}))
    else:
        cells = (
            [row["name"], ",".join(map(str, row["channels"]))]
            + [figure(row[key], spec) for key, spec in columns.values()]
            + ["not fit" if row["doubts"] else ""]
            for row in rows
        )
        print_table(["unit", "channels", *columns, ""], cells, words=2)
        if rejected:
            click.echo(
                "\nRejected in sorting. To keep one, use 'templates' with --keep-cluster NAME."
            )
            print_table(
                ["cluster", "spikes", "peak µV", "reason"],
                ([c.name, str(c.spikes), f"{c.amplitude_uv:.0f}", c.reason] for c in rejected),
                last_is_text=True,
            )
