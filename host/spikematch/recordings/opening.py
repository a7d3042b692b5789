"""Tell what kind of recording something is, and open it."""

import os
from collections.abc import Sequence
from pathlib import Path

from spikematch.errors import SpikematchError
from spikematch.neuralynx import ContinuousFile, RawFile, kind_of
from spikematch.recordings import binary
from spikematch.recordings.ncs import NcsSignal
from spikematch.recordings.signal import Signal, SignalFacts

SignalSource = str | Path | Signal | Sequence[str | Path]


def open_signal(source: SignalSource, facts: SignalFacts | None = None) -> Signal:
    """An NRD file, one or more NCS files or a plain binary file. A Signal comes back as it is."""
    facts = facts or SignalFacts()
    if isinstance(source, Signal):
        return source
    paths = [Path(source)] if isinstance(source, str | os.PathLike) else list(map(Path, source))
    kinds = {kind_of(path) for path in paths}
    if kinds == {"continuous"}:
        return NcsSignal([ContinuousFile(path) for path in paths], facts)
    if len(paths) != 1:
        raise SpikematchError("only NCS files combine into one recording; give one file")
    if kinds == {None} and (facts.dtype or paths[0].suffix.lower() in binary.SUFFIXES):
        return binary.BinarySignal(paths[0], facts)
    return RawFile(paths[0])
