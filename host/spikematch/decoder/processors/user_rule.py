"""A rule of the user's own, in Python."""

from bisect import bisect_right
from collections.abc import Mapping

import numpy as np

from spikematch.decoder.processors.rule_gates import (
    ANY_POSITION,
    RULE_STATES,
    WINDOW,
    longest_overdue_us,
    rule_options,
)
from spikematch.decoder.streams import DECODED, DECODED_FIELDS, FEEDBACK, POSITION, Decoding
from spikematch.decoder.user_code import load_named
from spikematch.decoder.window import Window
from spikematch.engine.decoding import STALE_FRAME_US, Floats
from spikematch.errors import SpikematchError
from spikematch.graph.options import Option, text
from spikematch.graph.processor import Context, Inputs
from spikematch.graph.streams import EVENT, Port, Stream, events
from spikematch.graph.tasks import Packets, PythonProcessor

LEFT, OVERDUE, SPIKES, BIN, SPEED = map(
    DECODED_FIELDS.index, ("left_us", "overdue_us", "spikes", "bin", "speed")
)
KEPT_FRAMES = 4096


class DecoderRule(PythonProcessor):
    """Announce when a function of your own, given the last few time bins, returns True."""

    # Ports are read in this order, so a bin finds the frames that came before it.
    inputs = (ANY_POSITION, Port("decoded", DECODED))
    outputs = (Port("events", EVENT),)
    options = (
        Option("function", text, help="FILE.py:NAME, or MODULE:NAME."),
        WINDOW,
        *rule_options("rule"),
    )
    states = RULE_STATES

    def configure(self) -> None:
        self._function = load_named(self.settings["function"], self.paths)

    def describe(self, inputs: Inputs) -> Mapping[str, Stream]:
        self._about: Decoding = inputs["decoded"][0].about
        self._has_camera = bool(inputs["position"])
        return {"events": events(self.settings["event"])}

    def start(self, context: Context) -> None:
        self._rows: Floats = np.empty((0, self.stream("decoded").columns))
        self._frames_us: list[int] = []
        self._places: list[tuple[float, float] | None] = []
        self._now_us: int | None = None
        self._event_us: int | None = None
        self._unbroken_us = 0

    def process(self, port: str, slot: int, packets: Packets) -> None:
        times_us, values = self.join_rows(packets)
        if port == "position":
            self._follow(times_us.tolist(), values)
            return
        size, rows = self.settings["window"], np.concatenate([self._rows, values])
        rows.flags.writeable = False
        for end, packet in enumerate(packets, len(self._rows) + 1):
            time_us = int(packet["hardware_ts"])
            if not self._follow_clock(time_us, rows[end - 1]):
                continue
            window = self._window(time_us, rows[end - size : end])
            if window and self._ask(window):
                self._fire(time_us, packet)
        self._rows = rows[-size:]

    def _follow(self, times_us: list[int], positions: Floats) -> None:
        del self._frames_us[:-KEPT_FRAMES], self._places[:-KEPT_FRAMES]
        for time_us, row in zip(times_us, positions.tolist(), strict=True):
            if self._frames_us and time_us < self._frames_us[-1]:
                self._frames_us, self._places = [], []
            frame = dict(zip(POSITION.fields, row, strict=True))
            middle = (frame["x"] + frame["x2"]) / 2, (frame["y"] + frame["y2"]) / 2
            self._frames_us.append(time_us)
            self._places.append(middle if frame["bin"] >= 0 else None)

    def _follow_clock(self, time_us: int, row: Floats) -> bool:
        """Whether the window lies wholly after the clock's last break, or a ring's last drop."""
        bin_us, before_us, self._now_us = self._about.bin_us, self._now_us, time_us
        if before_us != time_us - bin_us or row[OVERDUE] > longest_overdue_us(bin_us):
            self._unbroken_us = time_us + int(row[OVERDUE])
        if self._event_us is not None and before_us is not None and time_us < before_us:
            self._event_us = time_us
        return bool(row[LEFT] >= self._unbroken_us + (self.settings["window"] - 1) * bin_us)

    def _window(self, time_us: int, rows: Floats) -> Window | None:
        """None while the animal's place is not known."""
        about, frame, xy = self._about, bisect_right(self._frames_us, time_us) - 1, None
        if frame >= 0 and time_us - self._frames_us[frame] <= STALE_FRAME_US:
            xy = self._places[frame]
        if rows[-1, BIN] < 0 or (self._has_camera and not xy):
            return None
        sharp = set(rows[:, about.sharp].ravel().tolist())
        return Window(
            time_us,
            rows[:, about.posterior],
            rows[:, about.likelihood],
            rows[:, about.state_probabilities],
            about.states,
            rows[:, SPIKES],
            frozenset(about.groups[int(place)] for place in sharp if place >= 0),
            int(rows[-1, BIN]),
            float(rows[-1, SPEED]),
            xy,
            about.track,
        )

    def _ask(self, window: Window) -> bool:
        """A mass that was returned by mistake must not count as True."""
        answer = self._function(window)
        if answer is not None and not isinstance(answer, bool | np.bool_):
            raise SpikematchError(
                f"its function returned a value of type {type(answer).__name__}; "
                "return True or False"
            )
        return bool(answer)

    def _fire(self, time_us: int, cause: Packets) -> None:
        cells, lockout_us = self.cells, round(1000 * self.cells["lockout"].value)
        if not cells["enabled"].value or cells["task state"].value != FEEDBACK:
            return
        if self._event_us is not None and time_us - self._event_us <= lockout_us:
            return
        self._event_us = time_us
        packets = self.new_packets("events", 1)
        packets["text"] = self.runner.texts.index(self.settings["event"])
        packets["hardware_ts"] = packets["timestamps"] = time_us
        packets["values"] = cause["serial_number"]
        # The guard judges it by its own bin, and not by the oldest that came with that.
        packets["source_ts"], packets["origin_ns"] = cause["source_ts"], cause["origin_ns"]
        self.send("events", packets)
