"""The last few time bins, as a user's rule sees them."""

from collections.abc import Iterable
from dataclasses import dataclass

from spikematch.decoder.track import Track
from spikematch.engine.decoding import Floats
from spikematch.errors import SpikematchError


def bins_of(track: Track, place: str | Iterable[int], tip: int | None = None) -> list[int]:
    """Those of an arm or of a list, each once; or only the last `tip` of them."""
    if not isinstance(place, Iterable):
        raise SpikematchError(f"give an arm's name in quotes, or a list of bins, and not {place!r}")
    bins = list(dict.fromkeys(track.arm(place) if isinstance(place, str) else place))
    on_track = track.on_track
    for bin in bins:
        if not (0 <= bin < track.bins and on_track[bin]):
            raise SpikematchError(f"the track has no bin {bin}; give bins that lie in its arms")
    if tip is not None and not 0 < tip <= len(bins):
        raise SpikematchError(f"a tip of {tip} bins does not fit; give 1 to {len(bins)}")
    return bins[-tip:] if tip else bins


@dataclass(frozen=True, eq=False)
class Window:
    """What a `DecoderRule` gives its function. An array's rows are time bins, oldest first."""

    time_us: int
    posteriors: Floats
    likelihoods: Floats
    state_probabilities: Floats
    states: tuple[str, ...]
    spikes: Floats
    """How many were used in each time bin."""
    sharp_groups: frozenset[int]
    """The ids of the groups that had a sharp spike."""
    bin: int
    speed: float
    """These two are the animal's, now. Its speed is in cm/s."""
    xy: tuple[float, float] | None
    """Between its LEDs, in the camera's units, if the rule has a position input."""
    track: Track

    def mass(
        self, place: str | Iterable[int], tip: int | None = None, *, likelihood: bool = False
    ) -> float:
        """The mean posterior in an arm or a list of bins, or in the last `tip` bins of that."""
        rows = self.likelihoods if likelihood else self.posteriors
        return float(rows[:, bins_of(self.track, place, tip)].sum()) / len(rows)
