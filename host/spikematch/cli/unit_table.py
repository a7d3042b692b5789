"""Show what was learned."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import click

from spikematch.cli.tables import figure, print_table
from spikematch.units import Quality, UnitSet
from spikematch.units.plot import plot_units


def show_units(units: UnitSet, plot: Path | None, as_json: bool) -> None:
    unknown = dict.fromkeys(field.name for field in dataclasses.fields(Quality))
    rows: list[dict[str, Any]] = [
        {"name": unit.name, "channels": list(site.channels)}
        | (dataclasses.asdict(unit.quality) if unit.quality else unknown)
        for site in units.sites
        for unit in site.units
    ]
    columns = {
        "spikes": ("spikes", "d"),
        "amplitude µV": ("amplitude_uv", ".0f"),
        "precision": ("precision", ".2f"),
        "recall": ("recall", ".2f"),
        "delay µs": ("delay_us", ".0f"),
    }
    if as_json:
        click.echo(json.dumps({"rate_hz": units.rate_hz, "units": rows}))
    else:
        cells = (
            [row["name"], ",".join(map(str, row["channels"]))]
            + [figure(row[key], spec) for key, spec in columns.values()]
            for row in rows
        )
        print_table(["unit", "channels", *columns], cells, words=2)
    if plot:
        plot_units(units, plot)
