"""The posterior against the true position: the whole run, a stretch of running, and some events."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured
from numpy.typing import NDArray

from spikematch.decoder.records import Records
from spikematch.decoder.report import BIN_COLUMNS, while_running
from spikematch.decoder.streams import FEEDBACK
from spikematch.errors import SpikematchError, import_extra

FORMATS = ".png", ".svg", ".pdf"
MAX_COLUMNS, MAX_MARKS = 900, 2000
STRETCHES_S, AROUND_EVENT_S, CLOSE_UPS = (300, 20), 0.25, 4
SILENT_WEIGHT = 1e-3
ANIMAL, COLOURS = "#e4572e", ("#0072b2", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")


def check_plot(path: Path) -> None:
    """Before a run, which may take hours."""
    import_extra("matplotlib", "decoder")
    if path.suffix.lower() not in FORMATS:
        raise SpikematchError(f"{path} must end in {', '.join(FORMATS)}")


def plot_records(
    records: Records, path: Path, least_speed: float, pulses: Collection[tuple[int, str]] = ()
) -> None:
    check_plot(path)
    plot = _Plot(records, pulses)
    running = while_running(plot.bins, least_speed)
    chosen = plot.chosen_events()
    stretches_s = [each for each in STRETCHES_S if plot.times_s[-1] > 4 * each]
    rows = 1 + len(stretches_s) + bool(len(chosen))
    figure = import_extra("matplotlib.figure", "decoder").Figure(
        (12, 3 * rows), constrained_layout=True
    )
    grid = figure.add_gridspec(rows, max(1, len(chosen)))
    plot.overview(figure.add_subplot(grid[0, :]))
    for row, length_s in enumerate(stretches_s, 1):
        plot.stretch(figure.add_subplot(grid[row, :]), running, length_s)
    for place, event in enumerate(chosen):
        plot.close_up(figure.add_subplot(grid[-1, place]), event)
    figure.savefig(path, dpi=130)


def _literal(text: str) -> str:
    return text.replace("$", r"\$")


class _Plot:
    """Its time is that of the decoded bins end to end, so a clock that jumps does no harm."""

    def __init__(self, records: Records, pulses: Collection[tuple[int, str]]) -> None:
        self.records, self.bin_s = records, records.about["bin_us"] / 1e6
        self.bins, self.events = records.read("posteriors", BIN_COLUMNS), records.read("events")
        self.times_s = self.bin_s * np.arange(len(self.bins) + 1)
        self.places = [name for name in records.columns("posteriors") if name.startswith("bin_")]
        order = self.bins["timestamp_us"].argsort(kind="stable")
        before = self.bins["timestamp_us"][order].searchsorted(self.events["timestamp_us"], "right")
        self.event_rows = order[np.maximum(0, before - 1)] + 1
        self.names = np.char.decode(self.events["event"])
        self.kinds = list(dict.fromkeys(self.names.tolist()))
        pulsed = set(pulses)
        each = zip(self.events["timestamp_us"].tolist(), self.names.tolist(), strict=True)
        self.pulsed = np.array([event in pulsed for event in each], bool)

    def chosen_events(self) -> NDArray[Any]:
        """Spread through the run, of those that made a pulse if any did."""
        found = np.flatnonzero(self.pulsed | ~self.pulsed.any())
        places = np.linspace(0, len(found) - 1, min(CLOSE_UPS, len(found)))
        return np.asarray(found[places.astype(int)])

    def overview(self, axes: Any) -> None:
        self._draw(axes, 0, len(self.bins), "The whole run")
        edges = np.diff(self.bins["task_state"] == FEEDBACK, prepend=False, append=False)
        for place, span in enumerate(self.times_s[edges].reshape(-1, 2)):
            label = None if place else "feedback"
            axes.axvspan(*span, color="#f0e442", alpha=0.15, linewidth=0, label=label)
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")

    def stretch(self, axes: Any, running: NDArray[Any], length_s: float) -> None:
        """That with the most running."""
        length, title = max(1, round(length_s / self.bin_s)), "Running, in feedback"
        if not running.any():
            running, title = self.bins["speed"], "Running"
        sums = np.cumsum(running, dtype=float)
        first = int(np.argmax(sums[length:] - sums[:-length]))
        self._draw(axes, first, first + length, title)

    def close_up(self, axes: Any, event: int) -> None:
        row, reach = self.event_rows[event], max(5, round(AROUND_EVENT_S / self.bin_s))
        title = f"{_literal(self.names[event])} at {self.times_s[row]:,.2f} s"
        span = max(0, row - reach), min(len(self.bins), row + reach)
        self._draw(axes, *span, title, self.times_s[row])
        axes.axvline(0, color=self._colour(self.names[event]), linewidth=1)
        axes.set_xlabel("time from the event (s)")

    def _colour(self, name: str) -> str:
        return COLOURS[self.kinds.index(name) % len(COLOURS)]

    def _image(self, first: int, end: int, step: int) -> NDArray[Any]:
        """Each column is the mean of `step` time bins, of those that had a spike if any did."""
        sums = np.zeros((-(-(end - first) // step), len(self.places)))
        done = 0
        for block in self.records.blocks("posteriors", first, end):
            values = structured_to_unstructured(block[self.places])
            weights = np.where(block["spikes"] > 0, 1, SILENT_WEIGHT)
            columns, starts = np.unique((done + np.arange(len(block))) // step, return_index=True)
            sums[columns] += np.add.reduceat(values * weights[:, None], starts)
            done += len(block)
        return np.asarray(sums / np.maximum(sums.sum(axis=1, keepdims=True), 1e-30))

    def _draw(self, axes: Any, first: int, end: int, title: str, zero_s: float = 0) -> None:
        step, times_s, top = (
            -(-(end - first) // MAX_COLUMNS),
            self.times_s - zero_s,
            len(self.places),
        )
        image = self._image(first, end, step)
        axes.imshow(
            image.T,
            "Greys",
            aspect="auto",
            interpolation="nearest",
            origin="lower",
            extent=(
                times_s[first],
                times_s[first] + len(image) * step * self.bin_s,
                -0.5,
                top - 0.5,
            ),
            vmin=0,
            vmax=max(2 / top, np.percentile(image, 99.5)),
        )
        shown = slice(first, end, max(1, step // 4))
        where = self.bins["position_bin"][shown]
        seen_s = (times_s[shown] + self.bin_s / 2)[where >= 0]
        dots = {"color": ANIMAL, "markersize": 1.5, "markeredgewidth": 0, "rasterized": True}
        axes.plot(seen_s, where[where >= 0], "o", **dots)
        axes.plot([], [], color=ANIMAL, label="the animal")
        lane = 0.04 * top
        for place, name in enumerate(self.kinds):
            own = (self.names == name) & (self.event_rows > first) & (self.event_rows <= end)
            for pulsed, label in (False, name), (True, f"{name}, pulsed"):
                if len(rows := self.event_rows[own & (self.pulsed == pulsed)]):
                    rows = rows[np.unique(rows * MAX_MARKS // (end - first), True)[1]]
                    axes.plot(
                        times_s[rows],
                        np.full(len(rows), top + lane * (place + 0.5)),
                        "v",
                        color=self._colour(name),
                        markersize=5,
                        fillstyle="full" if pulsed else "none",
                        label=_literal(label),
                    )
        axes.set(xlim=times_s[[first, end]], ylim=(-0.5, top + lane * (len(self.kinds) + 0.3)))
        axes.set_title(title, loc="left", fontsize="medium")
        axes.set_xlabel("time (s)")
        self._name_arms(axes)

    def _name_arms(self, axes: Any) -> None:
        arms = self.records.about["arms"]
        if len(arms) > 12:
            axes.set_ylabel("position bin")
            return
        names = [f"arm {name}" if name.isdigit() else _literal(name) for name in arms]
        axes.set_yticks([np.median(bins) for bins in arms.values()], names)
        axes.tick_params(axis="y", length=0)
        for edge in {edge for bins in arms.values() for edge in (min(bins), max(bins) + 1)}:
            axes.axhline(edge - 0.5, color="0.6", linewidth=0.5)
