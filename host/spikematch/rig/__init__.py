"""A simulated rig: neurons, an amplifier that streams them, and ways to judge the result."""

from spikematch.rig.amplifier import Amplifier
from spikematch.rig.cheetah import SavedSession, save_raw, save_session, save_spikes
from spikematch.rig.episodes import Episodes
from spikematch.rig.network import NetworkFaults
from spikematch.rig.pulses import Pulse, PulseListener
from spikematch.rig.recording import Recording
from spikematch.rig.scene import Electrode, Neuron, Scene
from spikematch.rig.scoring import Score, read_times, score

__all__ = [
    "Amplifier",
    "Electrode",
    "Episodes",
    "NetworkFaults",
    "Neuron",
    "Pulse",
    "PulseListener",
    "Recording",
    "SavedSession",
    "Scene",
    "Score",
    "read_times",
    "save_raw",
    "save_session",
    "save_spikes",
    "score",
]
