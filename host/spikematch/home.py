"""Where spikematch keeps its state between commands."""

import os
from pathlib import Path


def home() -> Path:
    """`$SPIKEMATCH_HOME`, else the user's state folder. It is made if need be."""
    if chosen := os.environ.get("SPIKEMATCH_HOME"):
        path = Path(chosen)
    else:
        path = Path(os.environ.get("XDG_STATE_HOME") or "~/.local/state") / "spikematch"
    path = path.expanduser().resolve()
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    return path


def active_units_path() -> Path:
    """The units that `upload` stored last, which `run` and `replay` use by default."""
    return home() / "active-units.yaml"
