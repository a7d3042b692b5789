"""Gather an engine's events into evidence, as they come or from a run folder."""

from array import array
from bisect import bisect
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import partial

import numpy as np

from spikematch.collision.evidence import NEVER, Evidence, Spans, Times, Tracer, Waveforms
from spikematch.collision.protocol import StimulationSite
from spikematch.collision.sweeps import Sighting
from spikematch.engine.events import Event, Match, Notice, Pulse
from spikematch.quantities import parse_duration

SLOWEST_SAMPLE_US = 63
UNSEEN_US = 750, 2000
"""Before and after a break in matching, where a spike's peak would not be matched."""
BETWEEN_PARTS_US = 10_000_000
SAME_SPIKE_US = 400


class Logbook:
    """Of one or more runs. A later one is moved on in time if the amplifier's clock went back."""

    def __init__(
        self, units: Iterable[str], sites: Sequence[StimulationSite], stimulator_delay_us: int = 0
    ) -> None:
        self.sites, self._delay_us = sites, stimulator_delay_us
        self.pulses: Counter[tuple[str, str]] = Counter()
        """By the unit that triggered them, and site."""
        self.stimuli: dict[str, list[int]] = {site.name: [] for site in sites}
        self.shams: dict[str, list[int]] = defaultdict(list)
        self.shift_us = self.now_us = 0
        self._spikes = {unit: array("q") for unit in units}
        self._evoked: dict[str, array[int]] = defaultdict(partial(array, "q"))
        self._cuts: dict[str, dict[int, Sighting]] = defaultdict(dict)
        self._gaps: list[list[int]] = [[-NEVER, NEVER]]
        """The last is open until a run's first event: its folder tells of nothing earlier."""
        self._blanks: list[list[int]] = []
        self._inputs = 0

    @property
    def units(self) -> list[str]:
        return list(self._spikes)

    def begin(self, first_us: int) -> None:
        """A run starts, at this time of its own clock."""
        if self.now_us and first_us + self.shift_us <= self.now_us:
            self.shift_us = self.now_us + BETWEEN_PARTS_US - first_us
        self.now_us = first_us + self.shift_us
        self._inputs = 0

    def end(self, last_us: int) -> None:
        self.now_us = last_us + self.shift_us
        self._gaps.append([self.now_us - UNSEEN_US[0], NEVER])
        self._unblank(self.now_us)

    def add(self, events: Sequence[Event]) -> None:
        if self._gaps[-1][1] == NEVER and (times_us := event_times_us(events)):
            self._gaps[-1][1] = min(times_us) + self.shift_us
        for event in events:
            if isinstance(event, Match):
                if event.unit in self._spikes:
                    self._spikes[event.unit].append(event.peak_us + self.shift_us)
            elif isinstance(event, Pulse):
                self._add_pulse(event)
            elif isinstance(event, Notice) and event.timestamp_us:
                self._add_notice(event)

    def add_sightings(self, sightings: Iterable[Sighting]) -> None:
        """From the tolerant search of a sweep. Its live matches must have been added."""
        for sighting in sightings:
            if (spikes := self._spikes.get(sighting.unit)) is None:
                continue
            peak_us = sighting.peak_us + self.shift_us
            known_us = _near(spikes, peak_us) or _near(self._evoked[sighting.unit], peak_us)
            if known_us is None and sighting.follows_stimulus and not self._blanked(peak_us):
                self._evoked[sighting.unit].append(known_us := peak_us)
            if known_us is not None:
                self._cuts[sighting.unit][known_us] = sighting

    def moments(self) -> dict[int, bool]:
        """The times that have a sweep, and whether each is of a stimulus."""
        shams = {time_us: False for own in self.shams.values() for time_us in own}
        return shams | {time_us: True for own in self.stimuli.values() for time_us in own}

    def evidence(self, until_us: int = NEVER, tracer: Tracer | None = None) -> Evidence:
        """With the stimuli up to a time, so that no trial is judged before it is over."""
        stimuli = _sorted(self.stimuli)
        return Evidence(
            _sorted(self._spikes),
            {site: times_us[times_us <= until_us] for site, times_us in stimuli.items()},
            Spans(self._gaps),
            Spans(self._blanks),
            _sorted(self._evoked),
            {
                unit: Waveforms(np.array(list(cuts)), np.array([s.cut for s in cuts.values()]))
                for unit, cuts in self._cuts.items()
            },
            _sorted(self.shams),
            tracer,
        )

    def _add_pulse(self, pulse: Pulse) -> None:
        for site in self.sites:
            if site.line == pulse.line:
                self.pulses[pulse.unit, site.name] += 1
                if site.input is None:
                    self.stimuli[site.name].append(pulse.edge_us + self.shift_us + self._delay_us)

    def _add_notice(self, notice: Notice) -> None:
        time_us = notice.timestamp_us + self.shift_us
        if notice.kind == "input":
            word = int(notice.detail, 16)
            risen, self._inputs = word & ~self._inputs, word
            for site in self.sites:
                if site.input is not None and risen >> site.input & 1:
                    self.stimuli[site.name].append(time_us + self._delay_us)
        elif notice.kind in ("gap", "plan", "track"):
            self._gaps.append([time_us - _length_us(notice) - UNSEEN_US[0], time_us + UNSEEN_US[1]])
        elif notice.kind == "blank" and not (self._blanks and self._blanks[-1][1] == NEVER):
            self._blanks.append([time_us, NEVER])
        elif notice.kind == "unblank":
            self._unblank(time_us)

    def _unblank(self, time_us: int) -> None:
        if self._blanks and self._blanks[-1][1] == NEVER:
            self._blanks[-1][1] = time_us

    def _blanked(self, time_us: int) -> bool:
        place = bisect(self._blanks, [time_us, NEVER])
        return place > 0 and time_us < self._blanks[place - 1][1]


def event_times_us(events: Iterable[Event]) -> list[int]:
    """Those from before the stream have none."""
    return [event.timestamp_us for event in events if event.timestamp_us]


def _sorted(times_us: Mapping[str, Sequence[int]]) -> dict[str, Times]:
    return {name: np.sort(np.array(own, np.int64), kind="stable") for name, own in times_us.items()}


def _near(times_us: Sequence[int], time_us: int) -> int | None:
    place = bisect(times_us, time_us - SAME_SPIKE_US)
    found = place < len(times_us) and times_us[place] <= time_us + SAME_SPIKE_US
    return times_us[place] if found else None


def _length_us(notice: Notice) -> int:
    what, _, amount = notice.detail.partition(": ")
    if what == "packets missing":
        return (int(amount) + 1) * SLOWEST_SAMPLE_US
    return parse_duration(amount) if what == "pause" else 0
