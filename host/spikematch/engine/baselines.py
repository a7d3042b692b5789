"""What the engine is measured against: the floor, and the thesis's algorithm in plain C."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from spikematch.engine import image
from spikematch.engine.linux import Output
from spikematch.engine.native import ffi, lib
from spikematch.threads import start_thread
from spikematch.units.unit import BAND_SAMPLES, EnvelopeSite, Integers


class Thesis:
    """Algorithm 1 on raw counts. The sites have one wire, and as many units, each."""

    def __init__(self, sites: Sequence[EnvelopeSite]) -> None:
        bands = np.zeros((len(sites), len(sites[0].units)), image.BAND)
        for row, site in zip(bands, sites, strict=True):
            row["low"] = [unit.template.low_counts[:, 0] for unit in site.units]
            row["high"] = [unit.template.high_counts[:, 0] for unit in site.units]
        self._bands = ffi.from_buffer("struct sm_band[]", bands)
        self._windows = ffi.new(
            "struct sm_thesis_window[]", [{"channel": site.channels[0]} for site in sites]
        )
        # A sample inside its band meets two bounds, and any other meets one.
        threshold = sites[0].threshold - BAND_SAMPLES
        fields = self._bands, self._windows, bands.shape[1], len(sites), threshold
        self.pointer = ffi.new("struct sm_thesis *", fields)

    def count_matches(self, counts: Integers) -> int:
        counts, before = np.ascontiguousarray(counts, np.int32), self.pointer.matches
        lib.sm_thesis_scan(self.pointer, ffi.from_buffer("int32_t[]", counts), *counts.shape)
        return int(self.pointer.matches - before)


@contextmanager
def responding(
    socket: int, output: Output, thesis: Thesis | None, cpu: int, priority: int
) -> Iterator[None]:
    """Meanwhile a thread spins on the socket. With no `thesis` it is the floor."""
    fields = socket, output.fields, thesis.pointer if thesis else ffi.NULL, cpu, priority
    responder = ffi.new("struct sm_responder *", fields)
    thread = start_thread("baseline", lib.sm_respond, responder)
    try:
        yield
    finally:
        responder.stopping = 1
        thread.join()
