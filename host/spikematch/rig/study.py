"""Screen simulated units whose truth is known, with the real planner and verdicts."""

import math
from collections.abc import Mapping
from dataclasses import replace

from spikematch.collision.logbook import Logbook
from spikematch.collision.protocol import Protocol
from spikematch.collision.screen import Screen
from spikematch.collision.verdict import ANTIDROMIC, Verdict, judge
from spikematch.engine.rules import GuardRules, Route
from spikematch.rig.bench import SpikeBench
from spikematch.rig.pitfalls import Subject


def screen_subjects(
    subjects: Mapping[str, Subject], seed: int, protocol: Protocol, losses_hz: float = 0
) -> tuple[list[Verdict], Logbook]:
    bench, logbook = SpikeBench(subjects, seed, losses_hz), Logbook(subjects, protocol.sites)
    # The bench waits for every thought, so that the machine's speed cannot change a seed's result.
    screen = Screen(bench, protocol, GuardRules(), logbook, seed, thinking_s=math.inf)
    while not screen.ended:
        screen.take(bench.step(), bench.now_us)
        screen.act(armed=True)
    sights = {(unit, site.name): bench.sight(unit) for unit in subjects for site in protocol.sites}
    return judge(replace(logbook.evidence(), sights=sights), protocol.criteria), logbook


def stimuli_at_random(subject: Subject, seed: int, most: int = 5000) -> int:
    """How many untriggered stimuli, one a second, it takes to call a unit antidromic."""
    bench, logbook = SpikeBench({"unit": subject}, seed), Logbook(["unit"], Protocol().sites)
    logbook.begin(0)
    while bench.now_us < Protocol().baseline_us:
        logbook.add(bench.step())
    for count in range(1, most):
        bench.stimulate(Route())
        for _ in range(4):
            logbook.add(bench.step())
        if judge(logbook.evidence())[0].verdict == ANTIDROMIC:
            return count
    return most
