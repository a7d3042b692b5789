"""Rules on what is decoded, and on where the head points."""

from itertools import accumulate

from spikematch.decoder.decoder import MAX_GROUPS
from spikematch.decoder.processors.rule_gates import (
    ANY_POSITION,
    POINT,
    RULE_STATES,
    WELL,
    WINDOW,
    gate_fields,
    longest_overdue_us,
    rule_options,
)
from spikematch.decoder.streams import DECODED, POSITION
from spikematch.decoder.track import Track
from spikematch.decoder.window import bins_of
from spikematch.engine.decoding import MAX_BINS, enum_names
from spikematch.engine.schedule import Zeros
from spikematch.errors import SpikematchError
from spikematch.graph.layout import Layout
from spikematch.graph.options import Option, choice, flag, indices, number, several, text, whole
from spikematch.graph.processor import Inputs, Outputs, Processor
from spikematch.graph.states import State
from spikematch.graph.streams import EVENT, DataType, Port, Stream, events

REPRESENTATION = DataType("representation", enum_names("remote_column", "SM_REPRESENTED_"))
FACING = DataType("facing", enum_names("head_column", "SM_FACING_"))

MASS, DEGREES = number("", 0, 1), number("", 0, 180)
LONGEST_HOLD_S, FASTEST_CAMERA_HZ = 30, 1000


class RemoteRepresentation(Processor):
    """Announce when the population represents one place, and no other arm."""

    inputs = (Port("decoded", DECODED), ANY_POSITION)
    outputs = (Port("events", EVENT), Port("details", REPRESENTATION))
    options = (
        Option("arm", text, None, "The target, by its name in the track."),
        Option("tip bins", whole(1, MAX_BINS), None, "Only so many, at the arm's end."),
        Option("bins", indices(MAX_BINS), None, "The target, in place of an arm."),
        Option("others", several(text, 0, MAX_BINS), None, "By default, every other arm."),
        Option("threshold", MASS, 0.4),
        Option("other threshold", MASS, 0.2),
        WINDOW,
        Option("tetrodes", whole(0, MAX_GROUPS), 2, "Groups with a sharp spike in the window."),
        Option("method", choice("posterior", "likelihood"), "posterior"),
        *WELL,
        *rule_options("remote"),
    )
    states = (
        *RULE_STATES,
        State("threshold"),
        State("other threshold"),
        State("tetrodes", 0),
        State("well distance"),
    )

    def configure(self) -> None:
        given = self.settings
        if (given["arm"] is None) == (given["bins"] is None):
            raise SpikematchError("give its target as either 'arm' or 'bins'")
        if given["bins"] and given["tip bins"]:
            raise SpikematchError("'tip bins' are those of an arm; give 'arm' in place of 'bins'")

    def build(self, layout: Layout, inputs: Inputs) -> Outputs:
        given, about = self.settings, inputs["decoded"][0].about
        regions, first = self._regions(about.track), getattr(about, given["method"]).start
        if (tetrodes := self.cells["tetrodes"].value) > len(about.groups):
            layout.warnings.append(
                f"{self.name} waits for {tetrodes} tetrodes, and {len(about.groups)} are decoded"
            )
        layout.reserve(len(regions), given["window"])
        fields = {
            "gate": gate_fields(self, layout, inputs),
            "columns": [first + bin for region in regions for bin in region],
            "region_ends": list(accumulate(map(len, regions))),
            "regions": len(regions),
            "window": given["window"],
            "groups": len(about.groups),
            "bin_us": about.bin_us,
            "longest_overdue_us": longest_overdue_us(about.bin_us),
            "masses": Zeros(given["window"] * len(regions)),
            "sharp_until": Zeros(len(about.groups)),
        }
        outputs = [events(given["event"]), Stream(REPRESENTATION)]
        wired = layout.node("remote", [*inputs["decoded"], *inputs["position"]], outputs, fields)
        return dict(zip(("events", "details"), wired, strict=True))

    def _regions(self, track: Track) -> list[list[int]]:
        """The target, and then each other arm without the target's bins."""
        given = self.settings
        target = bins_of(track, given["bins"] or given["arm"], given["tip bins"])
        inside, names = set(target), given["others"]
        if names is None and given["bins"]:
            names = [name for name, own in track.arms.items() if inside.isdisjoint(own)]
        elif names is None:
            names = [name for name in track.arms if name != given["arm"]]
        others = {name: sorted(set(track.arm(name)) - inside) for name in names}
        for name in given["others"] or ():
            if not others[name]:
                raise SpikematchError(f"the arm {name} is all target; leave it out of 'others'")
        return [target, *others.values()]


class HeadDirection(Processor):
    """Announce when the animal has held its head towards a well."""

    inputs = (Port("position", POSITION),)
    outputs = (Port("events", EVENT), Port("details", FACING))
    options = (
        Option("wells", several(POINT, 1, 256), help="Each [x, y] that it may face."),
        *WELL,
        Option("duration", number("s", 0, LONGEST_HOLD_S), 2.0),
        Option("steadiness", DEGREES, 10.0, "The range of its angles over that time, in degrees."),
        Option("tolerance", DEGREES, 10.0, "From the bearing of a well, in degrees."),
        Option("reversed", flag, False, "The first LED is in front, and not the second."),
        *rule_options("head", 10.0, "s"),
    )
    states = (
        *RULE_STATES,
        State("duration"),
        State("steadiness"),
        State("tolerance"),
        State("reversed", False),
        State("well distance"),
    )

    def build(self, layout: Layout, inputs: Inputs) -> Outputs:
        given, room = self.settings, LONGEST_HOLD_S * FASTEST_CAMERA_HZ + 2
        layout.reserve(1, room)
        fields = {
            "gate": gate_fields(self, layout, inputs, "s"),
            "wells": [value for well in given["wells"] for value in well],
            "well_count": len(given["wells"]),
            "room": room,
            "past": Zeros(room),
        }
        outputs = [events(given["event"]), Stream(FACING)]
        wired = layout.node("head", inputs["position"], outputs, fields)
        return dict(zip(("events", "details"), wired, strict=True))
