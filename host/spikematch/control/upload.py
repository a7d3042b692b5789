"""Make units the active set, and swap them into a running engine."""

import fcntl
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from spikematch.control.client import NoEngineError, choose_aloud, send
from spikematch.control.registry import Entry
from spikematch.errors import SpikematchError, warn
from spikematch.home import active_units_path, home, no_lines_path

if TYPE_CHECKING:
    from spikematch.units import UnitSet

# Long enough for an engine that is still compiling its first plan.
TIMEOUT_S = 60.0


def activate(
    units: "UnitSet",
    platform: str = "spp",
    device: str | None = None,
    *,
    lines: Mapping[str, Sequence[int]] | None = None,
    if_disarmed: bool = False,
    run: str | Path | None = None,
    start_without_lines: bool = False,
) -> bool:
    """Store the active set, and put it in force where an engine runs. Returns whether one ran.

    If the engine refuses the units, this raises, and the old set stays in force and active. Where
    none runs, the named platform is loaded instead, to see that it takes them. With `lines`, only
    those units trigger in a running engine, from the same packet on. With `if_disarmed`, an armed
    engine refuses. `run` chooses among several runs, by its folder.

    An engine disarms first if a name that was given a line gets another waveform. With
    `start_without_lines`, a later run of the active set triggers only on the units that it names.
    """
    # Imported here, so that `disarm` does not wait for NumPy to load.
    from spikematch.engine import compile_plan
    from spikematch.engine.rules import GuardRules
    from spikematch.platforms import open_platform
    from spikematch.units import save_units
    from spikematch.units.fitness import find_doubts

    # Compiling in this process leaves the engine's heartbeat, memory and cores alone.
    compiled = compile_plan(units)
    plan = asdict(compiled)
    image = plan.pop("image")
    plan["not_fit"] = find_doubts(units)
    if if_disarmed:
        plan["if_disarmed"] = True
    if lines is not None:
        plan["lines"] = {name: list(own) for name, own in lines.items()}
    draft = home() / "upload.yaml"
    with (home() / "upload.lock").open("w") as lock:
        # One at a time, or the engine could end with one set and the home with another.
        fcntl.flock(lock, fcntl.LOCK_EX)
        try:
            save_units(units, draft)
            try:
                entry = choose_aloud(run, "upload")
                plan["comparison"] = _compare_with_run(entry, units)
                reply = send(entry, "load", plan, [image, draft.read_bytes()], timeout_s=TIMEOUT_S)
            except NoEngineError:
                reply = None
                with closing(open_platform(platform, GuardRules(), device)) as idle:
                    idle.load(compiled, {})
            # In this order, so that a kill between the steps gives no unit a line.
            if start_without_lines:
                no_lines_path().touch()
            draft.replace(active_units_path())
            if not start_without_lines:
                no_lines_path().unlink(missing_ok=True)
        finally:
            draft.unlink(missing_ok=True)
    for message in reply["warnings"] if reply else ():
        warn(message)
    return reply is not None


def _compare_with_run(entry: Entry, units: "UnitSet") -> dict[str, Any] | None:
    """With its units as tracking has left them. Reading them could stall the engine's heartbeat."""
    from spikematch.tracking.update import apply_logged
    from spikematch.units import load_units
    from spikematch.units.identity import changed_units

    status = send(entry, "status", timeout_s=TIMEOUT_S)
    folder, uploads = status["folder"], status["uploads"]
    # With no comparison, the engine takes every name to have changed.
    with suppress(SpikematchError, OSError, LookupError):
        old, tracking = load_units(Path(folder, uploads[-1]["file"])), status["tracking"]
        if tracking and tracking["updates"]:
            old = apply_logged(old, Path(folder), tracking["before_upload"], tracking["updates"])
        return {"with": [folder, len(uploads)], "changed": changed_units(old, units)}
    return None
