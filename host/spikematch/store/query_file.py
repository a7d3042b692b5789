"""Queries, as people type them."""

from pathlib import Path
from typing import Any

import numpy as np

from spikematch.engine.rules import LINES
from spikematch.errors import SpikematchError
from spikematch.graph.mistakes import as_list, as_map, blaming
from spikematch.graph.options import Option, anything, choice, group, number, several, text, whole
from spikematch.quantities import parse_duration
from spikematch.recordings.arrays import read_array
from spikematch.store.queries import KINDS, MOST_BINS, MOST_QUERIES, Query
from spikematch.text import parse_placed, read_text

VERSION, LARGEST_FILE_BYTES = 1, 16 << 20


def _duration(typed: Any) -> int:
    return parse_duration(text(typed))


_NAMES = several(lambda typed: str(text(typed)), 0, 1 << 20)
_QUERY = group(
    Option("kind", choice(*KINDS)),
    Option("pattern", anything, None),
    Option("like", _duration, None),
    Option("bins", whole(1, MOST_BINS), 1),
    Option("neurons", _NAMES, None),
    Option("threshold", number(), None),
    Option("lockout", _duration, 0),
    Option("line", whole(0, LINES - 1), 0),
)
_FILE = group(Option("version", whole(1, VERSION), VERSION), Option("queries", anything))


def load_queries(path: str | Path) -> list[Query]:
    document = parse_placed(read_text(path, LARGEST_FILE_BYTES), str(path))
    if not isinstance(document, dict):
        raise SpikematchError(f"{path} holds no 'queries'")
    with blaming(document):
        typed = as_map(_FILE(document)["queries"], "queries")
        if not 0 < len(typed) <= MOST_QUERIES:
            raise SpikematchError(f"give 1 to {MOST_QUERIES} queries")
    queries = []
    for name, entry in typed.items():
        with blaming(name, name):
            given = _QUERY(entry)
            given["pattern"] = _pattern(given["pattern"], Path(path).parent)
            like_us, lockout_us = given.pop("like"), given.pop("lockout")
            queries.append(Query(str(name), like_us=like_us, lockout_us=lockout_us, **given))
    return queries


def _pattern(typed: Any, folder: Path) -> Any:
    if isinstance(typed, str) and typed.endswith(".npy"):
        return np.array(read_array(folder / typed))
    if typed is None or not any(isinstance(each, list) for each in as_list(typed)):
        return typed and [_NAMES(typed)]
    return [_NAMES(each) for each in typed]
