"""From the amplifier's timestamps to the store's common clock, which adds `offset_us`."""

import math

MINUTE_US = 60_000_000
FIRST_WINDOW_US, WINDOW_US = 100_000, 1_000_000
MAX_SLEW_US, MIN_STEP_US = 500, 100_000


class AmplifierClock:
    def __init__(self, shift_us: int) -> None:
        self.offset_us: int | None = shift_us

    def hear(self, timestamp_us: int, wall_us: int) -> None:
        """The newest packet, and the time now."""

    def restart(self, last_us: int, first_us: int) -> None:
        """Whole minutes, so that boxes agree though they did not all get the same packets."""
        assert self.offset_us is not None
        self.offset_us += ((last_us - first_us) // MINUTE_US + 1) * MINUTE_US


class HostClock:
    """No packet comes early, so the quickest of each second tells the offset."""

    def __init__(self) -> None:
        self.offset_us: int | None = None
        self._least_us = self._opened_us = math.inf

    def hear(self, timestamp_us: int, wall_us: int) -> None:
        self._least_us = min(self._least_us, wall_us - timestamp_us)
        self._opened_us = min(self._opened_us, timestamp_us)
        window_us = FIRST_WINDOW_US if self.offset_us is None else WINDOW_US
        if timestamp_us - self._opened_us < window_us:
            return
        least_us, self._least_us, self._opened_us = int(self._least_us), math.inf, timestamp_us
        if self.offset_us is None or abs(least_us - self.offset_us) >= MIN_STEP_US:
            self.offset_us = least_us
        else:
            self.offset_us += max(-MAX_SLEW_US, min(least_us - self.offset_us, MAX_SLEW_US))

    def restart(self, last_us: int, first_us: int) -> None:
        self.offset_us = None
        self._least_us = self._opened_us = math.inf
