"""What speed costs in accuracy: cross-validate the same units under many settings."""

from dataclasses import dataclass, field, replace

from spikematch.errors import SpikematchError
from spikematch.learning.cross_validation import Tally
from spikematch.learning.learn import read_examples
from spikematch.learning.options import LearnOptions
from spikematch.learning.recording import Progress
from spikematch.learning.site_fit import SiteFit
from spikematch.learning.sources import Sources

LOOKAHEADS = (0, 2, 4, 6, 8, 12, 16, 23)
CERTAINTIES = (1, 2, 3, 4, 6, 10)
THRESHOLDS = range(58, 65)
ALWAYS_WAIT = 200


@dataclass(frozen=True)
class Point:
    setting: float
    precision: float | None
    recall: float
    specificity: float | None
    """The share of the other recorded spikes that were not matched."""
    delay_us: int | None

    @classmethod
    def of(cls, setting: float, tally: Tally) -> "Point":
        precision, specificity = (
            None if share is None else round(share, 3)
            for share in (tally.precision, tally.specificity)
        )
        return cls(setting, precision, round(tally.recall, 3), specificity, tally.delay_us)

    @property
    def f1(self) -> float:
        return 2 / (1 / self.precision + 1 / self.recall) if self.precision else 0.0


@dataclass(frozen=True)
class Evaluation:
    """One unit's figures, for each value of a setting."""

    certainty: list[Point] = field(default_factory=list)
    lookahead: list[Point] = field(default_factory=list)
    """With every match made to wait that long."""
    threshold: list[Point] = field(default_factory=list)
    """Of the envelope."""


def evaluate_sources(
    sources: Sources, options: LearnOptions, progress: Progress | None = None
) -> dict[str, Evaluation]:
    if sources.bounds:
        raise SpikematchError(f"{sources.bounds[0]} holds no spikes to try; give spike files")
    results: dict[str, Evaluation] = {}
    # Examples that are read for the envelope serve both matchers.
    for examples in read_examples(sources, replace(options, method="envelope"), progress):
        results |= evaluate_fit(SiteFit(examples, options))
    if not results:
        raise SpikematchError("there is no unit to evaluate; check the files and --cell")
    return results


def evaluate_fit(site_fit: SiteFit) -> dict[str, Evaluation]:
    results = {f"{site_fit.examples.name}.{cell}": Evaluation() for cell in site_fit.cells}
    if not results:
        return results
    early, envelope = (site_fit.validation(method=method) for method in ("early", "envelope"))
    sweeps = [
        ("certainty", early, CERTAINTIES, {}),
        ("lookahead", early, LOOKAHEADS, {"certainty": ALWAYS_WAIT}),
        ("threshold", envelope, THRESHOLDS, {}),
    ]
    for setting, validation, values, fixed in sweeps:
        for value in values:
            tallies = validation.tallies(None, **fixed, **{setting: value})
            for result, tally in zip(results.values(), tallies, strict=True):
                getattr(result, setting).append(Point.of(value, tally))
    return results
