"""Tables of timestamps, as programs and spreadsheets save them."""

import csv
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from decimal import Decimal
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from spikematch.config.text import read_text
from spikematch.errors import SpikematchError

TABLE_LIMIT_BYTES = 256 * 2**20
TITLE_LINES = 20
LATEST_US = 2**62
TIME = "timestamp_us"

_SPACES = re.compile("[ '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}]")
_NUMBER = re.compile(r"[+-]?([0-9]{1,30})(?:\.([0-9]{0,30}))?(?:[eE]([+-]?[0-9]{1,2}))?")
_GROUPED = {mark: re.compile(rf"[0-9]{{1,3}}(\{mark}[0-9]{{3}})+([.,][0-9]*)?") for mark in ",."}


def read_table(
    path: str | Path,
    label: str,
    unlabelled: str | None = None,
    *,
    better: str = TIME,
    where: tuple[str, str] | None = None,
) -> dict[str, NDArray[np.int64]]:
    """Timestamps by their `label` column, which may be absent if `unlabelled` is given.

    They come from the column `better` if there is one. `where` keeps rows by a column's value.
    """
    columns, rows = _rows(path)
    if label not in columns and unlabelled is None:
        raise SpikematchError(f"{path} needs the columns {TIME} and {label}; add the second")
    if where and where[0] in columns:
        rows = (each for each in rows if _cell(each[1], columns.index(where[0])) == where[1])
    time = columns.index(better if better in columns else TIME)
    place = columns.index(label) if label in columns else len(columns)
    numbered = [(number, _cell(row, time), _cell(row, place)) for number, row in rows]
    whole = _number_reader(text for _, text, _ in numbered)
    times: dict[str, list[int]] = defaultdict(list)
    for number, text, name in numbered:
        name = name if label in columns else unlabelled or ""
        try:
            if not name:
                raise ValueError(f"it needs a {TIME} and a {label}; fill it in")
            times[name].append(whole(text))
        except ValueError as error:
            raise SpikematchError(f"{path}, row {number}: {error}") from None
    return {name: np.array(values, np.int64) for name, values in times.items()}


def as_cell(text: str) -> str:
    """Users' text, in a form that a spreadsheet will not run."""
    return f"'{text}" if text[:1] in tuple("=+-@\t\r") else text


def _cell(row: Sequence[str], place: int) -> str:
    return row[place].strip() if place < len(row) else ""


def _rows(path: str | Path) -> tuple[list[str], Iterator[tuple[int, list[str]]]]:
    lines = read_text(path, TABLE_LIMIT_BYTES).split("\n")
    for above, line in enumerate(lines[:TITLE_LINES]):
        delimiter = max("\t;,|", key=line.count)
        columns = [name.strip(' "\xa0').lower().replace(" ", "_") for name in line.split(delimiter)]
        if TIME in columns:
            if len(columns) == 1:
                delimiter = "\t"  # so that a decimal comma does not part a lone column
            return columns, _split(path, lines[above + 1 :], delimiter, above + 1, len(columns))
    raise SpikematchError(f"{path} has no column {TIME}; name it so in the header row")


def _split(
    path: str | Path, lines: list[str], delimiter: str, above: int, width: int
) -> Iterator[tuple[int, list[str]]]:
    rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in rows:
            if "".join(row[width:]).strip():
                raise csv.Error("it has more cells than the header")
            if "".join(row).strip(" ,;\xa0"):
                yield above + rows.line_num, row
    except csv.Error as error:
        raise SpikematchError(f"{path}, row {above + rows.line_num}: {error}; mend it") from None


def _number_reader(texts: Iterable[str]) -> Callable[[str], int]:
    """A mark parts thousands if it does so twice in one number, or stands before the other mark."""
    marked = [text for text in texts if not text.isdigit()]
    grouping = next(
        (
            mark
            for text in marked
            for mark, form in _GROUPED.items()
            if form.fullmatch(text) and text.count(",") + text.count(".") > 1
        ),
        None,
    )
    unsure = grouping is None and all(re.fullmatch(r"[0-9]{1,3}[.,][0-9]{3}", t) for t in marked)

    def whole(text: str) -> int:
        if text.isascii() and text.isdigit() and len(text) < 19:
            return int(text)
        plain = _SPACES.sub("", text).replace(grouping or " ", "").replace(",", ".")
        found = _NUMBER.fullmatch(plain)
        if not found or not abs(Decimal(plain)) < LATEST_US:
            raise ValueError(f"{text[:40]!r} is not a {TIME}; give a number of microseconds")
        if unsure:
            raise ValueError(f"{text!r} may be thousands or a fraction; save it with no separator")
        # A spreadsheet shows a long number as 4.29E+09, and then saves what it shows.
        if found[3] and found[2] and int(found[3]) > len(found[2]) + 1 and "E" in plain:
            raise ValueError(f"{text!r} has lost digits; format {TIME} as a whole number")
        return round(Decimal(plain))

    return whole
