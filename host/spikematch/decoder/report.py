"""How well a run decoded, from its records."""

import csv
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikematch.decoder.records import Records
from spikematch.decoder.streams import FEEDBACK
from spikematch.engine.events import Pulse
from spikematch.runs.folder import TABLES

VERSION = 1
BIN_COLUMNS = "timestamp_us", "spikes", "position_bin", "speed", "task_state", "peak_bin"


def pulses_in(folder: Path) -> list[tuple[int, str]]:
    """The time and the event of each."""
    with (folder / TABLES[Pulse]).open(encoding="utf-8", newline="") as file:
        rows = csv.DictReader(file)
        return [(int(row["timestamp_us"]), row["unit"].removeprefix("'")) for row in rows]


def while_running(bins: NDArray[Any], least_speed: float) -> NDArray[np.bool_]:
    """The time bins in which the decoded position can be judged: the model did not learn them."""
    running = (bins["speed"] >= least_speed) & (bins["position_bin"] >= 0)
    return np.asarray(running & (bins["task_state"] == FEEDBACK))


def measure(records: Records, least_speed: float) -> dict[str, Any]:
    bins = records.read("posteriors", BIN_COLUMNS)
    judged = bins[while_running(bins, least_speed) & (bins["spikes"] > 0)]
    errors_cm = _distances_cm(records)[judged["position_bin"], judged["peak_bin"]]
    median_cm = float(np.median(errors_cm)) if len(judged) else np.inf
    timings, spikes = records.sample("timings"), records.sample("spikes")
    bin_s = records.about["bin_us"] / 1e6
    return {
        "time_bins": len(bins),
        "decoded_s": round(len(bins) * bin_s, 3),
        "feedback_s": round(int(np.sum(bins["task_state"] == FEEDBACK)) * bin_s, 3),
        "unplaced_s": round(int(np.sum(bins["position_bin"] < 0)) * bin_s, 3),
        "judged_bins": len(judged),
        "median_error_cm": round(median_cm, 2) if median_cm < np.inf else None,
        "events": dict(Counter(each.decode() for each in records.read("events")["event"])),
        "timing_us": {
            f"{name}_{what}": _spread(rows[f"{what}_us"])
            for name, rows in (("spike", spikes), ("bin", timings))
            for what in ("wait", "work")
        },
        "dropped_rows": records.dropped,
    }


def _distances_cm(records: Records) -> NDArray[Any]:
    """A random walk may not step between two outer arms, but the way there has a length."""
    from scipy.sparse.csgraph import shortest_path

    steps = records.file["distances_cm"][:]
    return np.asarray(shortest_path(steps, "FW") if np.isinf(steps).any() else steps)


def _spread(values: NDArray[Any]) -> dict[str, float] | None:
    if not values.any():
        return None
    median, p99 = np.percentile(values, [50, 99]).tolist()
    return {"median": round(median, 2), "p99": round(p99, 2)}
