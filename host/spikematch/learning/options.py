"""The choices that a user has in making units."""

from dataclasses import dataclass
from pathlib import Path

from spikematch.errors import SpikematchError
from spikematch.recordings import SignalFacts, SignalSource
from spikematch.units.unit import (
    BAND_SAMPLES,
    ENVELOPE_FILTERS,
    LONGEST_LOOKAHEAD,
    MAX_CHANNELS,
    RATES_HZ,
    require_range,
)

METHODS = ("early", "envelope")


@dataclass(frozen=True, kw_only=True)
class LearnOptions(SignalFacts):
    method: str = "early"
    raw: SignalSource | None = None
    """The recording that the spike files or the sorting were made from."""
    labels: tuple[str | Path, ...] = ()
    """MClust or KlustaKwik files, whose cells replace those of the spike files."""
    cells: tuple[int, ...] = ()
    """Only these become units. The others are still told apart from them."""
    channels: tuple[tuple[int, ...], ...] = ()
    """Match on each of these sets of channels, instead of the file's own.
    For a recording, they are its electrodes."""
    wires: int | None = None
    """A recording's electrodes are consecutive channels, this many each."""
    resort: bool = False
    """Sort the spikes afresh, whatever labels they have."""

    lookahead: int = 16
    certainty: float = 3.0
    precision: float | None = None
    """Set each unit's margin so that this share of its matches is right."""

    filter: str | None = None
    """In front of the envelope. By default, what the spike file went through."""
    threshold: int = 63
    band: float = 3.0
    """The envelope's half-width, in standard deviations."""

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise SpikematchError(f"the method must be one of {', '.join(METHODS)}")
        if self.filter not in (None, *ENVELOPE_FILTERS):
            raise SpikematchError(f"the filter must be one of {', '.join(ENVELOPE_FILTERS)}")
        require_range("--lookahead", self.lookahead, 0, LONGEST_LOOKAHEAD)
        require_range("--certainty", self.certainty, 0, 1000)
        require_range("--threshold", self.threshold, 1, 2 * BAND_SAMPLES)
        require_range("--band", self.band, 0.1, 100)
        if self.precision is not None:
            require_range("--precision", self.precision, 0.5, 0.999)
        if self.rate_hz is not None:
            require_range("--rate", self.rate_hz, *RATES_HZ)
        if self.wires not in (None, 1, 2, 4):
            raise SpikematchError("--wires must be 1, 2 or 4")
        if self.wires and self.channels:
            raise SpikematchError("--wires and --channels both name the electrodes; give one")
        for channels in self.channels:
            if not channels or not 0 <= min(channels) <= max(channels) < MAX_CHANNELS:
                raise SpikematchError(f"--channels takes numbers from 0 to {MAX_CHANNELS - 1}")
        super().__post_init__()
