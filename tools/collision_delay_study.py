#!/usr/bin/env python3
"""The figures of docs/performance.md for screens behind a program that holds samples.

The live planner and the verdicts, in spike times only. Each screen has a fast, a middling and a
slow axon, and three units that must never be called antidromic.
"""

import argparse
from collections import Counter, defaultdict
from dataclasses import replace
from random import Random
from statistics import median

from spikematch.collision import Protocol, StimulationSite
from spikematch.collision.verdict import ANTIDROMIC, INCONCLUSIVE, NO_RESPONSE, SYNAPTIC
from spikematch.rig.pitfalls import ISOLATED, OTHERS
from spikematch.rig.programs import PROGRAMS
from spikematch.rig.study import screen_subjects

LATENCIES_US = {
    "1.5 to 2.5 ms": (1500, 2500),
    "3 to 7 ms": (3000, 7000),
    "12 to 25 ms": (12_000, 25_000),
}
AMPLIFIERS = "lynx", "spikeglx", "falcon", "zmq"
COLUMNS = "right", "wrong", INCONCLUSIVE


def one_screen(amplifier, seed):
    """Each unit's group, outcome and story; the stimuli; and each forecast with what it took."""
    rng, subjects, truths = Random(seed), {}, {}
    for group, span_us in LATENCIES_US.items():
        subject = ISOLATED[rng.choice(list(ISOLATED))](rng)
        axon = replace(subject.cell.axon, conduction_us=rng.uniform(*span_us) - 100)
        subjects[group] = replace(subject, cell=replace(subject.cell, axon=axon))
        truths[group] = ANTIDROMIC
    for kind in rng.sample(list(OTHERS), 3):
        subjects[kind] = OTHERS[kind](rng)
        truths[kind] = {"syn": SYNAPTIC, "unc": NO_RESPONSE}.get(kind[:3], INCONCLUSIVE)
    promised, took = {}, {}

    def observe(screen):
        for each in screen.verdicts:
            if each.stimuli_needed and each.by_chance:
                promised.setdefault(each.unit, (each.stimuli_needed, screen.stimuli))
            elif each.verdict == ANTIDROMIC and each.unit in promised:
                took.setdefault(each.unit, screen.stimuli - promised[each.unit][1])

    program = PROGRAMS.get(amplifier)
    protocol = Protocol((StimulationSite("site", 0, 0 if program else None),))
    verdicts, log = screen_subjects(subjects, seed, protocol, seed % 2, program, observe)
    rows = []
    for each in verdicts:
        right = each.verdict == truths[each.unit] != INCONCLUSIVE
        outcome = "right" if right else INCONCLUSIVE if each.verdict == INCONCLUSIVE else "wrong"
        group = each.unit if each.unit in LATENCIES_US else "no axon"
        rows.append((group, outcome, f"{each.unit}: {each.verdict}, {each.reason}"))
    return rows, log.pulses.total(), [took[unit] / promised[unit][0] for unit in took]


def study(amplifier, seeds, errors):
    tally, stimuli, ratios = defaultdict(Counter), [], []
    for seed in seeds:
        rows, given, own = one_screen(amplifier, seed)
        stimuli.append(given)
        ratios += own
        for group, outcome, story in rows:
            tally[group][outcome] += 1
            if errors and (outcome == "wrong" or (outcome != "right" and group in LATENCIES_US)):
                print(f"seed {seed}, {'WRONG ' * (outcome == 'wrong')}{story}", flush=True)
    cells = [" / ".join(str(counts[each]) for each in COLUMNS) for counts in tally.values()]
    print(f"| {amplifier} |", " | ".join(cells), f"| {median(stimuli):g} |", flush=True)
    if ratios:
        within = sum(ratio <= 2 for ratio in ratios)
        print(
            f"  {len(ratios)} axons took a median {median(ratios):.2f} times their first forecast, "
            f"and {within} at most twice"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--amplifier", choices=AMPLIFIERS, action="append", help="all by default")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--screens", type=int, default=12)
    parser.add_argument(
        "--errors", action="store_true", help="describe each missed axon, and each wrong verdict"
    )
    options = parser.parse_args()
    if options.first_seed < 0 or options.screens < 1:
        parser.error("seeds start at 0, and there must be a screen")
    print("| Amplifier |", " | ".join([*LATENCIES_US, "no axon"]), "| Median stimuli |")
    print("Each cell is", " / ".join(COLUMNS))
    for amplifier in options.amplifier or AMPLIFIERS:
        study(
            amplifier,
            range(options.first_seed, options.first_seed + options.screens),
            options.errors,
        )


if __name__ == "__main__":
    main()
