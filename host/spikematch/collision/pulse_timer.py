"""Time pulses by their artefacts, where a program holds samples and nothing is wired back."""

from dataclasses import dataclass, field

from spikematch.collision.evidence import TRAIN_US
from spikematch.collision.onsets import OnsetFinder
from spikematch.collision.sweeps import MARGIN_US, Sweep, SweepCutter
from spikematch.collision.trial_log import TrialLog
from spikematch.engine.events import Pulse
from spikematch.neuralynx import packet_counts, packet_timestamps
from spikematch.neuralynx.packets import RawPackets
from spikematch.recordings.signal import Signal

LEAD_US = 1000
"""Before the deciding sample, so that the calm before an edge shows."""


@dataclass
class _Train:
    """Or a single pulse. The later ones lag as much as the first."""

    first: Pulse
    last_us: int
    untimed: list[tuple[str, int]] = field(default_factory=list)
    """Each one's site and logged edge."""
    lag_us: int | None = None


class PulseTimer:
    """It takes the trial log's untimed pulses, and gives it a stimulus for each artefact."""

    def __init__(self, trial_log: TrialLog, rate_hz: float) -> None:
        self._trial_log, self._rate_hz = trial_log, rate_hz
        self._cutter = SweepCutter(trial_log.max_lag_us - MARGIN_US)
        self._trains: dict[int, _Train] = {}
        """By when each was due."""
        self._newest: _Train | None = None

    def __call__(self, packets: RawPackets) -> None:
        self._cutter(packets)

    @property
    def backlog(self) -> int:
        return len(self._trial_log.untimed) + len(self._cutter.waiting)

    def step(self, *, last: bool = False) -> None:
        untimed, self._trial_log.untimed = self._trial_log.untimed, []
        known = len(self._trains)
        for site, pulse in untimed:
            if not self._newest or pulse.edge_us - self._newest.last_us >= TRAIN_US:
                self._newest = self._trains[self._due_us(pulse)] = _Train(pulse, 0)
            self._newest.last_us = pulse.edge_us
            self._newest.untimed.append((site, pulse.edge_us))
            self._report(self._newest)
        if untimed:
            self._cutter.want((at_us, True) for at_us in list(self._trains)[known:])
        for sweep in self._cutter.take(last=last):
            train = self._trains.pop(sweep.at_us)
            if (onset_us := self._onset_us(sweep, train.first)) is not None:
                train.lag_us = onset_us - train.first.edge_us
                self._report(train)

    def _due_us(self, pulse: Pulse) -> int:
        """The logged edge rests on an estimate of the block's lateness, and this does not."""
        added_us = self._trial_log.added_us.get(pulse.edge_us + self._trial_log.shift_us)
        return pulse.edge_us if added_us is None else pulse.timestamp_us + added_us

    def _onset_us(self, sweep: Sweep, pulse: Pulse) -> int | None:
        times_us, counts = packet_timestamps(sweep.packets), packet_counts(sweep.packets)
        own = times_us >= pulse.timestamp_us - LEAD_US
        if self._cutter.waiting:  # the next pulse's artefact is not this one's
            own &= times_us < self._cutter.waiting[0][0]
        finder = OnsetFinder(list(range(counts.shape[1])), self._rate_hz)
        finder.take(times_us[own], counts[own])
        return finder.first_onset_us()

    def _report(self, train: _Train) -> None:
        while train.untimed and train.lag_us is not None:
            site, edge_us = train.untimed.pop(0)
            self._trial_log.stimuli[site].append(edge_us + train.lag_us + self._trial_log.shift_us)


def time_pulses(trial_log: TrialLog, signal: Signal) -> None:
    """From the recording of the trial log's newest run."""
    timer = PulseTimer(trial_log, signal.rate_hz)
    for packets in signal.blocks() if timer.backlog else ():
        timer(packets)
        timer.step()
        if not timer.backlog:
            break
    timer.step(last=True)
