#!/usr/bin/env python3
"""What an open page costs: 192 units on 128 channels, by turns with and without it.

The engine has one core. The sender, the page's server and Chromium share the others.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from gui import browser
from spikematch.bench.material import Material
from spikematch.bench.trial import spare_cpu, try_engine
from spikematch.rig import Electrode

CHANNELS = 128
NOTE_FRAMES = """() => {
    window.frames_ms = [];
    const note = (changes) => changes.forEach(({ target, oldValue }) => {
        if (target.dataset.frames !== (oldValue ?? "0")) frames_ms.push(performance.now());
    });
    const options = { subtree: true, attributeFilter: ["data-frames"], attributeOldValue: true };
    new MutationObserver(note).observe(document.body, options);
}"""


def spread(values_us):
    figures = np.percentile(values_us, [50, 90, 99, 100])
    return "median {:.2f} µs, 90 % {:.1f}, 99 % {:,.0f}, most {:,.0f}".format(*figures)


def compare(given):
    electrode = Electrode.random("TT1", (0, 1, 2, 3), 6, np.random.default_rng(1))
    material, cpu = Material(electrode, 32_000, given.seconds * 10**6, 1), spare_cpu()
    units, blocks = material.copies(CHANNELS // 4), material.tiled(CHANNELS)
    trials, rates_hz, cpus = {"without": [], "with": []}, [], os.sched_getaffinity(0)
    os.sched_setaffinity(0, cpus - {cpu})
    with (
        browser.serving() as server,
        browser.chromium() as chromium,
    ):
        page = browser.open_page(chromium, "about:blank")
        os.sched_setaffinity(0, cpus)
        for _ in range(given.rounds):
            page.goto("about:blank")
            trials["without"].append(try_engine(units, blocks, cpu, control=True, spin=given.spin))
            page.goto(server.address)
            page.evaluate(
                "(n) => import('./signals.js').then(({ chosen }) => (chosen.lanes = n))",
                given.shown,
            )
            page.evaluate(NOTE_FRAMES)
            trials["with"].append(try_engine(units, blocks, cpu, control=True, spin=given.spin))
            frames_ms = page.evaluate("frames_ms")
            rates_hz.append(1000 * (len(frames_ms) - 1) / (frames_ms[-1] - frames_ms[0]))
    print(f"updates a second, with {given.shown} channels shown: {np.round(rates_hz, 1)}")
    measures = {
        "from sending to the pulse": lambda trial: trial.packet_to_pulse_us,
        "from taking to the pulse": lambda trial: trial.processing_us + trial.output_us,
    }
    for name, measure in measures.items():
        medians = []
        for kind, own in trials.items():
            values_us = np.concatenate(list(map(measure, own)))
            medians.append(np.median(values_us))
            each = np.round([np.median(measure(trial)) for trial in own], 1)
            print(f"{name}, {kind}: {spread(values_us)}, of {len(values_us):,}; medians {each}")
        print(f"ratio {medians[1] / medians[0]:.3f}")
    for kind, own in trials.items():
        counts = {key: sum(t.summary[key] for t in own) for key in ("packets", "lost", "tap_lost")}
        print(kind, counts)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=10)
    parser.add_argument("--rounds", type=int, default=4)
    parser.add_argument("--shown", type=int, default=8, help="Channels on the screen.")
    parser.add_argument("--spin", action="store_true", help="If the sender has a core to itself.")
    with tempfile.TemporaryDirectory() as home:
        os.environ["SPIKEMATCH_HOME"] = home
        compare(parser.parse_args())
