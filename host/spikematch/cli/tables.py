"""Tables for the terminal."""

import shutil
import sys
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text


def print_table(
    headings: Sequence[str],
    rows: Iterable[Sequence[str]],
    words: int = 1,
    last_is_text: bool = False,
) -> None:
    """The first `words` columns are set left, and the rest, being numbers, right."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, heading in enumerate(headings):
        is_text = index < words or (last_is_text and index == len(headings) - 1)
        table.add_column(heading, justify="left" if is_text else "right", overflow="fold")
    for row in rows:
        table.add_row(*map(Text, row))
    Console(width=shutil.get_terminal_size().columns if sys.stdout.isatty() else 200).print(table)


def figure(value: float | None, spec: str) -> str:
    return "-" if value is None else format(value, spec)
