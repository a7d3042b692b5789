"""Run the C matchers over a signal in memory, with no guard and no packets."""

from typing import Any

import numpy as np

from spikematch.engine.image import dtype_of
from spikematch.engine.native import Block, ffi, lib
from spikematch.engine.plan import Plan
from spikematch.errors import SpikematchError
from spikematch.units.unit import Integers

MATCH = dtype_of("struct sm_match")
FOUND = np.dtype([("sample", np.int64), ("unit", np.int32), ("age", np.int32), ("score", np.int32)])


def scan(plan: Plan, counts: Integers, kernels: str | None = None) -> Any:
    """The matches in counts[sample, channel]: records of deciding sample, unit, age and score."""
    counts = np.ascontiguousarray(counts, np.int32)
    if not plan.channels <= counts.shape[1] <= lib.SM_MAX_CHANNELS:
        raise SpikematchError(f"the units need {plan.channels} channels, not {counts.shape[1]}")
    chosen = lib.sm_kernels_find(kernels.encode() if kernels else ffi.NULL)
    size = lib.sm_plan_memory(plan.image, len(plan.image))
    if not chosen or not size:
        raise SpikematchError("the plan is malformed" if chosen else f"this CPU lacks {kernels}")
    plan_memory, detector_memory = Block(size), Block(lib.sm_detector_memory())
    loaded = lib.sm_plan_create(plan_memory.pointer, plan.image, len(plan.image))
    detector = lib.sm_detector_create(detector_memory.pointer, chosen, loaded)

    buffer = np.zeros(16 * lib.SM_MAX_NODES, MATCH)
    matches = ffi.from_buffer("struct sm_match[]", buffer)
    state = ffi.new("struct sm_scan *", [matches, len(buffer), 0, 0, round(1e9 / plan.rate_hz)])
    found = [np.zeros(0, FOUND)]
    while len(counts):
        state.count = 0
        samples = ffi.from_buffer("int32_t[]", counts)
        counts = counts[lib.sm_scan_samples(state, detector, samples, *counts.shape) :]
        found.append(buffer[: state.count].astype(FOUND))
    return np.concatenate(found)
