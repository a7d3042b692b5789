#!/usr/bin/env python3
"""The figures of docs/performance.md for ripples and bursts, from replays of the example graphs.

The ripples need `pip install ripple_detection`.
"""

import argparse
import itertools
import json
import os
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import io, ndimage, signal

from spikematch.config.tables import read_table
from spikematch.graph import parse_graph, replay_graph
from spikematch.neuralynx import RAW_MICROVOLTS, build_packets
from spikematch.neuralynx.packets import RawPackets
from spikematch.rig import Episodes, Recording, Scene
from spikematch.rig.scoring import score_episodes

EXAMPLES = Path(__file__).parents[1] / "examples"
LFP = "recordings/xinliuucsd-hippocampus-cortex/lfp_data_example.mat"
RATE_HZ, OFFLINE_RATE_HZ = 32_000, 1500
BURN_IN_US = 10_000_000

Spans = NDArray[np.int64]


def pulses_of(example: str, blocks: Iterable[RawPackets], changes: dict[str, Any]) -> NDArray[Any]:
    """When the example's line would rise, with these options of its processors changed."""
    options = {name: {"options": values} for name, values in changes.items()}
    graph = parse_graph(
        json.dumps({"graph": str(EXAMPLES.absolute() / example), "options": options})
    )
    with tempfile.TemporaryDirectory() as folder:
        if not replay_graph(graph, blocks, run := Path(folder) / "run")["pulses"]:
            return np.zeros(0, np.int64)
        return read_table(run / "pulses.csv", "line")["0"]


def judge(spans_us: Spans, pulses_us: NDArray[Any], from_us: int, to_us: int) -> dict[str, float]:
    """A pulse outside every event is false. A second one within an event is a repeat."""
    pulses_us = pulses_us[(pulses_us >= from_us) & (pulses_us < to_us)]
    inside = ((pulses_us[:, None] >= spans_us[:, 0]) & (pulses_us[:, None] <= spans_us[:, 1])).any(
        1
    )
    within = spans_us[(spans_us[:, 0] >= from_us) & (spans_us[:, 1] < to_us)]
    found = score_episodes(within, pulses_us)
    hits, minutes = len(found.delays_us), (to_us - from_us) / 60e6
    return {
        "events": found.spikes,
        "lasting ms": np.median(np.diff(within)) / 1000,
        "found %": 100 * found.recall,
        "false/min": (~inside).sum() / minutes,
        "repeats/min": (inside.sum() - hits) / minutes,
        "median ms": np.median(found.delays_us) / 1000 if hits else np.nan,
        "mean ms": np.mean(found.delays_us) / 1000 if hits else np.nan,
        "F1 %": 100 * found.f1,
    }


def show(label: str, figures: dict[str, float]) -> None:
    print(f"{label:50}", *(f"{key} {value:5.1f} " for key, value in figures.items()), flush=True)


def offline_ripples(lfp_uv: NDArray[Any], rate_hz: int, deviations: float) -> Spans:
    """Kay et al. (2016), with the package's own filter, which is made for 1500 Hz."""
    from ripple_detection import Kay_ripple_detector, filter_ripple_band

    resampled = signal.resample_poly(lfp_uv, OFFLINE_RATE_HZ, rate_hz)
    seconds, band = (
        np.arange(len(resampled)) / OFFLINE_RATE_HZ,
        filter_ripple_band(resampled[:, None]),
    )
    found = Kay_ripple_detector(
        seconds, band, np.zeros_like(seconds), OFFLINE_RATE_HZ, zscore_threshold=deviations
    )
    return np.rint(found[["start_time", "end_time"]].to_numpy() * 1e6).astype(np.int64)


def lfp_packets(counts: NDArray[Any]) -> Iterator[RawPackets]:
    """On channel 0. The file has no cortex, so the veto's channel is silent."""
    for first in range(0, len(counts), RATE_HZ):
        block = np.outer(counts[first : first + RATE_HZ], np.arange(32) == 0)
        yield build_packets((first + np.arange(len(block))) * 1e6 / RATE_HZ, block)


def study_ripples(file: Path, tune: bool) -> None:
    stored = io.loadmat(file)
    lfp_uv, rate_hz = stored["data_low"].ravel(), int(stored["fs_low"].item())
    counts = np.rint(signal.resample_poly(lfp_uv, RATE_HZ, rate_hz) / RAW_MICROVOLTS).astype(
        np.int32
    )
    offline = {z: offline_ripples(lfp_uv, rate_hz, z) for z in (2, 3)}
    end_us = len(lfp_uv) * 1_000_000 // rate_hz
    middle_us = (BURN_IN_US + end_us) // 2
    halves = {"first": (BURN_IN_US, middle_us), "second": (middle_us, end_us)}
    if tune:
        first_half = list(lfp_packets(counts[: middle_us * RATE_HZ // 1_000_000]))
        bands = [150, 250], [120, 250], [140, 220], [160, 240]
        trials = itertools.product(bands, (2, 4, 6), (12, 15, 18, 22, 27), (10, 100))
        for band, order, threshold, lockout_ms in trials:
            changes = {
                "band": {"filter": {"band": band, "order": order}},
                "ripples": {"threshold dev": threshold, "analysis lockout time": lockout_ms},
            }
            pulses_us = pulses_of("ripple-disruption.yaml", first_half, changes)
            label = f"{band} Hz, order {order}, threshold {threshold}, lockout {lockout_ms}"
            show(label, judge(offline[2], pulses_us, *halves["first"]))
        return
    for threshold, guarded in (
        (6, False),
        (8, False),
        (12, True),
        (15, True),
        (22, True),
        (27, True),
    ):
        changes = {"ripples": {"threshold dev": threshold}}
        changes |= {} if guarded else {"guard": {"min interval": 0, "rate cap": "60/1s"}}
        pulses_us = pulses_of("ripple-disruption.yaml", lfp_packets(counts), changes)
        for (z, spans_us), (half, period) in itertools.product(offline.items(), halves.items()):
            label = (
                f"threshold {threshold}{', no limits' * (not guarded)}, Kay z = {z}, {half} half"
            )
            show(label, judge(spans_us, pulses_us, *period))


def offline_bursts(spikes_us: NDArray[Any], duration_us: int) -> Spans:
    """As in Falcon's paper (Ciliberti and Kloosterman, 2017), in bins of 1 ms."""
    counts = np.bincount((spikes_us // 1000).astype(int), minlength=duration_us // 1000)
    rate = ndimage.gaussian_filter1d(counts.astype(float), 15)
    weight = 2 / (7500 + 1)  # a span of 7.5 s
    rate -= rate.mean()
    rate -= signal.filtfilt([weight], [1, weight - 1], rate, padtype="even", padlen=len(rate) - 1)
    rate -= rate.mean()
    spans: list[list[int]] = []
    for start, end in np.flatnonzero(np.diff(rate > 0, prepend=False, append=False)).reshape(-1, 2):
        if rate[start:end].max() <= 1.5 * rate.std():
            continue
        if spans and start - spans[-1][1] < 30:
            spans[-1][1] = end
        else:
            spans.append([start, end])
    return 1000 * np.array(spans, np.int64).reshape(-1, 2)


def study_bursts(seconds: int, tune: bool) -> None:
    scene = replace(Scene.random(electrodes=8), episodes=Episodes(burst_hz=0.7))
    duration_us = BURN_IN_US + seconds * 1_000_000
    for seed, name in [(1, "first")] if tune else [(1, "first"), (2, "second")]:
        recording = Recording(scene, duration_us, seed, start_us=0)
        blocks = list(recording.blocks())
        references = {
            "offline": offline_bursts(
                np.concatenate(list(recording.truth().values())), duration_us
            ),
            "truth": np.array([row[:2] for row in recording.episode_rows()]),
        }
        trials = [(10, 4), (10, 5), (20, 3), (20, 4), (20, 5)]
        for bin_ms, threshold in (
            itertools.product((10, 15, 20), (3, 3.5, 4, 5, 6)) if tune else trials
        ):
            changes = {"rate": {"bin size": bin_ms}, "bursts": {"threshold dev": threshold}}
            pulses_us = pulses_of("burst-detection.yaml", blocks, changes)
            for reference, spans_us in references.items():
                label = f"bins of {bin_ms} ms, threshold {threshold}, {reference}, {name} run"
                show(label, judge(spans_us, pulses_us, BURN_IN_US, duration_us))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["ripples", "bursts"])
    parser.add_argument("--lfp", type=Path, help=f"by default $SPIKEMATCH_TEST_DATA/{LFP}")
    parser.add_argument("--seconds", type=int, default=80, help="of each simulated run")
    parser.add_argument("--tune", action="store_true", help="try settings, on the first half only")
    given = parser.parse_args()
    if given.what == "bursts":
        study_bursts(given.seconds, given.tune)
    elif (file := given.lfp or Path(os.environ.get("SPIKEMATCH_TEST_DATA", "")) / LFP).is_file():
        study_ripples(file, given.tune)
    else:
        parser.error(f"there is no {file}; give --lfp, or set SPIKEMATCH_TEST_DATA")


if __name__ == "__main__":
    main()
