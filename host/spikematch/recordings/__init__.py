"""Continuous signals from any source, as the packets that an amplifier would have sent."""

from spikematch.recordings.opening import SignalSource, open_signal
from spikematch.recordings.saving import save_signal
from spikematch.recordings.signal import Signal, SignalFacts

__all__ = ["Signal", "SignalFacts", "SignalSource", "open_signal", "save_signal"]
