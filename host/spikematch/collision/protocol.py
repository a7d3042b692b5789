"""What a screen is asked to do."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from spikematch.collision.criteria import Criteria
from spikematch.config.quantities import format_duration, parse_duration
from spikematch.engine.rules import LINES
from spikematch.errors import SpikematchError
from spikematch.runs.settings import TTL_BITS, parse_count
from spikematch.sources.names import SPIKEGLX
from spikematch.units.unit import NAME

PROBE_INPUT = 6
"""The one bit of a Neuropixels probe's sync word that is an input."""


@dataclass(frozen=True)
class StimulationSite:
    name: str = "site"
    line: int | None = 0
    """None if the stimulator is not driven by spikematch."""
    input: int | None = None
    """The bit of the amplifier's digital input on which the stimulus is read back."""

    def __post_init__(self) -> None:
        if not NAME.fullmatch(self.name):
            raise SpikematchError(f"{self.name[:100]!r} cannot name a site; use letters and digits")
        if not 0 <= (self.line or 0) < LINES or not 0 <= (self.input or 0) < TTL_BITS:
            raise SpikematchError(f"give {self.name} a line and an input from 0 to {LINES - 1}")

    @classmethod
    def parse(cls, text: str) -> "StimulationSite":
        found = re.fullmatch(r"([^=]+)=\s*([0-9]+)?\s*(?::\s*([0-9]+))?\s*", text)
        if not found or not (found[2] or found[3]):
            raise SpikematchError(f"{text!r} is not of the form NAME=LINE or NAME=LINE:INPUT")
        line, bit = (None if part is None else parse_count(part) for part in found.groups()[1:])
        return cls(found[1].strip(), line, bit)

    def __str__(self) -> str:
        line = "" if self.line is None else self.line
        return f"{self.name}={line}" + ("" if self.input is None else f":{self.input}")


def check_sites(sites: Sequence[StimulationSite]) -> None:
    for part in "name", "line", "input":
        values = [getattr(site, part) for site in sites if getattr(site, part) is not None]
        if len(set(values)) < len(values):
            raise SpikematchError(f"two sites have the same {part}; give each its own")


def check_inputs(sites: Sequence[StimulationSite], amplifier: Mapping[str, Any]) -> None:
    """Against what a run's summary says of its acquisition program."""
    bits: Sequence[int] = range(amplifier.get("digital_inputs", TTL_BITS))
    if amplifier.get("kind") == SPIKEGLX and bits:
        bits = [PROBE_INPUT]
    for site in sites:
        if site.input is not None and site.input not in bits:
            has = {0: "no input", 1: f"only input {min(bits, default=0)}"}
            raise SpikematchError(
                f"{site.name} is read back on input {site.input}, and {amplifier['name']} has "
                f"{has.get(len(bits), f'inputs 0 to {len(bits) - 1}')}; correct that, or give "
                f"--site {site.name}={site.line} to time its stimuli by their artefacts"
            )


@dataclass(frozen=True)
class Protocol:
    sites: tuple[StimulationSite, ...] = (StimulationSite(),)
    units: tuple[str, ...] = ()
    """Those to screen. None is every unit."""
    criteria: Criteria = field(default_factory=Criteria)
    baseline_us: int = 30_000_000
    """Listening before the first stimulus, to learn each unit's own pause."""
    patience_us: int = 600_000_000
    """The most listening in all, for units whose pause is not yet known well enough."""
    control_trials: int = 20
    """Before a unit is left as not responding."""
    most_trials: int = 40
    """Stimuli that one unit may trigger at one site."""
    sweep_trials: int = 5
    """To narrow the collision boundary of an antidromic unit."""
    most_stimuli: int = 2000
    """Pulses in the whole screen, resumed or not."""
    paired: bool = False
    stimulator_delay_us: int = 0
    """From a rising edge to the stimulus."""
    strength: str = ""
    """The stimulator's setting, for the record."""

    def __post_init__(self) -> None:
        check_sites(self.sites)
        if not self.sites or any(site.line is None for site in self.sites):
            raise SpikematchError("a screen needs a line for each site; write NAME=LINE")
        if not 10 <= self.control_trials <= 1000 or not 8 <= self.most_trials <= 1000:
            raise SpikematchError("choose 10 to 1000 control trials, and 8 to 1000 trials at most")
        if not 0 <= self.stimulator_delay_us <= 10_000:
            raise SpikematchError("choose a stimulator delay of up to 10ms")
        if len(self.strength) > 200 or not self.strength.isprintable():
            raise SpikematchError("describe the strength in one line of up to 200 characters")

    def to_options(self) -> dict[str, Any]:
        """As a settings file has them."""
        options = {
            "site": list(map(str, self.sites)),
            "unit": list(self.units) or None,
            "preset": self.criteria.preset,
            "longest-latency": format_duration(self.criteria.longest_latency_us),
            "shortest-latency": format_duration(self.criteria.shortest_latency_us),
            "alpha": self.criteria.alpha,
            **{key: format_duration(getattr(self, name)) for key, name in _DURATIONS.items()},
            **{key: getattr(self, name) for key, name in _COUNTS.items()},
            "paired": self.paired,
            "strength": self.strength.strip() or None,
        }
        return {key: value for key, value in options.items() if value is not None}

    @classmethod
    def from_options(cls, options: dict[str, Any]) -> "Protocol":
        """From the text of what `to_options` gave."""
        longest_us = parse_duration(options["longest-latency"])
        # Screens of the first release have none.
        shortest = options.get("shortest-latency") or format_duration(Criteria.shortest_latency_us)
        numbers: dict[str, Any] = {n: parse_duration(options[k]) for k, n in _DURATIONS.items()}
        numbers |= {name: parse_count(options[key]) for key, name in _COUNTS.items()}
        return cls(
            tuple(map(StimulationSite.parse, options["site"])),
            tuple(options.get("unit", ())),
            Criteria(
                options["preset"], longest_us, float(options["alpha"]), parse_duration(shortest)
            ),
            paired=options["paired"].lower() == "true",
            strength=options.get("strength", ""),
            **numbers,
        )


_DURATIONS = {
    key: f"{key.replace('-', '_')}_us" for key in ("baseline", "patience", "stimulator-delay")
}
_COUNTS = {
    key: key.replace("-", "_")
    for key in ("control-trials", "most-trials", "sweep-trials", "most-stimuli")
}
