"""What a live run shows on standard error while it goes."""

import os
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import click

from spikematch.cli.summary import status_line
from spikematch.engine.events import Event, Notice
from spikematch.engine.structs import SOURCE_ENDED

TERMINAL_PERIOD_S = 0.25
PLAIN_PERIOD_S = 10.0
ERASE_LINE = "\r\x1b[K"
COLOURS = {"FAULT": "red", "ARMED": "yellow"}


class Monitor:
    """Changes of state, above a status line. Off a terminal, that is a plain line now and then."""

    def __init__(
        self,
        summary: Callable[[], dict[str, Any]],
        describe: Callable[[dict[str, Any]], str] = status_line,
    ) -> None:
        self.summary, self.describe = summary, describe
        self.terminal = sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        self.due = 0.0 if self.terminal else time.monotonic() + PLAIN_PERIOD_S

    def __enter__(self) -> "Monitor":
        self._show_warning = warnings.showwarning
        warnings.showwarning = self._warn
        return self

    def __exit__(self, *_: object) -> None:
        warnings.showwarning = self._show_warning
        self._write("")

    def observe(self, events: list[Event]) -> None:
        for event in events:
            if isinstance(event, Notice) and (text := _announcement(event)):
                self.say(text)
        if time.monotonic() >= self.due:
            self.due = time.monotonic() + (TERMINAL_PERIOD_S if self.terminal else PLAIN_PERIOD_S)
            line = self.describe(self.summary())
            self._write(_fitted(line) if self.terminal else f"{line}\n")

    def say(self, text: str) -> None:
        self._write(f"{text}\n")

    def _warn(self, message: Warning | str, *_: Any, **__: Any) -> None:
        self._write(f"warning: {message}\n")

    def _write(self, text: str) -> None:
        # A terminal that has gone away must not end an experiment.
        with suppress(OSError):
            click.echo(ERASE_LINE * self.terminal + text, err=True, nl=False)


def _announcement(notice: Notice) -> str | None:
    if notice.kind == "fault" and notice.detail.startswith(SOURCE_ENDED):
        return f"fault: {notice.detail}. Every line is low for the rest of this run."
    if notice.kind == "amplifier":
        return notice.detail
    if notice.explains_gap:
        return f"gap: {notice.detail}"
    if notice.kind == "fault":
        return f"fault: {notice.detail}. Every line is low until 'spikematch arm'."
    if notice.kind == "plan" and notice.timestamp_us:
        return "new units are in force"
    return notice.kind if notice.kind in ("armed", "disarmed") else None


def _fitted(line: str) -> str:
    """Cut to the terminal's width, since a line that wraps cannot be redrawn."""
    columns = 0
    with suppress(OSError):
        columns = os.get_terminal_size(sys.stderr.fileno()).columns
    state, space, rest = line[: (columns or 80) - 1].partition(" ")
    colour = None if os.environ.get("NO_COLOR") else COLOURS.get(state)
    return click.style(state, fg=colour, bold=True) + space + rest
