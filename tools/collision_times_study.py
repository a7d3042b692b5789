"""`collision_study.py --spike-times`: the live planner and the verdicts, with no signal."""

from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from random import Random
from statistics import median

from spikematch.collision.protocol import Protocol
from spikematch.collision.verdict import RANKED
from spikematch.rig.brain import Axon, Cell
from spikematch.rig.pitfalls import HANDICAPPED, ISOLATED, KINDS, OTHERS, Subject
from spikematch.rig.study import screen_subjects, stimuli_at_random


def one_screen(seed: int) -> list[tuple[str, str, str]]:
    """One unit of each kind, and more of those that should be found. Odd seeds lose packets."""
    rng = Random(seed)
    kinds = [*KINDS, *ISOLATED]
    subjects = {str(index): KINDS[kind](rng) for index, kind in enumerate(kinds)}
    verdicts, _ = screen_subjects(subjects, seed, Protocol(), losses_hz=seed % 2)
    return [
        (kinds[int(v.unit)], v.verdict, f"{v.reason}: {subjects[v.unit]}, seed {seed}")
        for v in verdicts
    ]


def stimuli_needed(latency_us: int, seed: int) -> tuple[int, int, int]:
    subject = Subject(Cell(5, axon=Axon(latency_us - 100)))
    counts = [
        sum(screen_subjects({"unit": subject}, seed, protocol)[1].pulses.values())
        for protocol in (replace(Protocol(), sweep_trials=0), Protocol())
    ]
    return *counts, stimuli_at_random(subject, seed)


def study(seeds: range, errors: bool) -> None:
    tally = defaultdict(Counter)
    with ProcessPoolExecutor() as pool:
        for kind, verdict, story in (row for rows in pool.map(one_screen, seeds) for row in rows):
            tally[kind][verdict] += 1
            wrong = kind not in HANDICAPPED and (verdict == "antidromic") == (kind in OTHERS)
            if wrong and errors:
                print(kind, verdict, story)
        print("| Kind |", " | ".join(RANKED), "|")
        for kind, counts in tally.items():
            print(f"| {kind} |", " | ".join(str(counts[verdict]) for verdict in RANKED), "|")
        for name, group in ("isolated", ISOLATED), ("others", OTHERS):
            counts = sum((tally[kind] for kind in group), Counter())
            print(f"{name}: {counts['antidromic']} of {counts.total()} called antidromic")
        for latency_us in 2000, 4000, 10_000:
            runs = list(pool.map(stimuli_needed, [latency_us] * 20, seeds))
            medians = [median(column) for column in zip(*runs, strict=True)]
            print(f"{latency_us} us at 5 Hz: triggered, with the sweep, at random:", *medians)
