"""`verdict` and `export`: what is done with a run afterwards."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from spikematch.cli.options import DURATION, Parsed
from spikematch.cli.run_options import choice, with_options
from spikematch.cli.tables import print_table
from spikematch.collision import (
    Criteria,
    StimulationSite,
    Verdict,
    judge,
    read_files,
    read_runs,
    write_report,
)
from spikematch.collision.criteria import PRESETS
from spikematch.collision.folder import read_protocol
from spikematch.collision.report import HEADINGS, ranked, table_row
from spikematch.collision.sources import session_files
from spikematch.collision.verdict import verdicts_to_json
from spikematch.errors import import_extra, warn
from spikematch.export import Subject, export_nwb
from spikematch.runs.folder import SUMMARY

FILE = click.Path(dir_okay=False, path_type=Path)
FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)

CRITERIA = [
    click.option(
        "--site",
        type=Parsed("NAME=LINE[:INPUT]", StimulationSite.parse),
        multiple=True,
        help="A stimulation site, its line, and the amplifier's input bit that reads it back.",
    ),
    click.option("--preset", type=choice(PRESETS), help="[default: electrical]"),
    click.option("--longest-latency", type=DURATION, help="Of a response.  [default: 100ms]"),
    click.option("--alpha", type=float, help="For the whole screen.  [default: 0.01]"),
    click.option("--stimulator-delay", type=DURATION, help="From a rising edge to the stimulus."),
]


def make_criteria(given: dict[str, Any], usual: Criteria | None = None) -> Criteria:
    keys = {"preset": "preset", "longest_latency_us": "longest_latency", "alpha": "alpha"}
    changes = {name: given[key] for name, key in keys.items() if given[key] is not None}
    return replace(usual or Criteria(), **changes)


def print_verdicts(verdicts: Sequence[Verdict]) -> None:
    print_table(HEADINGS, map(table_row, ranked(verdicts)), words=3, last_is_text=True)


@click.command()
@click.argument("folder", metavar="[RUN_OR_SESSION]", required=False, type=FOLDER)
@click.option("--spikes", type=FILE, multiple=True, help="A table, or a sorted spike file.")
@click.option("--stimuli", type=FILE, help="A table, or Cheetah's event file.")
@click.option("--port", metavar="NAME", help="Of the event file, such as 'input 0.1'.")
@with_options(CRITERIA)
@click.option("--report", type=FILE, metavar="FILE.html", help="Write the report, and its figures.")
@click.option("--json", "as_json", is_flag=True, help="Print the verdicts as one JSON object.")
def verdict(
    folder: Path | None,
    spikes: Sequence[Path],
    stimuli: Path | None,
    report: Path | None,
    as_json: bool,
    **given: Any,
) -> None:
    """Judge each unit of a run, of a Cheetah session, or of two tables.

    The tables have the columns timestamp_us,unit and timestamp_us, with site if there are several.
    """
    if bool(folder) == bool(spikes or stimuli) or bool(spikes) != bool(stimuli):
        raise click.UsageError("Give a folder, or else both --spikes and --stimuli.")
    if report:
        if report.suffix.lower() not in (".html", ".htm"):
            raise click.UsageError("The name of the --report must end with .html.")
        import_extra("matplotlib", "plot")
    sites, delay_us = given["site"], given["stimulator_delay"]
    protocol = read_protocol(folder) if folder else None
    criteria = make_criteria(given, protocol.criteria if protocol else None)
    if folder and (folder / SUMMARY).exists():
        evidence = read_runs(folder, criteria, sites, delay_us)
    else:
        spikes, stimuli = session_files(folder) if folder else (spikes, stimuli)
        evidence = read_files(spikes, stimuli or "", sites, delay_us or 0, given["port"])
    verdicts = judge(evidence, criteria)
    if report:
        write_report(evidence, verdicts, criteria, report, protocol.strength if protocol else "")
    if as_json:
        click.echo(json.dumps(verdicts_to_json(verdicts, criteria)))
    else:
        print_verdicts(verdicts)


@click.command()
@click.argument("run", type=FOLDER)
@click.option("-o", "--out", type=FILE, metavar="FILE.nwb", help="[default: run.nwb in the folder]")
@click.option("--subject", "subject_id", metavar="NAME", help="The animal's name or number.")
@click.option("--species", metavar="LATIN", help="Such as 'Macaca mulatta'.")
@click.option("--sex", type=click.Choice(["M", "F", "U", "O"]))
@click.option("--age", metavar="ISO8601", help="Such as P90D or P7Y.")
@click.option("--experimenter", metavar="'LAST, FIRST'")
@click.option("--institution", metavar="NAME")
def export(
    run: Path,
    out: Path | None,
    experimenter: str | None,
    institution: str | None,
    **subject: str | None,
) -> None:
    """Write a run's spikes, stimuli and verdicts as NWB."""
    out, known = out or run / "run.nwb", {k: v for k, v in subject.items() if v is not None}
    export_nwb(run, out, Subject(**known), experimenter=experimenter, institution=institution)
    if len(known) < len(subject):
        warn("an archive will want --subject, --species, --sex and --age")
    click.echo(f"wrote {out}", err=True)
