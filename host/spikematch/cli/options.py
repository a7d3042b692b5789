"""Flags from declared settings, those that commands share, and the settings file."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import reduce
from pathlib import Path
from typing import Any, TypeVar

import click
from click.core import ParameterSource

from spikematch.config import kinds
from spikematch.config.quantities import parse_address, parse_duration
from spikematch.config.settings import EMPTY, Setting, as_items
from spikematch.config.text import SETTINGS_VERSION, load_yaml, refuse_unknown_keys
from spikematch.errors import SpikematchError

SETTINGS_LIMIT_BYTES = 1 << 20

Command = TypeVar("Command", bound=Callable[..., Any])


class Parsed(click.ParamType):  # type: ignore[type-arg, unused-ignore]
    """An option's type, from a function that reads text or raises SpikematchError."""

    def __init__(self, name: str, parse: Callable[[str], Any]) -> None:
        self.name = name
        self.parse = parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self.parse(value) if isinstance(value, str) else value
        except SpikematchError as error:
            self.fail(f"{error}.", param, ctx)


DURATION = Parsed("duration", parse_duration)
ADDRESS = Parsed("host:port", parse_address)
COUNT, PORT = Parsed("n", kinds.parse_count), click.IntRange(0, 65535)
FILE = click.Path(dir_okay=False, path_type=Path)
FOLDER = click.Path(file_okay=False, path_type=Path)
OLD_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
OLD_FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)
SOURCE = click.Path(exists=True, path_type=Path)
JSON = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")


def flags(table: Iterable[Setting], *, defaults: bool = True) -> list[Callable[[Any], Any]]:
    """Without `defaults`, one that is not given is None."""
    return [_flag(each, defaults) for each in table]


def _flag(each: Setting, with_default: bool) -> Callable[[Any], Any]:
    kind = each.kind
    if kind.negation:
        both = f"--{each.key}/--{kind.negation}-{each.key}"
        return click.option(both, default=each.default if with_default else None, help=each.help)
    shown = None if kind.join else each.write(each.default)
    details: dict[str, Any] = {"default": each.default} if with_default and not kind.join else {}
    return click.option(
        *(f"--{key}" for key in each.spellings),
        each.name,
        type={"FILE": FILE, "PATH": SOURCE}.get(kind.form, Parsed(kind.form, each.parse)),
        metavar=kind.form,
        multiple=bool(kind.join),
        help=each.help + f"  [default: {shown}]" * (shown not in EMPTY),
        **details,
    )


def pair(form: str, right: Callable[[str], Any] = str.strip) -> dict[str, Any]:
    """The details of an option like `--meta NAME=VALUE`, which may be repeated."""
    name, _, value = form.partition("=")
    kind = kinds.pairs(kinds.Kind(name), kinds.Kind(value, right))
    return {"type": Parsed(form, kind.parse), "multiple": True}


def with_options(options: Sequence[Callable[[Any], Any]]) -> Callable[[Command], Command]:
    return lambda command: reduce(lambda so_far, each: each(so_far), reversed(options), command)


def demo_option(defaults: Mapping[str, Any], explanation: str) -> Callable[[Any], Any]:
    """`--demo`, which changes the defaults of these keys."""

    def take(ctx: click.Context, _: click.Parameter, demo: bool) -> bool:
        if demo:
            options = options_by_key(ctx.command)
            own = {str(options[key].name): value for key, value in defaults.items()}
            ctx.default_map = {**own, **(ctx.default_map or {})}
        return demo

    return click.option("--demo", is_flag=True, is_eager=True, callback=take, help=explanation)


def given_flags(names: Collection[str], *, typed: bool = False) -> dict[str, str]:
    """The flag of each of these arguments that was given; if `typed`, on the command line."""
    ctx = click.get_current_context()
    sources = [ParameterSource.COMMANDLINE, *[ParameterSource.DEFAULT_MAP] * (not typed)]
    return {
        each.name: each.opts[0]
        for each in ctx.command.params
        if each.name and each.name in names and ctx.get_parameter_source(each.name) in sources
    }


def refuse(names: Collection[str], other: str, *, typed: bool = False) -> None:
    for flag in given_flags(names, typed=typed).values():
        raise click.UsageError(f"{flag} does not go with {other}.")


def settings_option(command: Command, *, ignored: Collection[str] = ()) -> Command:
    """Add `--settings FILE.yaml`, which may hold any option under its long name.

    `ignored` keys are let through, so that one file can serve two commands.
    """

    def load(ctx: click.Context, _: click.Parameter, path: Path | None) -> None:
        if path is not None:
            load_settings(ctx, path, ignored)

    return click.option(
        "--settings",
        type=FILE,
        metavar="FILE.yaml",
        is_eager=True,
        expose_value=False,
        callback=load,
        help="Take options from this file, under their long names. The command line wins.",
    )(command)


def load_settings(ctx: click.Context, path: Path, ignored: Collection[str] = ()) -> None:
    ctx.default_map = {**(ctx.default_map or {}), **_read_settings(ctx, path, ignored)}


def options_by_key(command: click.Command) -> dict[str, click.Option]:
    """A command's options, under the names that a settings file uses."""
    return {
        spelling[2:]: option
        for option in command.params
        if isinstance(option, click.Option) and option.expose_value
        for spelling in option.opts
        if spelling.startswith("--")
    }


def _read_settings(ctx: click.Context, path: Path, ignored: Collection[str]) -> dict[str, Any]:
    document = load_yaml(path, SETTINGS_LIMIT_BYTES, as_text=True)
    if not isinstance(document, dict):
        raise SpikematchError(f"{path} holds no settings; write one 'option: value' on each line")
    settings: dict[str, Any] = {}
    for spelling, value in document.items():
        key = str(spelling).strip().lower().replace("_", "-")
        if key in settings:
            raise SpikematchError(f"{path}: {key!r} is given twice; keep one")
        settings[key] = value
    if (version := settings.pop("version", None)) not in (None, str(SETTINGS_VERSION)):
        raise SpikematchError(
            f"{path} has version {version}, and this spikematch reads {SETTINGS_VERSION}; upgrade"
        )
    options = options_by_key(ctx.command)
    refuse_unknown_keys(settings, [*options, *ignored], str(path))
    defaults: dict[str, Any] = {}
    for key, value in settings.items():
        if option := options.get(key):
            try:
                if option.name in defaults:
                    raise SpikematchError(f"{' and '.join(option.opts)} are one setting; keep one")
                defaults[str(option.name)] = _default(ctx, option, value, path.parent)
            except (click.BadParameter, SpikematchError) as error:
                raise SpikematchError(f"{path}: {key}: {error}") from None
    return defaults


def _default(ctx: click.Context, option: click.Option, value: Any, folder: Path) -> Any:
    items = as_items(value, option.multiple)
    if isinstance(option.type, click.Path):
        items = [str(folder / Path(item).expanduser()) for item in items]
    else:
        items = [item.strip() for item in items]
        for item in items:
            option.type.convert(item, option, ctx)
    return items if option.multiple else items[0]
