"""Choose the next trial. It goes by the evidence alone, so a screen can resume from its log."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from spikematch.collision.evidence import TRAIN_US
from spikematch.collision.finding import Test
from spikematch.collision.protocol import Protocol, StimulationSite
from spikematch.collision.trial_log import TrialLog
from spikematch.collision.trials import BOUNDARY, COLLISION
from spikematch.collision.verdict import ANTIDROMIC, MIN_COLLISIONS, Verdict, survives

SHORTEST_DELAY_US = 300
LATE_TRIALS = 3, 8
SHAM_TRIALS = 3
SPARE_FREE_TRIALS = 3
"""Spent on finding the latency."""
FINEST_BOUNDARY_US = 120
PAIR_GAPS_US, PAIR_REPEATS, TRAIN_PULSES = (10_000, 6000, 3000, 2000, 1500, 1000), 3, 4
MAX_TIMEOUTS = 4


class Trial(NamedTuple):
    kind: str
    """`control`, `collision`, `late`, `sweep`, `sham`, `pair`, `train`, or `listen`."""
    site: StimulationSite
    unit: str = ""
    """Whose spike it waits for."""
    delay_us: int = 0
    """From that spike's peak; or between the pulses of a pair or a train."""

    @property
    def pulses(self) -> int:
        return {"pair": 2, "train": TRAIN_PULSES, "sham": 0, "listen": 0}.get(self.kind, 1)


class Planner:
    def __init__(self, protocol: Protocol, trial_log: TrialLog, rng: np.random.Generator) -> None:
        self.protocol, self.trial_log, self.rng = protocol, trial_log, rng
        self.timeouts: Counter[str] = Counter()
        """Trials in a row for which a unit did not fire."""
        self.given: Counter[Trial] = Counter()
        self._sites = {site.name: site for site in protocol.sites}

    def wishes(self, verdict: Verdict, listened_us: int, backlog: int = 0) -> list[Trial]:
        """What this unit and site still need, beyond a `backlog` of stimuli not yet analysed."""
        site, test = self._sites[verdict.site], verdict.finding.test
        if test is None:
            missing = self.protocol.control_trials - verdict.finding.quiet_trials - backlog
            return self._controls(site, min(missing, 3))
        spent = self.trial_log.pulses[verdict.unit, site.name]
        if spent >= self.protocol.most_trials or self.timeouts[verdict.unit] >= MAX_TIMEOUTS:
            return []
        if survives(test, self.protocol.criteria):
            return []
        return list(self._for_responder(verdict, site, test, listened_us))

    def choose(self, wishes: Sequence[Trial], verdicts: Sequence[Verdict]) -> Trial | None:
        """At random. A stimulus for one unit is a control for the rest, so controls come last."""
        trials = [wish for wish in wishes if wish.kind != "listen"]
        if not trials and self.protocol.paired:
            # After the others, since an axon is slow for a while after a train.
            found = {verdict.site for verdict in verdicts if verdict.verdict == ANTIDROMIC}
            trials = [each for name in sorted(found) for each in self._pairs(self._sites[name])]
        controls = Counter(trial for trial in trials if trial.kind == "control")
        trials = [trial for trial in trials if trial.kind != "control"]
        trials += [trial for trial, count in controls.items() for _ in range(min(count, 3))]
        trials = trials or list(wishes)
        return trials[self.rng.integers(len(trials))] if trials else None

    def _controls(self, site: StimulationSite, count: int) -> list[Trial]:
        spent = self.trial_log.pulses["", site.name]
        return [Trial("control", site)] * count if spent < 5 * self.protocol.control_trials else []

    def _for_responder(
        self, verdict: Verdict, site: StimulationSite, test: Test, listened_us: int
    ) -> Iterator[Trial]:
        trials, unit, criteria = test.trials, verdict.unit, self.protocol.criteria
        late_us = max(test.response.peaks_us) + criteria.last_edge_us
        collisions = trials.of(COLLISION).trials
        if verdict.verdict == ANTIDROMIC:
            yield from self._sweep(unit, site, test)
        elif test.depressed and not test.depression_is_settled and self._may_listen(listened_us):
            # It may be chance. Listening will tell, and more stimuli would not.
            yield Trial("listen", site)
            return
        elif useful_us := self._useful_delays_us(test, listened_us):
            if collisions < self.protocol.most_trials // 2:
                for _ in range(max(MIN_COLLISIONS - collisions, 1)):
                    yield Trial("collision", site, unit, round(self.rng.uniform(*useful_us)))
                wanted = max(collisions, MIN_COLLISIONS - LATE_TRIALS[0]) + SPARE_FREE_TRIALS
                yield from self._controls(site, wanted - trials.count(trials.free).trials)
        else:
            if self._should_listen(test, listened_us):
                yield Trial("listen", site)
            return
        late = test.just_late
        # After a miss, it takes more of them to show whether the misses go on.
        for _ in range(LATE_TRIALS[late.responses < late.trials] - late.trials):
            yield Trial("late", site, unit, round(late_us + self.rng.uniform(400, 1200)))
        if len(self.trial_log.shams[unit]) < SHAM_TRIALS:
            yield Trial("sham", site, unit)

    def _should_listen(self, test: Test, listened_us: int) -> bool:
        return not test.pause_is_settled and self._may_listen(listened_us)

    def _may_listen(self, listened_us: int) -> bool:
        return listened_us < self.protocol.patience_us

    def _useful_delays_us(self, test: Test, listened_us: int) -> tuple[float, float] | None:
        """Long enough to clear the cell's own pause, and the longer half of those that collide."""
        latency_us, edges_us = min(test.response.peaks_us), self.protocol.criteria.edges_us
        shortest_us = max(test.pause_us - latency_us + 50, SHORTEST_DELAY_US)
        for edge_us in edges_us:
            longest_us = latency_us + edge_us - 100
            if shortest_us < longest_us:
                return max(shortest_us, min(longest_us / 2, longest_us - 500)), longest_us
            if latency_us + edge_us > SHORTEST_DELAY_US and self._should_listen(test, listened_us):
                break
        return None

    def _sweep(self, unit: str, site: StimulationSite, test: Test) -> Iterator[Trial]:
        trials, criteria = test.trials, self.protocol.criteria
        sure_us = min(test.response.peaks_us) + criteria.edges_us[0]
        swept = trials.count(
            (trials.delays_us > sure_us) & np.isin(trials.kinds, (BOUNDARY, COLLISION))
        )
        if swept.trials < self.protocol.sweep_trials and (between_us := trials.boundary_us()):
            low_us = max(between_us[0], sure_us)
            high_us = min(between_us[1], max(test.response.peaks_us) + criteria.last_edge_us)
            if high_us - low_us > FINEST_BOUNDARY_US:
                yield Trial("sweep", site, unit, round((low_us + high_us) / 2))

    def _pairs(self, site: StimulationSite) -> Iterator[Trial]:
        period_us = self.protocol.criteria.following_period_us
        wanted = [Trial("pair", site, delay_us=gap) for gap in PAIR_GAPS_US if gap != period_us]
        wanted.append(Trial("train", site, delay_us=period_us))
        # The log has those of earlier runs too.
        gaps = np.sum(np.diff(self.trial_log.stimuli[site.name]) < TRAIN_US)
        if gaps < PAIR_REPEATS * sum(trial.pulses - 1 for trial in wanted):
            yield from (trial for trial in wanted if self.given[trial] < PAIR_REPEATS)
