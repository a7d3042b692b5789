"""The limits in force on each line, in words, for whoever is about to arm it."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from spikematch.engine.rules import GuardRules, LineRules
from spikematch.quantities import format_duration


class Limits(NamedTuple):
    lines: list[str]
    warnings: list[str]

    def __str__(self) -> str:
        return "\n".join([*self.lines, *(f"warning: {each}" for each in self.warnings)])


def describe_limits(
    rules: GuardRules, lines: Iterable[int], outputs: Mapping[int, str] | None = None
) -> Limits:
    """`outputs` says where lines lead."""
    found = Limits([], [])
    for line in sorted(set(lines)):
        own, output = rules.of_line(line), (outputs or {}).get(line)
        name = f"line {line} ({output})" if output else f"line {line}"
        found.lines.append(f"{name}: {_listed(own)}")
        if not own.min_interval_us and own.rate_cap is None and own.budget is None:
            found.warnings.append(
                f"the guard does not limit how often line {line} pulses, so a stimulus's artefact "
                "can trigger the next; give it a min interval, a rate cap or a budget"
            )
    return found


def _listed(rules: LineRules) -> str:
    interval = format_duration(rules.min_interval_us) if rules.interval_stated else "none"
    cap = f"{rules.rate_cap[0]}/{format_duration(rules.rate_cap[1])}" if rules.rate_cap else "none"
    budget = "none" if rules.budget is None else rules.budget
    width = format_duration(rules.width_us)
    return f"width {width}, min interval {interval}, rate cap {cap}, budget {budget}"
