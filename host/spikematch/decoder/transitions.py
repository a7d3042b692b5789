"""How the represented position may move from one time bin to the next."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spikematch.config.text import suggest
from spikematch.decoder.track import Track
from spikematch.engine.decoding import MAX_STATES, Floats, enum_names
from spikematch.errors import SpikematchError

MOVEMENTS = "identity", "uniform", "random walk"
STATES = "stationary", "continuous", "fragmented"
STATE_MOVEMENTS = (MOVEMENTS[0], MOVEMENTS[2], MOVEMENTS[1]) * 2 + (MOVEMENTS[1],) * 3


@dataclass(frozen=True, eq=False)
class Transitions:
    """States, the chance of each switch, and the movement that goes with it: [from][to].

    A movement is one of `MOVEMENTS`, or a matrix [from bin, to bin] of your own.
    """

    states: Sequence[str] = ("uniform",)
    switches: ArrayLike = ((1.0,),)
    movements: Sequence[Sequence[Any]] = field(default=(("uniform",),), repr=False)
    step_cm: float = 6.0
    """The deviation of a random walk's step."""

    def __post_init__(self) -> None:
        count = len(self.states)
        if not 0 < count <= MAX_STATES or len(set(self.states)) < count:
            raise SpikematchError(f"give 1 to {MAX_STATES} states, with different names")
        if [len(row) for row in self.movements] != [count] * count:
            raise SpikematchError(f"give {count} × {count} movements, from each state to each")
        if not 0 < self.step_cm < np.inf:
            raise SpikematchError("a random walk needs a step above 0")
        _stochastic(self.switches, np.ones(count, bool), "the switches between states")

    @classmethod
    def random_walk(cls, step_cm: float = 6.0) -> "Transitions":
        return cls(("continuous",), movements=(("random walk",),), step_cm=step_cm)

    @classmethod
    def classifier(
        cls,
        stay: float = 0.98,
        step_cm: float = 6.0,
        states: Sequence[str] = STATES,
        movements: Sequence[Sequence[Any]] | None = None,
    ) -> "Transitions":
        """Each state lasts with the chance `stay`, and otherwise gives way to any other."""
        count = len(states)
        switches = np.where(np.eye(count), stay, (1 - stay) / max(1, count - 1))
        movements = movements or [STATE_MOVEMENTS[first : first + 3] for first in (0, 3, 6)]
        return cls(tuple(states), switches if count > 1 else [[1.0]], movements, step_cm)

    def matrix(self, movement: Any, track: Track) -> Floats:
        on_track = track.on_track
        if not isinstance(movement, str):
            return _stochastic(movement, on_track, "a movement")
        if movement not in MOVEMENTS:
            raise SpikematchError(f"{movement!r} is no movement; {suggest(movement, MOVEMENTS)}")
        weights = {
            "identity": np.diag(on_track),
            "uniform": np.outer(on_track, on_track),
            "random walk": np.exp(-0.5 * (track.distances_cm / self.step_cm) ** 2),
        }[movement]
        return np.asarray(weights / np.maximum(weights.sum(axis=1, keepdims=True), 1))

    def chain(self, track: Track) -> dict[str, NDArray[Any]]:
        """The arrays of `struct sm_chain`. Two of the movements need no matrix there."""
        *plain, _ = enum_names("movement", "SM_MOVEMENT_")
        numbers, matrices = [], [self.matrix("random walk", track)]
        known = [*plain, "random walk"]
        for movement in (each for row in self.movements for each in row):
            if isinstance(movement, str) and movement in known:
                numbers.append(known.index(movement))
            else:
                numbers.append(len(plain) + len(matrices))
                matrices.append(self.matrix(movement, track))
        return {
            "on_track": track.on_track,
            "switches": np.asarray(self.switches),
            "movements": np.array(numbers),
            "matrices": np.array(matrices),
        }


def _stochastic(given: ArrayLike, used: NDArray[np.bool_], what: str) -> Floats:
    matrix = np.asarray(given, np.float64)
    if matrix.shape == (len(used), len(used)) and np.all((matrix >= 0) & (matrix <= 1)):
        matrix = matrix * np.outer(used, used)
        if np.allclose(matrix.sum(axis=1), used):
            return matrix
    raise SpikematchError(f"{what} must be {len(used)} rows of as many chances, each summing to 1")
