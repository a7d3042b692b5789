"""Where spikematch keeps its state between commands."""

import os
from pathlib import Path


def home_path() -> Path:
    """`$SPIKEMATCH_HOME`, else the user's state folder."""
    if chosen := os.environ.get("SPIKEMATCH_HOME"):
        path = Path(chosen)
    else:
        path = Path(os.environ.get("XDG_STATE_HOME") or "~/.local/state") / "spikematch"
    return path.expanduser().resolve()


def home() -> Path:
    """The same, made if need be."""
    path = home_path()
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    return path


def active_units_path() -> Path:
    """The units that `upload` stored last, which `run` and `replay` use by default."""
    return home() / "active-units.yaml"


def no_lines_path() -> Path:
    """While this empty file exists, no active unit drives line 0 by default."""
    return home() / "active-units.no-lines"
