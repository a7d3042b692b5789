"""`templates` and `upload`: make units from the lab's files."""

from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from spikematch import control
from spikematch.cli.control import run_option
from spikematch.cli.options import Command, Parsed, settings_option
from spikematch.cli.progress import byte_progress
from spikematch.cli.signal_options import SOURCE, binary_options
from spikematch.cli.unit_table import show_units
from spikematch.control.client import request
from spikematch.errors import SpikematchError
from spikematch.learning import LearnOptions
from spikematch.learning.learn import learn_from
from spikematch.learning.options import METHODS
from spikematch.learning.sources import gather
from spikematch.units import UnitSet, load_units, save_units
from spikematch.units.plot import check_picture_path
from spikematch.units.unit import ENVELOPE_FILTERS

FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
NEW_FILE = click.Path(dir_okay=False, path_type=Path)
ONLY_FOR = {
    "early": ("lookahead", "certainty", "precision"),
    "envelope": ("filter", "threshold", "band"),
}
DEFAULTS = LearnOptions()


def parse_channels(text: str) -> tuple[int, ...]:
    try:
        return tuple(map(int, text.replace(",", " ").split()))
    except ValueError:
        raise SpikematchError(f"{text!r} is not a list of channels such as 8,3,25,28") from None


def learning_options(command: Command) -> Command:
    def option(*names: str, **settings: Any) -> Any:
        return click.option(*names, show_default="default" in settings, **settings)

    options = [
        click.argument("files", nargs=-1, required=True, type=SOURCE),
        option("--raw", type=SOURCE, help="Cut the spikes again from this recording."),
        option("--labels", type=FILE, multiple=True, help="Cells from this .clu or MClust file."),
        option("--method", type=click.Choice(METHODS), default=DEFAULTS.method),
        option("--cell", "cells", type=int, multiple=True, help="Make a unit of this cell only."),
        option(
            "--lookahead",
            default=DEFAULTS.lookahead,
            help="Early: the most samples to wait after the peak.",
        ),
        option(
            "--certainty",
            default=DEFAULTS.certainty,
            help="Early: the log odds that allow a match without waiting.",
        ),
        option("--precision", type=float, help="Early: the share of matches that must be right."),
        option("--resort", is_flag=True, help="Ignore the files' labels, and sort afresh."),
        option(
            "--filter",
            type=click.Choice(ENVELOPE_FILTERS),
            help="Envelope: the filter in front. By default, as in the spike file.",
        ),
        option("--threshold", default=DEFAULTS.threshold, help="Envelope: bounds to meet, of 64."),
        option("--band", default=DEFAULTS.band, help="Envelope: half-width, in deviations."),
        option(
            "--channels",
            type=Parsed("channels", parse_channels),
            multiple=True,
            help="Match on these channels, one for each wire. Repeat it for several places, "
            "or for each electrode of a recording.",
        ),
        option(
            "--wires", type=int, help="A recording has electrodes of 1, 2 or 4 channels in a row."
        ),
        option("--rate", "rate_hz", type=float, help="The stream's rate in Hz, if not the file's."),
        binary_options,
        option("--plot", type=NEW_FILE, help="Draw the units to this PNG, SVG or PDF file."),
        option("--json", "as_json", is_flag=True, help="Print the table as JSON."),
        settings_option,
    ]
    for decorate in reversed(options):
        command = decorate(command)
    return command


@click.command()
@click.option("-o", "--output", type=NEW_FILE, required=True, help="The units file to write.")
@learning_options
def templates(
    files: tuple[Path, ...], output: Path, plot: Path | None, as_json: bool, **options: Any
) -> None:
    """Make units, and write them to a YAML file.

    FILES are spike files and their labels, a recording, a Cheetah session's folder, a Phy or
    SpikeInterface folder, a Cheetah .cfg file or an HPP table.
    """
    if output.exists() and output.stat().st_size and not _is_units_file(output):
        raise SpikematchError(f"{output} exists and is no units file; give -o a new .yaml name")
    units = make_units(files, plot, options)
    save_units(units, output)
    show_units(units, plot, as_json)
    click.echo(f"wrote {len(units.names)} units to {output}", err=True)


@click.command()
@learning_options
@click.option("--platform", default="spp", help="Where no engine runs, load this one to try them.")
@click.option(
    "--device", metavar="NAME", help="For hpp: an overlay's .bit file, sim, or serial:PORT."
)
@run_option
def upload(
    files: tuple[Path, ...],
    plot: Path | None,
    as_json: bool,
    platform: str,
    device: str | None,
    run: str | None,
    **options: Any,
) -> None:
    """Make units the active set, in a running engine too.

    FILES are a units file, or whatever 'templates' takes.
    """
    if run:
        request("status", run=run)  # a wrong folder is refused before the learning
    units = make_units(files, plot, options)
    running = control.activate(units, platform.lower(), device, run=run)
    show_units(units, plot, as_json)
    where = "in the running engine" if running else "for the next run"
    click.echo(f"{len(units.names)} units are active {where}", err=True)


def make_units(files: tuple[Path, ...], plot: Path | None, options: dict[str, Any]) -> UnitSet:
    if plot:
        check_picture_path(plot)
    context = click.get_current_context()
    given = {
        str(option.name): option.opts[0]
        for option in context.command.params
        if option.name in options
        and context.get_parameter_source(str(option.name)) != ParameterSource.DEFAULT
    }
    sets = [load_units(path) for path in files if _is_units_file(path)]
    paths = [path for path in files if not _is_units_file(path)]
    if given and not paths:
        raise SpikematchError(
            f"{next(iter(given.values()))} has no effect on a units file; "
            "give the spike files, or edit the file"
        )
    if paths:
        chosen = LearnOptions(**options)
        sources = gather(paths, chosen)
        _refuse_idle_options(given, chosen.method, sources.bounds)
        with byte_progress(
            "reading", sources.signal.size_bytes if sources.signal else 0
        ) as progress:
            sets.append(learn_from(sources, chosen, progress))
    if len({each.rate_hz for each in sets}) > 1:
        raise SpikematchError("these files are for different sampling rates; leave some out")
    return UnitSet(sets[0].rate_hz, tuple(site for each in sets for site in each.sites))


def _refuse_idle_options(given: dict[str, str], method: str, bounds: list[Path]) -> None:
    if bounds:
        idle = [*ONLY_FOR["early"], "band", "resort", "labels", "wires"]
        if stray := [given[n] for n in [*idle, *["method"] * (method == "early")] if n in given]:
            raise SpikematchError(f"{stray[0]} has no effect on {bounds[0]}; leave it out")
        return
    for other, names in ONLY_FOR.items():
        if other != method and (stray := [given[n] for n in names if n in given]):
            raise SpikematchError(f"{stray[0]} needs --method {other}")


def _is_units_file(path: Path) -> bool:
    if path.is_dir():
        return False
    if path.suffix.lower() in (".yaml", ".yml"):
        return True
    with path.open("rb") as file:
        return b"spikematch units" in file.read(512).replace(b"\0", b"")
