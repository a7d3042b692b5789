"""What a run does when an upload gives a name, and so its lines, to another waveform."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from spikematch.config.run import Triggers

MAX_LISTED = 8


class Reassignment(NamedTuple):
    """The units that go on triggering, and may now be other neurons."""

    chosen: list[str]
    """The user gave them their lines."""
    by_default: list[str]

    def warnings(self, was_armed: bool) -> list[str]:
        found = []
        if self.chosen:
            state = "the run is now disarmed" if was_armed else "the run stays disarmed"
            found.append(
                f"{state}: this upload puts a different waveform behind {listed(self.chosen)}, "
                "so another neuron may get the line; check the units before you arm"
            )
        if self.by_default:
            found.append(
                f"this upload puts a different waveform behind {listed(self.by_default)}; "
                "like every unit that was given no line, it drives line 0"
            )
        return found


def changed_names(comparison: Any, in_force: list[Any], names: Sequence[str]) -> Collection[str]:
    """From the uploader's comparison. Unless it was with the units in force, any may have."""
    if isinstance(comparison, Mapping) and comparison.get("with") == in_force:
        changed = comparison.get("changed")
        return changed if isinstance(changed, list) else names
    return names


def find_reassignment(
    changed: Sequence[str], old: Triggers, new: Triggers, *, queried: bool
) -> Reassignment:
    """`changed` are in both sets. A store's query, if `queried`, may name any of them."""
    found = Reassignment([], [])
    for name in changed:
        routed = all(each.units is None or name in each.units for each in (old, new))
        chosen = any(each.units is not None or name in each.lines for each in (old, new))
        if queried or (routed and chosen):
            found.chosen.append(name)
        elif routed:
            found.by_default.append(name)
    return found


def listed(names: Sequence[str]) -> str:
    return ", ".join(names[:MAX_LISTED]) + (", ..." if len(names) > MAX_LISTED else "")
