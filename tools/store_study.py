#!/usr/bin/env python3
"""Measure the spike store on loopback: `ingest`, many `systems`, a `pattern`, or `feedback`."""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from spikematch.store import Listener, Pattern, Query, Sender, open_store

MILLION_WORDS = 1_000_000 // 32
RANDOM = np.random.default_rng(0)


def sparse(bins, words):
    """Neurons that fire at 10 Hz."""
    return np.packbits(RANDOM.random((bins, 32 * words), np.float32) < 0.01, axis=1).view(np.uint32)


def spread(values, unit):
    figures = np.percentile(values, [50, 99, 100])
    return "median {:,.3g} {unit}, 99 % {:,.3g}, most {:,.3g}, of {count:,}".format(
        *figures, unit=unit, count=len(values)
    )


@contextmanager
def serving(path):
    """The address, and a function that gives the server's memory in MB."""
    command = [sys.executable, "-m", "spikematch", "store", "serve", path, "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as server:
        try:
            port = int(re.search(rb":(\d+),", server.stderr.readline())[1])
            statm = Path(f"/proc/{server.pid}/statm")
            yield ("127.0.0.1", port), lambda: int(statm.read_text().split()[1]) * 4096 / 1e6
        finally:
            server.terminate()
            server.communicate()


def ingest(folder, _):
    """2 GB in SpikeBit's messages of 20 bins, until the last is acknowledged."""
    for words in 1000, 10_000, MILLION_WORDS:
        rows, rates = sparse(20, words), []
        count = (2 << 30) // rows.nbytes
        for name in "plain", "store.h5", "plain":
            os.sync()
            with ExitStack() as stack:
                if name == "plain":
                    file = stack.enter_context((folder / name).open("wb", 0))
                    send, finish = lambda _, rows, file=file: file.write(rows), file.flush
                else:
                    address, _ = stack.enter_context(serving(folder / name))
                    sender = stack.enter_context(Sender(address, "one", 32 * words))
                    send, finish = sender.send, sender.flush
                began_s = time.perf_counter()
                for number in range(count):
                    send(20 * number, rows)
                finish()
                rates.append(count * rows.size / (time.perf_counter() - began_s) / 1e6)
            (folder / name).unlink()
        print(
            f"{32 * words:,} neurons: {rates[1]:.0f} M words/s; a plain file {rates[0]:.0f} and "
            f"{rates[2]:.0f}; ratio {2 * rates[1] / (rates[0] + rates[2]):.2f}"
        )


def systems(folder, given):
    """Ten of 320,000 neurons in real time. Each bin's first word is its number."""
    words, bins = 10_000, 1000 * given.seconds
    pool, waits_s, sizes_mb = sparse(997, words), [], []

    def rows_of(system, first, last):
        numbers = np.arange(first, last)
        rows = pool[(numbers + 89 * system) % len(pool)]
        rows[:, 0] = numbers
        return rows

    with serving(folder / "store.h5") as (address, size_mb), ExitStack() as stack:
        senders = [stack.enter_context(Sender(address, f"s{n}", 32 * words)) for n in range(10)]
        began_s = time.monotonic()
        for first in range(0, bins, 20):
            time.sleep(max(0, began_s + (first + 20) / 1000 - time.monotonic()))
            for system, sender in enumerate(senders):
                sender.send(first, rows_of(system, first, first + 20), copy=False)
            stored = min(each.report()["acknowledged"] for each in senders)
            waits_s.append(time.monotonic() - began_s - stored / 1000)
            sizes_mb.append(size_mb())
        for sender in senders:
            sender.flush()
        print(f"all was stored after {time.monotonic() - began_s:.2f} s")
    print(f"behind real time: {spread(waits_s, 's')}")
    print(f"server: {sizes_mb[250]:.0f} MB after 5 s, and at most {max(sizes_mb):.0f}")
    with open_store(folder / "store.h5") as store:
        wrong = sum(
            np.count_nonzero(store.words(*span, f"s{system}") != rows_of(system, *span))
            for span in ((first, first + 200) for first in range(0, bins, 200))
            for system in range(10)
        )
        print(f"{wrong} wrong words in {store.bins:,} bins, {store.missing().sum()} missing")
    (folder / "store.h5").unlink()
    os.sync()
    with (folder / "plain").open("wb", 0) as plain:
        began_s = time.monotonic()
        for first in range(0, 10 * bins, 20):
            plain.write(rows_of(0, first, first + 20))
        print(f"the same bytes go into a plain file in {time.monotonic() - began_s:.1f} s")


def pattern(*_):
    """A million neurons × 10 bins."""
    rows, wanted = sparse(10, MILLION_WORDS), sparse(10, MILLION_WORDS)
    ours, table = Pattern(wanted), np.array([n.bit_count() for n in range(1 << 16)], np.uint8)
    pairs, room = [each.view(np.uint64) for each in (rows, wanted)], np.empty_like(rows).view("u8")

    def count(words):
        if hasattr(np, "bitwise_count"):
            return np.bitwise_count(words).sum(dtype=np.uint32)
        return table[words.view(np.uint16)].sum(dtype=np.uint32)

    versions = {
        "spikematch: equality, mask and similarity": lambda: ours.compare(rows),
        f"NumPy {np.__version__}: the same": lambda: (
            count(np.bitwise_and(*pairs, out=room)),
            count(pairs[0]),
        ),
        "NumPy: equality alone": lambda: np.array_equal(*pairs),
    }
    for name, version in versions.items():
        times_us = []
        for _ in range(2000):
            began_ns = time.perf_counter_ns()
            version()
            times_us.append((time.perf_counter_ns() - began_ns) / 1000)
        print(f"{name}: {spread(times_us, 'µs')}")


def feedback(folder, given):
    """A million neurons, a bin a message. A pattern of 10 bins ends every 20 ms."""
    pool, sent_ns, waits_ms = sparse(20, MILLION_WORDS), {}, []

    def hear(hit):
        waits_ms.append((time.perf_counter_ns() - sent_ns[hit.time_us // 1000 - 1]) / 1e6)

    query = Query("again", "similar", pool[:10], threshold=0.9)
    with (
        serving(folder / "store.h5") as (address, _),
        Sender(address, "one", 1_000_000) as sender,
        Listener(address, [query], on_hit=hear),
    ):
        began_s = time.monotonic()
        for bin in range(1000 * given.seconds):
            time.sleep(max(0, began_s + bin / 1000 - time.monotonic()))
            sent_ns[bin] = time.perf_counter_ns()
            sender.send(bin, pool[bin % 20])
        sender.flush()
    print(f"{spread(waits_ms, 'ms')}; {50 * given.seconds:,} were due")


if __name__ == "__main__":
    studies = {each.__name__: each for each in (ingest, systems, pattern, feedback)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--seconds", type=int, default=60)
    parser.add_argument("--folder", help="On the disk to try. `systems` writes 0.4 GB a second.")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.folder) as scratch:
        studies[options.study](Path(scratch), options)
