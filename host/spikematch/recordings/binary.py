"""Plain binary recordings: one sample of every channel, then the next."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from spikematch.errors import SpikematchError, warn
from spikematch.recordings.signal import (
    LACKING_RATE,
    LACKING_SCALE,
    SampledSignal,
    Samples,
    SignalFacts,
    require_facts,
    sample_times_us,
)

SUFFIXES = (".dat", ".bin", ".raw")
_TYPES = [np.dtype(code) for code in ("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8")]
SAMPLE_TYPES: dict[str, Any] = {
    spelling: np.dtype((order or "<") + each.str[1:])
    for each in _TYPES
    for order in ("", "<", ">")
    for spelling in (order + each.name, order + each.str[1:])
}


class BinarySignal(SampledSignal):
    def __init__(self, path: Path, facts: SignalFacts) -> None:
        lacking = {
            "its sample type (--dtype int16, say)": facts.dtype is None,
            "its number of channels (--binary-channels N)": facts.binary_channels is None,
            LACKING_RATE: facts.rate_hz is None,
            LACKING_SCALE: facts.microvolts_per_count is None,
        }
        require_facts(f"{path}, as a plain binary recording,", lacking)
        assert facts.binary_channels
        assert facts.rate_hz
        assert facts.microvolts_per_count
        if (spelling := str(facts.dtype).strip().lower()) not in SAMPLE_TYPES:
            names = ", ".join(each.name for each in _TYPES)
            raise SpikematchError(
                f"{facts.dtype!r} is not a sample type; choose from {names}, "
                "with > in front for big-endian"
            )
        self._type, self._offset_bytes = SAMPLE_TYPES[spelling], facts.offset_bytes
        self._scale = facts.microvolts_per_count * (-1 if facts.inverted else 1)
        self._row_bytes = facts.binary_channels * self._type.itemsize
        self._rows, cut_bytes = divmod(path.stat().st_size - facts.offset_bytes, self._row_bytes)
        if self._rows < 1:
            raise SpikematchError(f"{path} holds no whole sample; check the file and --offset")
        if cut_bytes:
            warn(
                f"{path} does not end on a whole sample of {facts.binary_channels} channels; "
                "unless it was cut short, check --binary-channels, --dtype and --offset"
            )
        super().__init__(path, list(range(facts.binary_channels)), facts.rate_hz, self._rows)
        self.damage.cut_bytes = cut_bytes

    def samples(self) -> Iterator[Samples]:
        zero = 2 ** (8 * self._type.itemsize - 1) if self._type.kind == "u" else 0
        with self.path.open("rb") as file:
            file.seek(self._offset_bytes)
            for first in range(0, self._rows, self.block_samples):
                data = file.read(min(self.block_samples, self._rows - first) * self._row_bytes)
                rows = len(data) // self._row_bytes
                stored = np.frombuffer(data, self._type, rows * len(self.wires))
                with np.errstate(all="ignore"):  # the wrong type makes infinities; they are clipped
                    microvolts = (stored.astype(float) - zero) * self._scale
                times_us = sample_times_us(np.arange(first, first + rows), self.rate_hz)
                yield times_us, microvolts.reshape(rows, len(self.wires))
