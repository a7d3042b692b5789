"""What the processors that announce events share. `csrc/decoder/rule_gate.h` is the other half."""

from typing import Any

from spikematch.decoder.streams import POSITION, TASK, TASK_STATE
from spikematch.errors import SpikematchError
from spikematch.graph.layout import Layout
from spikematch.graph.options import UNITS, Option, event, flag, number, several, whole
from spikematch.graph.processor import Inputs, Processor
from spikematch.graph.states import State
from spikematch.graph.streams import Port

LONGEST_LOCKOUT_S = 86_400
SLOWEST_CLOCK_US = 10_000

ANY_POSITION = Port("position", POSITION, 0)
POINT = several(number("", -1e6, 1e6), 2, 2)
WINDOW = Option("window", whole(1, 1000), 6, "In time bins.")
WELL = (
    Option("well", POINT, None, "Where the animal must be: [x, y] in the camera's units."),
    Option("well distance", number("", 0, 1e6), 17.0, "In cm."),
)
RULE_STATES = (State("enabled", True), TASK, State("lockout"))
"""In the order of `enum sm_rule_state`."""


def rule_options(text: str, lockout: float = 200.0, unit: str = "ms") -> tuple[Option, ...]:
    longest = float(LONGEST_LOCKOUT_S / UNITS[unit][1])
    return (
        Option("lockout", number(unit, 0, longest), lockout),
        Option("event", event, text),
        Option("enabled", flag, True),
        TASK_STATE,
    )


def longest_overdue_us(bin_us: int) -> int:
    """A time bin that the clock passed by more than this fell in a gap."""
    return max(bin_us, SLOWEST_CLOCK_US)


def gate_fields(
    processor: Processor, layout: Layout, inputs: Inputs, lockout_unit: str = "ms"
) -> dict[str, Any]:
    well, positions = processor.settings.get("well"), inputs["position"]
    if well and not positions:
        raise SpikematchError("it has a well, and so needs its position input; connect that")
    return {
        "text": layout.text(processor.settings["event"]),
        "has_camera": bool(positions),
        "has_well": bool(well),
        "well": well or [0, 0],
        "cm_per_pixel": positions[0].about.cm_per_pixel if positions else 0,
        "lockout_unit_us": float(UNITS[lockout_unit][1] * 1_000_000),
    }
