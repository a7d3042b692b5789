"""Match spikes in a Neuralynx raw stream, and raise a TTL line at once."""

from spikematch.errors import SpikematchError, SpikematchWarning

__all__ = ["SpikematchError", "SpikematchWarning"]
