"""Analyse the sweeps in a recorded signal, and draw on it for traces."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import groupby, islice

from spikematch.collision.criteria import Criteria
from spikematch.collision.evidence import Trace, Tracer
from spikematch.collision.evoked.analysis import Analysis, one_core
from spikematch.collision.sweeps import Sweep, SweepCutter, Timeline
from spikematch.collision.trial_log import TrialLog
from spikematch.errors import SpikematchError
from spikematch.recordings.signal import Signal
from spikematch.units import UnitSet

TRACES_AT_ONCE = 32


def analyse_signal(
    trial_log: TrialLog,
    signal: Signal,
    units: UnitSet,
    criteria: Criteria,
    span_us: tuple[int, int],
) -> Tracer:
    """The signal is of the log's newest run, which lies in `span_us`. Adds what it shows."""
    analysis = Analysis(units, trial_log.units, criteria.longest_latency_us)
    if signal.channels < analysis.channels:
        raise SpikematchError(
            f"the units need {analysis.channels} channels, and {signal.path} has "
            f"{signal.channels}; use units from the same rig"
        )
    timeline, shift_us = trial_log.timeline(span_us), trial_log.shift_us
    with one_core():
        for sweep in _sweeps(signal, timeline, timeline.stimuli_us, criteria):
            for site in timeline.sites_at(sweep.at_us):
                trial_log.add_blocks(analysis.add(site, sweep, timeline.around(sweep.at_us)))
        trial_log.add_blocks(analysis.update(final=True))
    analysis.forget_sweeps()

    def tracer(wanted: Mapping[str, Sequence[int]]) -> dict[tuple[str, int], Trace]:
        units_at = units_by_time(wanted, shift_us)
        times_us = [at for at in units_at if span_us[0] <= at + shift_us <= span_us[1]]
        sweeps = _sweeps(signal, timeline, times_us, criteria)
        with one_core():
            return trace_sweeps(analysis, timeline, sweeps, units_at, shift_us)

    return tracer


def units_by_time(wanted: Mapping[str, Sequence[int]], shift_us: int) -> dict[int, list[str]]:
    units_at = defaultdict(list)
    for unit, times_us in wanted.items():
        for time_us in times_us:
            units_at[int(time_us) - shift_us].append(unit)
    return units_at


def trace_sweeps(
    analysis: Analysis,
    timeline: Timeline,
    sweeps: Iterable[Sweep],
    units_at: Mapping[int, Sequence[str]],
    shift_us: int,
) -> dict[tuple[str, int], Trace]:
    def site_of(sweep: Sweep) -> str:
        return next(iter(timeline.sites_at(sweep.at_us)), "")

    traces, coming = {}, iter(sweeps)
    while some := sorted(islice(coming, TRACES_AT_ONCE), key=site_of):
        for site, own in groupby(some, site_of):
            asked = [(each, timeline.around(each.at_us), units_at[each.at_us]) for each in own]
            for unit, at_us, trace in analysis.traces(site, asked):
                traces[unit, at_us + shift_us] = trace
    return traces


def _sweeps(
    signal: Signal, timeline: Timeline, times_us: Iterable[int], criteria: Criteria
) -> Iterator[Sweep]:
    cutter = SweepCutter(criteria.longest_latency_us)
    cutter.want((at_us, bool(timeline.sites_at(at_us))) for at_us in times_us)
    for packets in signal.blocks() if cutter.waiting else ():
        cutter(packets)
        yield from cutter.take()
        if not cutter.waiting:
            break
    yield from cutter.take(last=True)
