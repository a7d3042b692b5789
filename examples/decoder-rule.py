"""Rules for a DecoderRule. Name one in a graph:

rule:
  class: DecoderRule
  options: {function: "decoder-rule.py:sweep_outwards", window: 8}
"""

import numpy as np

from spikematch.decoder import Window

ARM = "1"
STILL_CM_S = 4


def remote_tip(window: Window) -> bool:
    """The end of the arm is represented, while the animal rests somewhere else."""
    is_away = window.bin not in window.track.arm(ARM) and window.speed < STILL_CM_S
    return is_away and window.mass(ARM, tip=5) > 0.4 and len(window.sharp_groups) >= 2


def sweep_outwards(window: Window) -> bool:
    """A replay runs along the arm towards its tip."""
    if window.speed >= STILL_CM_S or window.mass(ARM) < 0.6 or len(window.sharp_groups) < 2:
        return False
    peaks = window.posteriors[:, window.track.arm(ARM)].argmax(axis=1)[window.spikes > 0]
    return len(peaks) >= 4 and bool(np.all(np.diff(peaks) >= 0) and peaks[-1] - peaks[0] >= 3)
