#!/usr/bin/env python3
"""The figures of docs/performance.md for the collision test, from raw signal to verdict.

Each session has its own seed, and so its own cells and forms of trouble. Its units are learned,
it is replayed and judged, and the same is judged from the true spike times.

The scenes:
  family     half of the cells have an axon, a quarter a synapse, and a quarter neither
  saturated  the amplifier saturates for 4 ms; responders lie within that, but for axons of 9 ms
  lookalike  each cell without an axon has an artefact of its own shape
  volley     no sorted cell responds
"""

import argparse
import shutil
import tempfile
import time
import zlib
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from random import Random
from typing import NamedTuple

import collision_times_study
import numpy as np

from spikematch import SpikematchError
from spikematch.collision import Criteria, StimulationSite, judge, read_runs
from spikematch.collision.evidence import NO_TIMES, count_between
from spikematch.collision.verdict import ANTIDROMIC, INCONCLUSIVE, NO_RESPONSE, RANKED, SYNAPTIC
from spikematch.rig.brain import Axon, Cell, Synapse
from spikematch.rig.preparation import TRAINING_FILE, Preparation
from spikematch.rig.session import RUN, SITE, TRUTH, Session, Truth, UnitTruth
from spikematch.rig.troubles import Troubles

CRITERIA = Criteria(longest_latency_us=30_000)
SCENES = {"family": "", "saturated": ",saturation", "lookalike": ",lookalike", "volley": ",volley"}
"""And the trouble that each adds."""
MATCH_US = 300
NO_UNIT = "no unit"
HIDDEN_AXON, HIDDEN_SYNAPSE, LATE_AXON = "hidden axon", "hidden synapse", "axon of 9 ms"


class Outcome(NamedTuple):
    seed: int
    troubles: str
    unit: str
    truth: UnitTruth
    ideal: str
    """The verdict from the true spike times."""
    verdict: str
    reason: str
    found: int
    """Of the evoked spikes."""
    false: int
    """Spikes after stimuli that the cell did not fire."""
    stimuli: int

    @property
    def wrong(self) -> bool:
        return self.verdict not in (self.truth.verdict, INCONCLUSIVE, NO_UNIT)

    @property
    def hidden(self) -> bool:
        return self.truth.kind in (HIDDEN_AXON, HIDDEN_SYNAPSE)

    @property
    def findable(self) -> bool:
        return self.truth.verdict == self.ideal == ANTIDROMIC and not self.hidden

    def __str__(self) -> str:
        latency = f" at {self.truth.latency_us / 1000:.2f} ms" if self.truth.latency_us else ""
        return (
            f"seed {self.seed} ({self.troubles}) {self.unit}, {self.truth.kind}{latency}: "
            f"{'WRONG ' * self.wrong}{self.verdict}, {self.reason} (true times: {self.ideal}); "
            f"{self.found}/{len(self.truth.evoked_us)} evoked spikes found, {self.false} false"
        )


def recast(scene: str, cell: Cell, kind: str, rng: Random) -> tuple[Cell, str]:
    plain = Cell(cell.firing_hz)
    if scene == "volley":
        return plain, "unconnected"
    if scene == "lookalike" and not cell.axon:
        return plain, "lookalike"
    if scene == "saturated" and cell.synapse:
        return replace(plain, synapse=Synapse(rng.uniform(2000, 3000), 200)), HIDDEN_SYNAPSE
    if scene == "saturated" and cell.axon:
        if rng.random() < 0.5:
            return replace(plain, axon=Axon(rng.uniform(1400, 3400))), HIDDEN_AXON
        return replace(plain, axon=Axon(rng.uniform(8400, 9400))), LATE_AXON
    return cell, kind


def make_session(options: argparse.Namespace, seed: int) -> Session:
    drawn = Preparation.random(
        Troubles.parse(options.trouble + SCENES[options.scene], seed),
        electrodes=options.electrodes,
        wires=options.wires,
        neurons=options.neurons,
        like=options.like,
        rate_hz=options.rate,
    )
    rng, cells, kinds = Random(seed), {}, {}
    for unit, cell in drawn.cells.items():
        cells[unit], kinds[unit] = recast(options.scene, cell, drawn.kinds[unit], rng)
    # With no responder there are only control trials, and so too few.
    repeats = options.repeats * (8 if options.scene == "volley" else 1)
    preparation = replace(drawn, cells=cells, kinds=kinds)
    return Session(preparation, silent=not options.live_channels, repeats=repeats)


def folder_name(options: argparse.Namespace, seed: int) -> str:
    keys = "trouble", "electrodes", "wires", "neurons", "like", "rate", "repeats", "live_channels"
    digest = zlib.crc32(repr([getattr(options, key) for key in keys]).encode())
    return f"{options.scene}-{digest:08x}-seed-{seed}"


def one_session(options: argparse.Namespace, seed: int) -> tuple[list[Outcome], float]:
    """And the CPU seconds that it took to judge the run."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = (options.keep or Path(scratch)) / folder_name(options, seed)
        if not (folder / TRUTH).exists():
            shutil.rmtree(folder, ignore_errors=True)  # what an interrupted study left
            make_session(options, seed).save(folder)
            (folder / TRAINING_FILE).unlink()
        truth, start_s = Truth.load(folder / TRUTH), time.process_time()
        evidence = read_runs(folder / RUN, CRITERIA, [StimulationSite(SITE, None, 0)])
        verdicts = {each.unit: (each.verdict, each.reason) for each in judge(evidence, CRITERIA)}
        seconds = time.process_time() - start_s
    outcomes, stimuli_us = [], truth.stimuli_us
    for ideal in judge(truth.evidence(), CRITERIA):
        name, own = ideal.unit, truth.units[ideal.unit]
        seen_us = evidence.all_spikes(name) if name in verdicts else NO_TIMES
        after_us = seen_us[
            count_between(stimuli_us, seen_us - CRITERIA.longest_latency_us, seen_us) > 0
        ]
        verdict = verdicts.get(name, (NO_UNIT, "it was not learned"))
        found = matched(own.evoked_us, seen_us)
        false = len(after_us) - matched(own.spikes_us, after_us)
        counts = found, false, len(stimuli_us)
        outcomes.append(Outcome(seed, truth.troubles, name, own, ideal.verdict, *verdict, *counts))
    return outcomes, seconds


def matched(true_us: np.ndarray, seen_us: np.ndarray) -> int:
    return np.count_nonzero(count_between(seen_us, true_us - MATCH_US, true_us + MATCH_US))


def share(name: str, flags: list[bool]) -> None:
    if flags:
        print(f"{name}: {sum(flags)} of {len(flags)} ({np.mean(flags):.1%})")


def summarise(outcomes: list[Outcome], scene: str) -> None:
    tally, columns = defaultdict(Counter), [*RANKED, NO_UNIT]
    for each in outcomes:
        tally[each.truth.kind][each.verdict] += 1
    print("| Kind |", " | ".join(columns), "|")
    for kind, counts in sorted(tally.items()):
        print(f"| {kind} |", " | ".join(str(counts[column]) for column in columns), "|")
    axons = [each for each in outcomes if each.truth.verdict == ANTIDROMIC]
    others = [each for each in outcomes if each.truth.verdict != ANTIDROMIC]
    share("axons that the true times give", [each.ideal == ANTIDROMIC for each in axons])
    visible = " and are not hidden" * (scene == "saturated")
    share(
        f"found, of those that the true times give{visible}",
        [each.verdict == ANTIDROMIC for each in axons if each.findable],
    )
    share("falsely antidromic", [each.verdict == ANTIDROMIC for each in others])
    share("wrong rather than inconclusive", [each.wrong for each in outcomes])
    share(
        "the same, from the true times",
        [each.ideal not in (each.truth.verdict, INCONCLUSIVE) for each in outcomes],
    )
    share(
        "unconnected cells called no response",
        [each.verdict == NO_RESPONSE for each in others if each.truth.verdict == NO_RESPONSE],
    )
    share(
        "hidden responders called no response or synaptic",
        [each.verdict in (NO_RESPONSE, SYNAPTIC) for each in outcomes if each.hidden],
    )
    responders = [each for each in outcomes if len(each.truth.evoked_us) and not each.hidden]
    if recalls := [each.found / len(each.truth.evoked_us) for each in responders]:
        worst, tenth, median = np.percentile(recalls, [0, 10, 50])
        print(
            f"a cell's recall of evoked spikes: mean {np.mean(recalls):.1%}, median {median:.1%}, "
            f"10th percentile {tenth:.1%}, worst {worst:.1%}"
        )
    rates = [each.false / each.stimuli for each in outcomes]
    median, ninetieth, worst = np.percentile(rates, [50, 90, 100])
    print(
        f"a cell's false spikes in the 30 ms after a stimulus: mean {np.mean(rates):.3f}, "
        f"median {median:.3f}, 90th percentile {ninetieth:.3f}, worst {worst:.3f}"
    )


def study(options: argparse.Namespace) -> None:
    seeds = range(options.first_seed, options.first_seed + options.sessions)
    outcomes, costs_s = [], []
    with ProcessPoolExecutor(options.jobs) as pool:
        for own, seconds in pool.map(partial(one_session, options), seeds):
            outcomes += own
            costs_s.append(seconds)
            for each in own:
                missed = each.verdict != each.truth.verdict and each.verdict != each.ideal
                if options.cells or (options.errors and (missed or each.wrong)):
                    print(each, flush=True)
    print(f"{len(outcomes)} units in {len(seeds)} sessions; troubles: {outcomes[0].troubles}")
    summarise(outcomes, options.scene)
    print(f"CPU time to judge a session: median {np.median(costs_s):.1f} s")


def count(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("give 1 or more")
    return int(text)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--first-seed", type=int, default=0)
    add("--sessions", type=count, default=32)
    add("--scene", choices=SCENES, default="family")
    add("--trouble", default="all", help="all, none, or names with commas between")
    add("--electrodes", type=count, default=4)
    add("--wires", type=int, choices=[1, 2, 4])
    add("--neurons", type=count, help="on each electrode; 4 for 4 wires, 3 for 2, and 2 for 1")
    add("--like", action="append", default=[], metavar="FILE", help="play this spike file's cells")
    add("--rate", type=float, default=32_000, metavar="HZ")
    add("--repeats", type=count, default=1, help="this many times the trials")
    add("--live-channels", action="store_true", help="channels with no electrode are not silent")
    add("--keep", type=Path, metavar="DIR", help="keep each session here, or reuse it: 0.5 GB each")
    add("--jobs", type=count, default=1, help="sessions at once")
    add("--errors", action="store_true", help="describe each miss and each wrong verdict")
    add("--cells", action="store_true", help="describe every cell")
    add("--spike-times", action="store_true", help="study the live planner instead, with no signal")
    add("--screens", type=count, help="of that study, which this implies; 100 by default")
    options = parser.parse_args()
    if options.first_seed < 0:
        parser.error("seeds start at 0")
    try:
        if options.spike_times or options.screens:
            seeds = range(options.first_seed, options.first_seed + (options.screens or 100))
            collision_times_study.study(seeds, options.errors)
        else:
            study(options)
    except (SpikematchError, OSError) as error:
        raise SystemExit(f"error: {error}") from None


if __name__ == "__main__":
    main()
