"""Draw evaluations: a row for each unit."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from spikematch.learning.evaluation import Evaluation, Point
from spikematch.units.plot import check_picture_path, new_figure

MAX_DRAWN = 32


def plot_evaluations(evaluations: Mapping[str, Evaluation], path: str | Path) -> None:
    check_picture_path(path)
    drawn = list(evaluations.items())[:MAX_DRAWN]
    figure = new_figure(12, 2.5 * len(drawn) + 0.6)
    rows = figure.subplots(len(drawn), 3, squeeze=False, sharex="col", sharey="row")
    for (name, evaluation), (speed, errors, envelope) in zip(drawn, rows, strict=True):
        _against_delay(speed, evaluation.lookahead, "f1", "fixed wait (--lookahead)", "0.55")
        _against_delay(speed, evaluation.certainty, "f1", "as soon as clear (--certainty)", "C0")
        _against_delay(errors, evaluation.certainty, "precision", "precision", "C3")
        _against_delay(errors, evaluation.certainty, "recall", "recall", "C2", labels=False)
        thresholds = [point.setting for point in evaluation.threshold]
        for measure, colour in ("specificity", "C4"), ("recall", "C2"), ("precision", "C3"):
            values = [getattr(point, measure) for point in evaluation.threshold]
            envelope.plot(thresholds, values, "o-", color=colour, markersize=3, label=measure)
        speed.set_ylabel(name, fontweight="bold")
        speed.set_ylim(-0.03, 1.12)
    for axis in rows.flat:
        axis.grid(alpha=0.25)
        axis.spines[["top", "right"]].set_visible(False)
    titles = "Early matcher: F1", "Early matcher, by --certainty", "Envelope"
    below = *["median delay from the peak, µs"] * 2, "--threshold: bounds met, of 64"
    for top, bottom, title, label in zip(rows[0], rows[-1], titles, below, strict=True):
        top.set_title(title)
        top.legend(fontsize=8, frameon=False)
        bottom.set_xlabel(label)
    if len(drawn) < len(evaluations):
        figure.suptitle(f"The first {len(drawn)} of {len(evaluations)} units")
    figure.savefig(path)


def _against_delay(
    axis: Any, points: list[Point], measure: str, label: str, colour: str, labels: bool = True
) -> None:
    points = [point for point in points if point.delay_us is not None]
    places = [(point.delay_us or 0, getattr(point, measure)) for point in points]
    axis.plot(*zip(*places, strict=True), "o-", color=colour, markersize=3, label=label)
    last_us = -1000
    for point, place in zip(points, places, strict=True):
        if labels and place[0] - last_us > 25:
            last_us, offset = place[0], (0, -10 if colour == "0.55" else 5)
            style = {"color": colour, "fontsize": 7, "ha": "center"}
            axis.annotate(f"{point.setting:g}", place, offset, textcoords="offset points", **style)
