"""When each recorded packet is due, if they are played in real time."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from spikematch.neuralynx.packets import RawPackets, packet_timestamps

LONGEST_PAUSE_US = 1_000_000
DEEPEST_SWAP_US = 1000  # a longer step back is a restarted clock


def schedule(
    blocks: Iterable[RawPackets], rate_hz: float
) -> Iterator[tuple[RawPackets, NDArray[np.int64]]]:
    """Each block with its packets' times from the start. Long pauses are shortened."""
    previous_us, elapsed_us = None, 0
    for packets in blocks:
        times_us = packet_timestamps(packets)
        steps_us = np.diff(times_us, prepend=times_us[0] if previous_us is None else previous_us)
        steps_us[steps_us < -DEEPEST_SWAP_US] = round(1e6 / rate_hz)
        due_us = elapsed_us + np.cumsum(np.minimum(steps_us, LONGEST_PAUSE_US))
        previous_us, elapsed_us = times_us[-1], due_us[-1]
        yield packets, due_us
