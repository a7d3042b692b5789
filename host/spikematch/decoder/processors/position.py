"""From a camera's frames to a bin of the track and a speed."""

from typing import Any

from spikematch.decoder.streams import POSITION, TRACKING, Arena
from spikematch.decoder.track import Track
from spikematch.engine.decoding import MAX_BINS, MAX_SMOOTHING
from spikematch.errors import SpikematchError
from spikematch.graph.layout import Layout
from spikematch.graph.options import Option, flag, group, number, several, table, text, whole
from spikematch.graph.processor import Inputs, Outputs, Processor
from spikematch.graph.streams import Port, Stream

BIN = whole(0, MAX_BINS - 1)
_TRACK = group(
    Option("segments", several(several(number("", -1e6, 1e6), 4, 4), 1, MAX_BINS), None),
    Option("arms", table(text, several(BIN)), None),
    Option("arm bins", several(several(BIN, 2, 2), 1, MAX_BINS), None),
    Option("segment arms", several(BIN), None),
    Option("bins", whole(1, MAX_BINS), None),
    Option("bin cm", number("", 1e-3, 1e6), 5.0),
)


def read_track(typed: Any) -> Track:
    given = _TRACK(typed)
    if given["segments"] and not (given["arm bins"] or given["segment arms"] or given["bins"]):
        return Track.from_segments(given["segments"], given["bin cm"], given["arms"])
    if given["arm bins"] and not (given["segments"] or given["arms"]):
        arms = given["arm bins"], given["segment arms"]
        return Track.from_arms(*arms, given["bins"], given["bin cm"])
    raise SpikematchError("give 'segments' and any 'arms'; or 'arm bins' and any 'segment arms'")


class TrackPosition(Processor):
    """Place the animal in a bin of the track, and measure its speed."""

    inputs, outputs = (Port("tracking", TRACKING),), (Port("position", POSITION),)
    options = (
        Option("track", read_track),
        Option("cm per pixel", number("", 1e-6, 1e3), 1.0),
        Option(
            "smoothing",
            several(number("", 0, 1e6), 1, MAX_SMOOTHING),
            [0.31, 0.29, 0.25, 0.15],
            "The weights of the last frames, newest first.",
        ),
        Option("smooth speed", flag, False),
        Option("compatible", flag, False, "Reckon speeds as RealtimeDecoder does."),
        Option("frame rate", number("Hz", 1, 1000), 30.0, "For compatible speeds."),
    )

    def build(self, layout: Layout, inputs: Inputs) -> Outputs:
        given, taps = self.settings, self.settings["smoothing"]
        if not (total := sum(taps)):
            raise SpikematchError("its smoothing needs a weight above 0")
        fields = {
            "segments": [tuple(each) for each in given["track"].segments],
            "segment_count": len(given["track"].segments),
            "taps": taps if given["compatible"] else [tap / total for tap in taps],
            "tap_count": len(taps),
            "smooths_speed": given["smooth speed"],
            "compatible": given["compatible"],
            "cm_per_pixel": given["cm per pixel"],
            "frame_hz": given["frame rate"],
        }
        output = Stream(POSITION, about=Arena(given["track"], given["cm per pixel"]))
        return {"position": layout.node("locator", inputs["tracking"], [output], fields)}
