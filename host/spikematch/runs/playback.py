"""Replay a raw recording through the engine that matches live."""

import filecmp
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from spikematch.engine import compile_plan
from spikematch.engine.events import Event, Match, Notice
from spikematch.engine.plan import ARITHMETIC
from spikematch.errors import warn
from spikematch.neuralynx import RawFile, packet_timestamps
from spikematch.neuralynx.packets import RawPackets
from spikematch.platforms import Platform, open_platform
from spikematch.runs import folder
from spikematch.runs.following import start_tracker
from spikematch.runs.history import RESTART_US, Cue, History
from spikematch.runs.run_log import RunLog, Units, check_stream
from spikematch.runs.settings import Settings
from spikematch.runs.taps import Subscriber
from spikematch.tracking.update import Update

Observer = Callable[[list[Event]], None]
Progress = Callable[[int], None]


def replay(
    recording: str | Path,
    units: Units = None,
    settings: Settings | None = None,
    out: str | Path | None = None,
    *,
    observe: Observer | None = None,
    subscriber: Subscriber | None = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Write the run folder that an armed run would have left, and return its summary.

    No output is opened. `observe` is shown the events as they come, `subscriber` the packets that
    led to them, and `progress` the bytes read.
    """
    playback = Playback(settings or Settings(), None, observe, subscriber)
    return playback.play(Path(recording), units, out, progress)


def repeat(
    run_folder: str | Path,
    out: str | Path | None = None,
    *,
    recording: str | Path | None = None,
    observe: Observer | None = None,
    subscriber: Subscriber | None = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Replay with a run's settings, and its uploads, tracking and blanking where they fell.

    The recording is by default the run's own. The rest is as for `replay`.
    """
    history = History(run_folder)
    playback = Playback(history.settings(), history, observe, subscriber)
    recording = Path(recording or history.recording())
    return playback.play(recording, history.path / folder.UNITS, out, progress)


class Playback:
    def __init__(
        self,
        settings: Settings,
        history: History | None,
        observe: Observer | None,
        subscriber: Subscriber | None,
    ) -> None:
        self.settings, self.history = settings, history
        self.observe, self.subscriber = observe, subscriber
        self.arithmetic = history.arithmetic() if history else ARITHMETIC

    def play(
        self, recording: Path, units: Units, out: str | Path | None, progress: Progress | None
    ) -> dict[str, Any]:
        raw = RawFile(recording)
        with closing(self._open_platform()) as platform:
            self.platform = platform
            run_log = self.run_log = RunLog(
                out, self.settings, live=False, arithmetic=self.arithmetic
            )
            with ExitStack() as failed_start:
                failed_start.callback(run_log.folder.discard)
                first_units, plan = run_log.prepare(platform, units)
                check_stream(plan, str(recording), raw.channels, raw.rate_hz)
                tracks = self.settings.track and not self.history
                self.tracker = start_tracker(first_units, self.settings.rules) if tracks else None
                platform.arm()
                run_log.facts["recording"] = str(recording.absolute())
                run_log.begin(platform.status())
                failed_start.pop_all()
            with closing(run_log.folder):
                self._play_to_the_end(raw, progress)
            if platform.status().fault:
                warn(
                    "the guard latched a fault, as it would have live, so pulses.csv ends there; "
                    "to replay through a pause, lengthen --stream-timeout"
                )
            return run_log.summary(platform.status())

    def _open_platform(self) -> Platform:
        rules = self.settings.rules
        if self.history:
            # The run's real pulses depended on arming and the host's clock, so the log has the say.
            rules = replace(rules, blanking=replace(rules.blanking, after_pulse_us=0))
        return open_platform(self.settings.platform, rules, self.settings.device)

    def _play_to_the_end(self, raw: RawFile, progress: Progress | None) -> None:
        run_log, ended = self.run_log, "error"
        try:
            cues = self.history.cues() if self.history else iter(())
            for part in interleave(raw.blocks(progress), cues):
                if isinstance(part, Cue):
                    self._obey(part)
                else:
                    self._feed(part)
                if run_log.summary_is_due:
                    run_log.write_summary(self.platform.status())
            ended = "recording"
            if self.history:
                self._compare(self.history)
        except KeyboardInterrupt:
            ended = "stopped"
            raise
        except OSError as error:
            error.filename = error.filename or str(run_log.folder.path)
            raise
        finally:
            run_log.facts["damage"] = asdict(raw.damage)
            run_log.end(ended)
            run_log.write_summary(self.platform.status())

    def _feed(self, packets: RawPackets) -> None:
        events = self.platform.feed(packets)
        self._log(events)
        packets.flags.writeable = False
        if self.subscriber:
            self.subscriber(packets)
        if self.tracker:
            self.tracker.observe(events)
            for result in self.tracker.take(packets):
                if isinstance(result, Notice):
                    warn(result.detail)
                    self._log([result])
                else:
                    self._log(self.run_log.track(self.platform, result.plan, result.update))

    def _obey(self, cue: Cue) -> None:
        if cue.swap is None:
            self.platform.blank(self.settings.rules.blanking.after_pulse_us)
            return
        plan, cause = compile_plan(cue.swap.units, self.arithmetic), cue.swap.cause
        if isinstance(cause, Update):
            self._log(self.run_log.track(self.platform, plan, cause))
        else:
            self._log(self.run_log.upload(self.platform, plan, cause.read_bytes()))

    def _log(self, events: list[Event]) -> None:
        self.run_log.record(events)
        if self.observe:
            self.observe(events)

    def _compare(self, history: History) -> None:
        theirs, ours = (
            path / folder.TABLES[Match] for path in (history.path, self.run_log.folder.path)
        )
        same = theirs.is_file() and filecmp.cmp(theirs, ours, shallow=False)
        self.run_log.facts["repeats"] = {"folder": str(history.path.absolute()), "same": same}
        if not same:
            warn(
                f"the matches are not those of {theirs}; the recording does not hold just the "
                "packets of that run, or its log is incomplete"
            )


def interleave(blocks: Iterable[RawPackets], cues: Iterator[Cue]) -> Iterator[RawPackets | Cue]:
    """Cut the blocks where the cues fall. Cues past the last packet come at the end."""
    cue = next(cues, None)
    restarts, last_us = 0, None
    for packets in blocks:
        if cue:
            times_us = packet_timestamps(packets)
            steps_us = np.diff(times_us, prepend=times_us[0] if last_us is None else last_us)
            clocks = restarts + np.cumsum(steps_us < -RESTART_US)
            restarts, last_us = int(clocks[-1]), times_us[-1]
        while cue:
            due = (clocks > cue.at[0]) | ((clocks == cue.at[0]) & (times_us >= cue.at[1]))
            if not due.any():
                break
            if first := int(due.argmax()):
                yield packets[:first]
            yield cue
            packets, times_us, clocks = packets[first:], times_us[first:], clocks[first:]
            cue = next(cues, None)
        yield packets
    if cue:
        yield cue
        yield from cues
