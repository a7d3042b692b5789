"""Whether an acquisition program can be reached, and its samples arrive."""

import time
import warnings
from contextlib import closing, suppress
from typing import Any

from spikematch import control
from spikematch.config.amplifiers import normalise_amplifier
from spikematch.config.quantities import format_duration
from spikematch.doctor.findings import Finding, ok, problem, warning
from spikematch.engine.events import Notice
from spikematch.engine.plan import empty_plan
from spikematch.engine.rules import GuardRules
from spikematch.engine.structs import SOURCE_ENDED
from spikematch.errors import SpikematchError, SpikematchWarning
from spikematch.home import home_path
from spikematch.platforms import LiveOptions, open_platform
from spikematch.sources.stream import longest_hold_us

MIN_SHARE = 0.8
"""Of the stated rate. The first and last blocks of a short look make up the rest."""
PATIENT = GuardRules(stream_timeout_us=3_600_000_000, host_timeout_us=3_600_000_000)


def check_amplifier(amplifier: str, seconds: float) -> Finding:
    name = normalise_amplifier(amplifier)
    try:
        stream, counts, trouble = _ask_run(name, seconds) or _read(name, seconds)
    except SpikematchError as error:
        cause, _, remedy = str(error).partition("; ")
        return problem(cause, f"# {remedy or 'check --amplifier'}")
    described = f" ({stream['description']})" if stream["description"] else ""
    found = (
        f"{name}{described} sends {stream['channels']} channels at {stream['rate_hz']:.0f} Hz, "
        f"and holds them for about {format_duration(stream['delay_us'])}: "
        f"{counts['packets']} samples, {counts['lost']} lost"
    )
    if trouble or counts["lost"]:
        return warning(found + "".join(f"; {each}" for each in trouble[:1]), "# check its network")
    due_s = seconds - longest_hold_us(stream) / 1e6
    if not counts["packets"] or counts["packets"] < MIN_SHARE * due_s * stream["rate_hz"]:
        return warning(
            f"{found}, which is too few for {seconds:g} s",
            "# check that it is acquiring, and that its machine and the network keep up",
        )
    return ok(found)


Heard = tuple[Any, dict[str, int], list[str]]


def _ask_run(name: str, seconds: float) -> Heard | None:
    """A program may take only one client, so a run that has it must not be disturbed."""
    if not (home_path() / "control").exists():  # asking would make it
        return None
    with suppress(control.NoEngineError):
        before = control.status()
        if (before.get("amplifier") or {}).get("name") == name:
            time.sleep(seconds)
            after = control.status()
            if (after["fault"] or "").startswith(SOURCE_ENDED):
                raise SpikematchError(after["fault"])
            counts = {key: max(after[key] - before[key], 0) for key in ("packets", "lost")}
            return after["amplifier"], counts, []
    return None


def _read(name: str, seconds: float) -> Heard:
    options = LiveOptions(("0.0.0.0", 0), scheduler="default", wait="block", amplifier=name)
    with closing(open_platform("spp", PATIENT)) as platform:
        platform.load(empty_plan(30_000), {})  # samples are counted at any rate
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SpikematchWarning)  # other checks tell of privileges
            platform.start(options)
        assert platform.amplifier
        platform.load(empty_plan(platform.amplifier["rate_hz"]), {})
        before = platform.status()
        time.sleep(seconds)
        after = platform.status()
        notices = [each for each in platform.poll() if isinstance(each, Notice)]
    for notice in notices:
        if notice.kind == "fault" and notice.detail.startswith(SOURCE_ENDED):
            raise SpikematchError(notice.detail)
    counts = {"packets": after.packets - before.packets, "lost": after.lost - before.lost}
    causes = [each.detail for each in notices if each.explains_gap]
    return platform.amplifier, counts, causes
