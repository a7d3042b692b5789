"""Option types that commands share, and the settings file."""

from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, TypeVar

import click

from spikematch.config.quantities import parse_address, parse_duration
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


def settings_option(command: Command, *, ignored: Collection[str] = ()) -> Command:
    """Add `--settings FILE.yaml`, which may hold any option under its long name.

    `ignored` keys are let through, so that one file can serve two commands.
    """

    def load(ctx: click.Context, _: click.Parameter, path: Path | None) -> None:
        if path is not None:
            load_settings(ctx, path, ignored)

    return click.option(
        "--settings",
        type=click.Path(dir_okay=False, path_type=Path),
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
    defaults = {}
    for key, value in settings.items():
        if key in options:
            try:
                defaults[str(options[key].name)] = _default(ctx, options[key], value, path.parent)
            except click.BadParameter as error:
                raise SpikematchError(f"{path}: {key}: {error.message}") from None
    return defaults


def _default(ctx: click.Context, option: click.Option, value: Any, folder: Path) -> Any:
    """A file's value, as the text that the command line would have carried."""
    items = value if isinstance(value, list) else [value]
    if isinstance(value, dict):
        items = [f"{key}={_joined(item)}" for key, item in value.items()]
    # An empty `unit:` must not quietly mean that every unit triggers.
    if not items or not all(isinstance(item, str) and item.strip() for item in items):
        raise click.BadParameter("give it a plain value, or leave the key out.")
    if not option.multiple and not isinstance(value, str):
        raise click.BadParameter("give it a single value.")
    if isinstance(option.type, click.Path):
        items = [str(folder / Path(item).expanduser()) for item in items]
    else:
        items = [item.strip() for item in items]
        for item in items:
            option.type.convert(item, option, ctx)
    return items if option.multiple else items[0]


def _joined(value: Any) -> str:
    return ",".join(map(str, value)) if isinstance(value, list) else str(value or "")
