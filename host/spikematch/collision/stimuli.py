"""Stimuli by site, from a table or from the rising edges of digital inputs."""

from collections.abc import Callable, Sequence
from pathlib import Path

from spikematch.collision.evidence import Times
from spikematch.collision.protocol import StimulationSite, check_sites
from spikematch.config.tables import read_table
from spikematch.errors import SpikematchError
from spikematch.neuralynx import kind_of, read_events
from spikematch.neuralynx.events import PORT_LINES


def read_stimuli(
    path: Path, sites: Sequence[StimulationSite], port: str | None
) -> dict[str, Times]:
    """From a table, or Cheetah's event file."""
    if kind_of(path) == "events":
        events = read_events(path)
        return edges_by_site(path, sites, lambda bit: events.edges(bit, port), PORT_LINES)
    if sites or port:
        raise SpikematchError("a table names its own sites; leave out --site and --port")
    return read_table(path, "site", StimulationSite().name, better="edge_us")


def edges_by_site(
    path: Path, sites: Sequence[StimulationSite], edges: Callable[[int], Times], bits: int
) -> dict[str, Times]:
    """Without `sites`, only one of the bits may have pulses."""
    check_sites(sites)
    if sites:
        return {
            site.name: edges((site.line if site.input is None else site.input) or 0)
            for site in sites
        }
    used = {f"input {bit}": times_us for bit in range(bits) if len(times_us := edges(bit))}
    if len(used) > 1:
        counts = ", ".join(f"{name} ({len(times_us)})" for name, times_us in used.items())
        raise SpikematchError(
            f"{path} has pulses on {counts}; name the stimulus with --site NAME=:BIT"
        )
    return used
