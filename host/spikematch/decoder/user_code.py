"""A user's own function or class, named in a settings file."""

import importlib
import runpy
from typing import Any

from spikematch.config.text import suggest
from spikematch.errors import SpikematchError
from spikematch.graph.paths import Paths


def load_named(text: str, paths: Paths) -> Any:
    """`FILE.py:NAME`, or `MODULE:NAME`."""
    if paths.confined:
        raise SpikematchError("a client's graph cannot name Python code; use an entry point")
    place, _, name = (part.strip() for part in text.rpartition(":"))
    if not place:
        raise SpikematchError(f"{text!r} names no code; write it like rules.py:my_rule")
    file = paths.find(place, "resources") if place.endswith(".py") else None
    try:
        found = runpy.run_path(str(file)) if file else vars(importlib.import_module(place))
    except (Exception, SystemExit) as error:
        raise SpikematchError(f"{place} cannot be loaded: {error!r}") from error
    if not callable(found.get(name)):
        names = (each for each, value in found.items() if callable(value))
        raise SpikematchError(f"{place} has no function or class {name!r}; {suggest(name, names)}")
    return found[name]
