"""What flows between the decoder's processors. Timestamps are in microseconds."""

from dataclasses import dataclass
from typing import Any

from spikematch.decoder.track import Track
from spikematch.engine.decoding import SHARP_SLOTS, enum_names
from spikematch.graph.options import Option, whole
from spikematch.graph.states import State
from spikematch.graph.streams import DataType

_POSITION = enum_names("position_column", "SM_POSITION_")[:-1]
DECODED_FIELDS = enum_names("decoded_column", "SM_DECODED_")[:-1]
SCORED_FIELDS = enum_names("scored_column", "SM_SCORED_")[:-1]

MARK = DataType("mark")
"""A spike: its group's place in the stream's `about`, which lists their ids; then its mark."""
TRACKING = DataType("tracking", _POSITION[:-2])
"""A camera frame. A segment below 0 is found from the track's geometry."""
POSITION = DataType("position", _POSITION)
"""The same, with the bin, or -1, and the speed in cm/s. Its `about` is an `Arena`."""
DECODED = DataType("decoded")
"""A time bin. This and the next two have a `Decoding` as their `about`."""
SCORED = DataType("scored")
"""A spike: `SCORED_FIELDS`, its mark, and its intensity."""
OCCUPANCY = DataType("occupancy")
"""A frame: whether it was learned, and each bin's count of those that were."""

TRAINING, FEEDBACK = 1, 2
TASK_STATE = Option("task state", whole(0, 1000), TRAINING, "1 trains, and 2 gives feedback.")
TASK = State("task state", TRAINING)


@dataclass(frozen=True)
class Arena:
    track: Track
    cm_per_pixel: float


@dataclass(frozen=True)
class Decoding:
    """Where things lie in a decoded row, after `DECODED_FIELDS`."""

    track: Track
    groups: tuple[int, ...]
    dimensions: int
    states: tuple[str, ...]
    bin_us: int

    @property
    def sharp(self) -> slice:
        """Places in `groups`, or -1."""
        return slice(len(DECODED_FIELDS), len(DECODED_FIELDS) + SHARP_SLOTS)

    @property
    def likelihood(self) -> slice:
        return slice(self.sharp.stop, self.sharp.stop + self.track.bins)

    @property
    def posterior(self) -> slice:
        return slice(self.likelihood.stop, self.likelihood.stop + self.track.bins)

    @property
    def state_probabilities(self) -> slice:
        return slice(self.posterior.stop, self.posterior.stop + len(self.states))

    def describe(self) -> dict[str, Any]:
        """The first column of each part, and the names, for the page."""
        parts = "likelihood", "posterior", "state_probabilities"
        return {
            "columns": {name: place for place, name in enumerate(DECODED_FIELDS)}
            | {name: getattr(self, name).start for name in parts},
            "bins": self.track.bins,
            "arms": {name: list(map(int, bins)) for name, bins in self.track.arms.items()},
            "states": self.states,
        }
