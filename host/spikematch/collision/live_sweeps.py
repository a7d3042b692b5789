"""The sweeps of a live screen: cut them from the stream, save them, and have them analysed."""

from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from spikematch.collision.criteria import Criteria
from spikematch.collision.evidence import NEVER, Trace
from spikematch.collision.evoked.analysis import Analysis
from spikematch.collision.evoked.background import BackgroundAnalysis
from spikematch.collision.pulse_timer import PulseTimer
from spikematch.collision.recorded_sweeps import trace_sweeps, units_by_time
from spikematch.collision.sweeps import BEFORE_US, Sweep, SweepCutter, Timeline
from spikematch.collision.trial_log import TrialLog
from spikematch.errors import warn
from spikematch.neuralynx import packet_counts, packet_timestamps
from spikematch.neuralynx.header import HEADER_BYTES
from spikematch.neuralynx.packets import RawPackets
from spikematch.runs.recorder import Recorder
from spikematch.units import UnitSet

MAX_TRACES = 200


class LiveSweeps:
    """A subscriber to the run's packets. No method waits for the analysis or the disk."""

    def __init__(self, units: UnitSet, criteria: Criteria, trial_log: TrialLog) -> None:
        self._trial_log, self._rate_hz = trial_log, units.rate_hz
        self._analysis = Analysis(units, trial_log.units, criteria.longest_latency_us)
        self._cutter = SweepCutter(criteria.longest_latency_us)
        self._timer: PulseTimer | None = None
        self._known = set(trial_log.moments())
        self._unanalysed: set[tuple[str, int]] = set()
        self._saved_us = self._words = 0
        self._traces: dict[tuple[str, int], tuple[Trace, int]] = {}
        """Each with how much the analysis had learned when it was made."""
        self._tracing = False

    def open(self, path: Path) -> None:
        self._recorder = Recorder(path, self._rate_hz)
        self._background = BackgroundAnalysis(self._analysis)

    def close(self) -> None:
        try:
            self._background.close()
            self._tracing = False  # its job may have been dropped
            self.step(last=True)
        finally:
            self._recorder.close()
            self._recorder.join()

    @property
    def error(self) -> str | None:
        """Why sweeps are no longer saved."""
        error: str | None = self._recorder.report()["error"]
        return error

    def __call__(self, packets: RawPackets) -> None:
        self._cutter(packets)
        if self._timer:
            self._timer(packets)

    @property
    def backlog(self) -> int:
        """Stimuli whose sweeps are yet to be analysed."""
        uncut = sum(stimulated for _, stimulated in self._cutter.waiting)
        return len(self._unanalysed) + uncut + (self._timer.backlog if self._timer else 0)

    def settle(self) -> bool:
        return not self.backlog and self._background.settle()

    def step(self, *, last: bool = False) -> None:
        trial_log = self._trial_log
        if trial_log.max_lag_us:
            self._timer = self._timer or PulseTimer(trial_log, self._rate_hz)
            self._timer.step(last=last)
        new = {at: on for at, on in trial_log.moments().items() if at not in self._known}
        self._known.update(new)
        self._cutter.want((at - trial_log.shift_us, on) for at, on in new.items())
        for sweep in self._cutter.take(last=last):
            self._save(sweep.packets)
            if (
                sweep.stimulated
                and packet_counts(sweep.packets).shape[1] >= self._analysis.channels
            ):
                timeline = self._timeline()
                for site in timeline.sites_at(sweep.at_us):
                    self._unanalysed.add((site, sweep.at_us))
                    self._background.add(site, sweep, timeline.around(sweep.at_us))
        trial_log.add_blocks(blocks := self._background.results())
        self._unanalysed -= {(each.site, int(at)) for each in blocks for at in each.stimuli_us}

    def traces(self, wanted: Mapping[str, Sequence[int]]) -> dict[tuple[str, int], Trace]:
        """Those that are ready. The others, and those of an older model, are made for later."""
        keys = [(unit, int(at)) for unit, times_us in wanted.items() for at in times_us]
        ready, learned = self._traces, self._analysis.learned
        fresh = {key for key, (_, then) in ready.items() if then == learned}
        lacking = {u: [at for at in own if (u, at) not in fresh] for u, own in wanted.items()}
        if any(lacking.values()) and self._words and not self._tracing:
            self._tracing = True
            self._background.consult(partial(self._trace, lacking, self._timeline()))
        return {key: ready[key][0] for key in keys if key in ready}

    def _timeline(self) -> Timeline:
        return self._trial_log.timeline((self._trial_log.now_us, NEVER))

    def _save(self, packets: RawPackets) -> None:
        times_us = packet_timestamps(packets)
        lost = self._recorder.report()["lost"]
        self._recorder(packets[np.searchsorted(times_us, self._saved_us, "right") :])
        if not lost and self._recorder.report()["lost"]:
            warn("the disk is too slow for the sweeps, so the report will lack some trials")
        self._saved_us, self._words = max(self._saved_us, int(times_us[-1])), packets.shape[1]

    # The rest runs on the analysis's thread.

    def _trace(self, wanted: Mapping[str, Sequence[int]], timeline: Timeline) -> None:
        units_at = units_by_time(wanted, shift_us := self._trial_log.shift_us)
        sweeps = self._read_back(sorted(units_at), timeline)
        made = trace_sweeps(self._analysis, timeline, sweeps, units_at, shift_us)
        older = [each for each in self._traces.items() if each[0] not in made]
        newer = [(key, (trace, self._analysis.learned)) for key, trace in made.items()]
        self._traces = dict([*older, *newer][-MAX_TRACES:])
        self._tracing = False

    def _read_back(self, times_us: Sequence[int], timeline: Timeline) -> Iterator[Sweep]:
        """The file is in order of time, and still growing."""
        try:
            rows = (self._recorder.path.stat().st_size - HEADER_BYTES) // (4 * self._words)
            saved = np.memmap(self._recorder.path, "<u4", "r", HEADER_BYTES, (rows, self._words))
        except (OSError, ValueError, OverflowError):
            return  # nothing is written yet, or the file has gone
        for at_us in times_us:
            first, last = (
                bisect_left(saved, at_us + edge_us, key=lambda each: int(packet_timestamps(each)))
                for edge_us in (-BEFORE_US, self._cutter.after_us - 2000)
            )
            if first < last < rows:
                yield Sweep(at_us, bool(timeline.sites_at(at_us)), np.array(saved[first:last]))
