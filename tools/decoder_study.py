#!/usr/bin/env python3
"""Measure the clusterless decoder: its `speed`, a live `load` on one core, or a real `track`."""

import argparse
import json
import os
import tempfile
import time
from pathlib import Path

import numpy as np

from spikematch.decoder import (
    Decoder,
    DecoderOptions,
    MarkModel,
    Model,
    Source,
    Track,
    Transitions,
    reference,
)
from spikematch.decoder.streams import DECODED_FIELDS, SCORED_FIELDS
from spikematch.graph import GraphRun, RunOptions, parse_graph, read_stream

ARMS = [(0, 8), (13, 24), (29, 40)]
MAZE = Track.from_arms(ARMS)
OCCUPANCY = 500.0 * MAZE.on_track
TETRODES, MARKS, SIGMA, RATE_HZ = 64, 50_000, 20, 100


def marks_of(tetrode, count, seed=0, clusters=12):
    """Clusters from 60 to 320 µV, with a spread of 14; or one cloud, with a spread of 40."""
    centres = np.random.default_rng(tetrode).uniform(60, 320, (clusters, 4))
    random = np.random.default_rng([tetrode, seed])
    marks = random.normal(random.choice(centres, count), 14 if clusters > 1 else 40)
    return marks, random.choice(np.flatnonzero(MAZE.on_track), count)


def full_model():
    return Model({name: marks_of(name, MARKS) for name in range(TETRODES)}, OCCUPANCY, 500)


def numpy_versions(marks, bins):
    """All reuse their memory, and sum marks that were sorted by bin beforehand."""
    order = np.argsort(bins)
    visited, starts = np.unique(bins[order], return_index=True)

    def finish(weights):
        found = np.zeros(len(OCCUPANCY))
        sums = np.add.reduceat(weights, starts) / (SIGMA * np.sqrt(2 * np.pi))
        found[visited] = (sums + 1e-7) / OCCUPANCY[visited]
        return found / found.sum()

    columns, (square, part) = np.ascontiguousarray(marks[order].T), np.empty((2, len(marks)))

    def by_columns(mark):
        square[:] = 0
        for column, value in zip(columns, mark, strict=True):
            np.add(square, np.square(np.subtract(column, value, out=part), out=part), out=square)
        return finish(np.exp(np.multiply(square, -0.5 / SIGMA**2, out=part), out=part))

    def version(kind):
        # One matrix product gives every exponent. Centring keeps float32's digits.
        middle = marks.mean(axis=0)
        scaled = (marks[order] - middle) / SIGMA
        table = np.vstack([scaled.T, -0.5 * (scaled**2).sum(axis=1), np.ones(len(marks))])
        table, room = np.ascontiguousarray(table, kind), np.empty(len(marks), kind)

        def intensity(mark):
            query = (mark - middle) / SIGMA
            np.dot(np.array([*query, 1, -0.5 * query @ query], kind), table, out=room)
            np.maximum(room, -80, out=room)  # subnormal results are slow
            return finish(np.exp(room, out=room))

        return intensity

    return {
        "NumPy, by columns": by_columns,
        "NumPy, one product": version(np.float64),
        "the same in float32": version(np.float32),
    }


def spread(values_us):
    figures = np.percentile(values_us, [50, 99, 100])
    return (
        "median {:,.1f} µs, 99 % {:,.1f}, most {:,.0f}".format(*figures)
        + f", of {len(values_us):,}"
    )


def timed(call, arguments):
    times_us = []
    for each in arguments:
        began = time.perf_counter_ns()
        call(each)
        times_us.append((time.perf_counter_ns() - began) / 1000)
    return times_us


def speed(_):
    for clusters in 12, 1:
        marks, bins = marks_of(0, MARKS, clusters=clusters)
        queries = list(marks_of(0, 1000, 1, clusters)[0])
        versions = {
            "spikematch": MarkModel(marks, bins, OCCUPANCY).intensity,
            "NumPy, plain": lambda m, own=(marks, bins): reference.intensity(*own, OCCUPANCY, m),
        } | numpy_versions(marks, bins)
        times = {name: timed(call, queries) for name, call in versions.items()}
        for name, call in versions.items():
            error = max(abs(call(m) - versions["NumPy, plain"](m)).max() for m in queries[:20])
            ratio = np.median(times[name]) / np.median(times["spikematch"])
            print(f"{clusters}, {name}: {spread(times[name])}; {ratio:.1f} ×, off by {error:.0e}")
    model = full_model()
    for name, options in {
        "uniform": DecoderOptions(),
        "three states": DecoderOptions(transitions=Transitions.classifier()),
        "compatible": DecoderOptions(compatible=True),
    }.items():
        decoder, random = Decoder(MAZE, range(TETRODES), options, model), np.random.default_rng(1)
        marks, times = [marks_of(each, 1000, 1)[0] for each in range(TETRODES)], []
        for number in range(1000):
            for spike, group in enumerate(
                random.integers(TETRODES, size=RATE_HZ * TETRODES * 6 // 1000)
            ):
                decoder.spike(6000 * number + spike, group, marks[group][number])
            times += timed(decoder.update, [6000 * number + 8000])
        print(f"an update of {decoder.counts['used'] / 1000:.0f} spikes, {name}: {spread(times)}")


class Busy(Source):
    groups, recorded = range(TETRODES), True

    def __init__(self, seconds):
        self.end_us = int(seconds) * 10**6

    def open(self):
        random, count = np.random.default_rng(2), self.end_us * RATE_HZ // 10**6
        self.times_us = random.integers(self.end_us, size=TETRODES * count)
        self.marks = np.concatenate([marks_of(each, count, 1)[0] for each in self.groups])

    def read(self, feed):
        feed.lfp(np.arange(self.end_us * 3 // 2000) * 2000 // 3)
        feed.spikes(self.times_us, np.repeat(self.groups, len(self.marks) // TETRODES), self.marks)
        frames_us = np.arange(0, self.end_us, 33_333)
        feed.frames(frames_us, np.full((len(frames_us), 2), 9), 0, 0.5)
        return False


def load(given):
    """A spike is late if it is not yet scored 2 ms after its own time, on the host's clock."""
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {cores[-1]})
    thread = {"wait": "block"} if given.shared else {"wait": "spin", "cpu": cores[0]}
    with tempfile.TemporaryDirectory() as scratch:
        full_model().save(model := Path(scratch, "model.npz"))
        source = {"source": f"{__file__}:Busy", "arguments": {"seconds": given.seconds}}
        processors = {
            "source": ("PythonSource", source),
            "place": ("TrackPosition", {"track": {"arm bins": ARMS}}),
            "decoder": ("ClusterlessDecoder", {"model": str(model), "task state": 2}),
            "save": ("FileSerializer", {"format": "compact"}),
        }
        rules = ["source.tracking=place", "place=decoder.position", "source.clock=decoder.clock"]
        rules += ["source.spikes=decoder.spikes", "decoder.scored=save", "decoder.decoded=save"]
        entries = {
            name: {"class": kind, "options": own} for name, (kind, own) in processors.items()
        }
        graph = parse_graph(json.dumps({"processors": entries, "connections": rules}))
        options = RunOptions(**thread, duration_us=(given.seconds + 20) * 10**6)
        with GraphRun(graph, options, Path(scratch, "run"), control=False) as run:
            began_s = time.process_time(), time.monotonic()
            while not (run.over or run.finished):
                run.step()
            share = (time.process_time() - began_s[0]) / (time.monotonic() - began_s[1])
        files = sorted(Path(scratch, "run/save").glob("*.bin"))
        for file, fields, what in zip(
            files, (SCORED_FIELDS, DECODED_FIELDS), ("spike", "bin"), strict=True
        ):
            rows = read_stream(file)["signal"]
            wait, work = (rows[..., fields.index(name)].ravel() for name in ("wait_us", "work_us"))
            print(f"a {what}'s work: {spread(work)}\nwith its wait: {spread(wait + work)}")
            print(f"over 2 ms: {np.mean(wait + work > 2000):.3%}")
    print(f"{share:.0%} of one core; {graph.processors['decoder'].decoder.counts}")


def outline(xy):
    """A W maze's segments: three arms where the rat spent its time, and the bar that joins them."""
    from sklearn.cluster import KMeans

    best = None
    for along in 0, 1:
        low, high = np.percentile(xy[:, along], [0.5, 99.5])
        middle = xy[abs(xy[:, along] - (low + high) / 2) < (high - low) / 4]
        arms = KMeans(3, n_init=3, random_state=0).fit(middle[:, [1 - along]])
        if not best or arms.inertia_ / len(middle) < best[0]:
            best = (
                arms.inertia_ / len(middle),
                along,
                low,
                high,
                np.sort(arms.cluster_centers_[:, 0]),
            )
    _, along, low, high, across = best
    between = xy[np.abs(xy[:, [1 - along]] - across).min(axis=1) > 12, along]
    bar = np.median(between)
    tip = low if bar - low > high - bar else high
    lines = [[bar, each, tip, each] for each in across] + [[bar, across[0], bar, across[2]]]
    return np.array(lines)[:, [1, 0, 3, 2] if along else slice(None)]


def bin_centres(track):
    return np.array(
        [
            (each.x + share * each.dx, each.y + share * each.dy)
            for each in track.segments
            for share in (np.arange(each.bins) + 0.5) / each.bins
        ]
    )


def errors_cm(frames_s, xy, running, spikes, options):
    """Train on the first half, and decode the second. Spikes are (time, group, mark)."""
    track = Track.from_segments(outline(xy))
    centres, half_s = bin_centres(track), np.median(frames_s)
    bins = np.linalg.norm(xy[:, None] - centres, axis=2).argmin(axis=1)
    decoder = Decoder(track, sorted({group for _, group, _ in spikes}), options)
    steps = [(t, 0, n) for n, t in enumerate(frames_s)] + [(t, 1, rest) for t, *rest in spikes]
    steps += [(t, 2, None) for t in np.arange(half_s, frames_s[-1], options.bin_us / 1e6)]
    errors = []
    for time_s, kind, given in sorted(steps, key=lambda step: step[:2]):
        time_us = round(time_s * 1e6)
        if kind == 0:
            decoder.move(time_us, bins[given], running[given] and time_s < half_s)
        elif kind == 1:
            decoder.spike(time_us, *given)
        else:
            best = decoder.update(time_us).posterior.argmax()
            frame = frames_s.searchsorted(time_s - options.bin_us / 2e6)
            if running[frame]:
                errors.append(np.linalg.norm(centres[best] - xy[frame]))
    return errors


def track(given):
    data, random = dict(np.load(given.file)), np.random.default_rng(0)
    plain = {"dimensions": 1, "delay_us": 0}
    kinds = {
        "0.5 s, uniform": DecoderOptions(**plain, bin_us=500_000),
        "the same, compatible": DecoderOptions(**plain, bin_us=500_000, compatible=True),
        "6 ms, random walk": DecoderOptions(**plain, transitions=Transitions.random_walk(2.5)),
    }
    for epoch in 2, 4, 6:
        frames, own = data["pos_epoch"] == epoch, data["spike_epoch"] == epoch
        frames_s, running = data["pos_time_s"][frames], data["pos_speed_cm_s"][frames] > 8
        times_s, half_s = data["spike_time_s"][own], np.median(frames_s)
        rest = data["spike_tetrode"][own], data["spike_amplitude"][own]

        def median(
            times_s, options, place=(frames_s, data["pos_xy_cm"][frames], running), rest=rest
        ):
            errors = errors_cm(*place, list(zip(times_s, *rest, strict=True)), options)
            return np.median(errors), len(errors)

        for name, options in kinds.items():
            # The control turns the second half's spikes round in time, and keeps all else.
            shifts = random.uniform(0.1, 0.9, 5) * (span_s := frames_s[-1] - half_s)
            turned = (half_s + (times_s - half_s + shift) % span_s for shift in shifts)
            control = [median(np.where(times_s < half_s, times_s, t), options)[0] for t in turned]
            error, count = median(times_s, options)
            print(f"{epoch}, {name}: {error:.1f} cm ({count}); shuffled {np.median(control):.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    studies = parser.add_subparsers(required=True)
    parsers = {study: studies.add_parser(study.__name__) for study in (speed, load, track)}
    for study, own in parsers.items():
        own.set_defaults(study=study)
    parsers[load].add_argument("--seconds", type=int, default=30)
    parsers[load].add_argument(
        "--shared", action="store_true", help="The source and the records use that core too."
    )
    parsers[track].add_argument("file", help="Arrays named as in this function.")
    given = parser.parse_args()
    given.study(given)
