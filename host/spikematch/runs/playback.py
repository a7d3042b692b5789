"""Replay a raw recording through the engine that matches live."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import asdict
from pathlib import Path
from typing import Any

from spikematch.engine.events import Event
from spikematch.errors import warn
from spikematch.neuralynx import RawFile
from spikematch.platforms import open_platform
from spikematch.runs.journal import Journal, Units, check_stream
from spikematch.runs.settings import Settings


def replay(
    recording: str | Path,
    units: Units = None,
    settings: Settings | None = None,
    out: str | Path | None = None,
    *,
    observe: Callable[[list[Event]], None] | None = None,
    progress: Callable[[int], None] | None = None,
) -> dict[str, Any]:
    """Write the run folder that an armed run would have left, and return its summary.

    No output is opened. `observe` is shown the events as they come, and `progress` the bytes read.
    """
    settings = settings or Settings()
    raw = RawFile(Path(recording))
    with closing(open_platform(settings.platform, settings.rules, settings.device)) as platform:
        journal = Journal(out, settings, live=False)
        with ExitStack() as failed_start:
            failed_start.callback(journal.folder.discard)
            plan = journal.prepare(platform, units)
            check_stream(plan, str(recording), raw.channels, raw.rate_hz)
            platform.arm()
            journal.facts["recording"] = str(Path(recording).absolute())
            journal.begin(platform.status())
            failed_start.pop_all()

        with closing(journal.folder):
            ended = "error"
            try:
                for packets in raw.blocks(progress):
                    events = platform.feed(packets)
                    journal.record(events)
                    if observe:
                        observe(events)
                    if journal.summary_is_due:
                        journal.write_summary(platform.status())
                ended = "recording"
            except KeyboardInterrupt:
                ended = "stopped"
                raise
            except OSError as error:
                error.filename = error.filename or str(journal.folder.path)
                raise
            finally:
                journal.facts["damage"] = asdict(raw.damage)
                journal.end(ended)
                journal.write_summary(platform.status())
        if platform.status().fault:
            warn(
                "the guard latched a fault, as it would have live, so pulses.csv ends there; "
                "to replay through a pause, lengthen --stream-timeout"
            )
        return journal.summary(platform.status())
