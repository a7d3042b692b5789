"""What a verdict demands. `docs/collision.md` gives the reasons."""

from dataclasses import dataclass

from spikematch.config.text import suggest
from spikematch.errors import SpikematchError

PRESETS = ("electrical", "optogenetic")


@dataclass(frozen=True)
class Criteria:
    preset: str = "electrical"
    longest_latency_us: int = 100_000
    alpha: float = 0.01
    """The chance, over a whole screen, of taking luck for a collision."""
    shortest_latency_us: int = 1500
    """A unit is called silent or synaptic only if it could be seen from this latency on."""

    def __post_init__(self) -> None:
        if self.preset not in PRESETS:
            raise SpikematchError(
                f"there is no preset {self.preset!r}; {suggest(self.preset, PRESETS)}"
            )
        if not 5_000 <= self.longest_latency_us <= 500_000:
            raise SpikematchError("choose a longest latency from 5ms to 500ms")
        if not 0 <= self.shortest_latency_us < self.longest_latency_us:
            raise SpikematchError("choose a shortest latency under the longest")
        if not 0 < self.alpha <= 0.1:
            raise SpikematchError("choose an alpha above 0, and up to 0.1")

    def jitter_limit_us(self, latency_us: float) -> float:
        if self.preset == "electrical":
            return max(200, 0.01 * latency_us)
        return max(500, 0.05 * latency_us)

    @property
    def edges_us(self) -> tuple[int, ...]:
        """Where the collision boundary may lie, from the latency. The first is sure to collide.

        An opsin takes milliseconds to excite the axon. That adds to the latency, and gives the
        spontaneous spike time to pass.
        """
        return (200, 600, 1000) if self.preset == "electrical" else (-4000, -2000, 0)

    @property
    def last_edge_us(self) -> int:
        """No axon is refractory for longer."""
        return 3000

    @property
    def following_period_us(self) -> int:
        return 4000 if self.preset == "electrical" else 10_000
