"""Triggers and the edges that came back, from a run folder, a raw file or Cheetah's files."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from spikematch.collision.evidence import Trace
from spikematch.collision.sweeps import Sweep, SweepCutter, largest_channels, trace_of
from spikematch.config.guard import input_mask
from spikematch.config.run import Triggers
from spikematch.engine import compile_plan
from spikematch.engine.events import RESTART_US, Match, Notice, Pulse
from spikematch.engine.plan import check_stream
from spikematch.engine.rules import GuardRules
from spikematch.engine.structs import masked_lines
from spikematch.errors import SpikematchError, warn
from spikematch.neuralynx import (
    EventFile,
    RawFile,
    SpikeFile,
    packet_timestamps,
    packet_ttl,
    read_events,
    read_spikes,
)
from spikematch.neuralynx.packets import RawPackets
from spikematch.platforms import open_platform
from spikematch.runs import folder
from spikematch.runs.history import History
from spikematch.runs.routing import Units, open_units
from spikematch.sources.stream import longest_hold_us
from spikematch.units import UnitSet, load_units

LOGGED_CHANGES_A_SECOND = 200
"""Of each input bit, as in csrc/core/engine.c."""
MAX_EDGES = 5_000_000

Row = TypeVar("Row", Match, Pulse)


@dataclass(frozen=True)
class Wiring:
    """Where the TTL comes back."""

    bit: int = 0
    falling: bool = False
    """The wire inverts, as many isolators do."""

    def __post_init__(self) -> None:
        input_mask([self.bit])

    def active(self, word: int) -> bool:
        return bool(word >> self.bit & 1) != self.falling


class ExpectedPulse(NamedTuple):
    due_us: int
    """The earliest that its edge can come."""
    unit: str
    peak_us: int | None
    """None for a pulse that is not the first of a spike."""
    decided_us: int | None


@dataclass
class Clock:
    """What happened between two restarts of the amplifier's clock."""

    triggers: list[ExpectedPulse] = field(default_factory=list)
    edges_us: list[int] = field(default_factory=list)
    blurred_us: set[int] = field(default_factory=set)
    """Edges that were first seen after a gap in the stream."""


Tracer = Callable[[int, Sequence[tuple[str, int]], int], list[Trace]]
"""From a clock's number, units with their peaks, and a span after them, to their waveforms."""


@dataclass(frozen=True)
class Loop:
    source: str
    input: str
    clocks: list[Clock]
    other_inputs: list[str]
    """Those that changed."""
    rate_hz: float | None
    pulses_known: bool = False
    """The triggers are pulses that were given, and not spikes that may have been refused."""
    tracer: Tracer | None = None
    filter_delays_us: dict[str, int] = field(default_factory=dict)
    """Taken off the timestamps of each spike file."""
    held_us: int = 0
    """The longest that an acquisition program holds a sample."""


def read_run(path: str | Path, wiring: Wiring | None = None, line: int | None = None) -> Loop:
    """`line` is the output that is wired back. It need not be given if only one pulsed."""
    history, wiring = History(path), wiring or Wiring()
    summary, live = history.summary, history.summary.get("mode") == "live"
    if not summary.get("packets"):
        raise SpikematchError(f"no packet came during {path}; check --listen, and start acquiring")
    if summary.get("events_lost") or summary.get("log_error"):
        warn(f"{path} lacks some rows, so a missing edge or spike may be one of them")
    if late := summary.get("refusals_by_reason", {}).get("late"):
        warn(f"{late} triggers were refused as late, so the figures lack the slowest")
    clocks, changed = _logged_edges(history.table(Notice), wiring)
    matches, pulses = list(history.table(Match)), list(history.table(Pulse))
    first = summary.get("before_restart") or {
        "matches": _rows_in_order(matches),
        "pulses": _rows_in_order(pulses) if len(clocks) > 1 else len(pulses),
    }
    matched = _by_clock(matches, first["matches"], len(clocks))
    asked = history.settings().triggers
    if live:
        line = _wired_line(pulses, line, history)
        on_first = sum(pulse.line == line for pulse in pulses[: first["pulses"]])
        pulsed = _by_clock([pulse for pulse in pulses if pulse.line == line], on_first, len(clocks))
        triggers = [_pulse_triggers(*both, asked) for both in zip(matched, pulsed, strict=False)]
    else:
        routes = asked.routes(history.unit_names())
        units = {unit for unit, route in routes.items() if line is None or line in route.lines}
        triggers = [list(_match_triggers(own, units)) for own in matched]
    if len(triggers) < len(clocks):
        warn(
            f"the clock restarted {len(clocks) - 1} times, and the tables of {path} do not show "
            "where; all after the first restart is left out"
        )
        del clocks[1:]
    for clock, own in zip(clocks, triggers, strict=True):
        clock.triggers = own
    raw, tracer = Path(summary.get("recording") or history.path / folder.RAW), None
    if raw.is_file() and raw.stat().st_size:
        tracer = partial(_raw_traces, raw, load_units(history.path / folder.UNITS))
    others = _other_bits(changed, wiring)
    held_us = longest_hold_us(amplifier) if (amplifier := summary.get("amplifier")) else 0
    return Loop(
        str(path),
        f"bit {wiring.bit}",
        clocks,
        others,
        summary["rate_hz"],
        live,
        tracer,
        held_us=held_us,
    )


def _logged_edges(notices: Iterable[Notice], wiring: Wiring) -> tuple[list[Clock], int]:
    """Also returns the mask of the bits that changed."""
    clocks, word, changed, break_us = [Clock()], None, 0, None
    second_us, changes, overflowed = 0, 0, False
    for time_us, kind, detail in notices:
        if kind == "restart":
            clocks.append(Clock())
        if kind in ("gap", "restart"):
            break_us = time_us
        if kind != "input":
            continue
        try:
            new = int(detail, 16)
        except ValueError:
            raise SpikematchError(f"{detail!r} is no input word; restore events.csv") from None
        if not 0 <= time_us - second_us < 1_000_000:
            second_us, changes = time_us, 0
        # Once its allowance is spent, a bit's change shows late, in another bit's notice.
        if changes < LOGGED_CHANGES_A_SECOND and wiring.active(new) > wiring.active(word or 0):
            clocks[-1].edges_us.append(time_us)
            if time_us == break_us:
                clocks[-1].blurred_us.add(time_us)
        changes += wiring.active(new) != wiring.active(word or 0)
        overflowed |= changes >= LOGGED_CHANGES_A_SECOND
        # The first notice may only tell of the bits that idle high.
        changed, word = changed | (0 if word is None else word ^ new), new
    if overflowed:
        warn(
            f"a run logs {LOGGED_CHANGES_A_SECOND // 2} pulses a second on an input, and bit "
            f"{wiring.bit} had more, so edges are missing; lengthen --min-interval, or give the NRD"
        )
    return clocks, changed


def _wired_line(pulses: Sequence[Pulse], line: int | None, history: History) -> int:
    lines = sorted({pulse.line for pulse in pulses})
    if not lines:
        raise SpikematchError(
            f"{history.path} has {history.summary.get('matches')} matches and no pulse; "
            "check the units, its refusals.csv, and that it was armed"
        )
    if line is None and len(lines) == 1:
        return lines[0]
    if line is None or line not in lines:
        raise SpikematchError(
            f"{history.path} has pulses on line {', '.join(map(str, lines))}; "
            "give that folder, with the one that is wired back as --output-line"
        )
    return line


def _rows_in_order(rows: list[Row]) -> int:
    """For a run that was killed before its summary told of the restart."""
    steps_us = np.diff([row.timestamp_us for row in rows])
    return int(np.append(steps_us < 0, True).argmax()) + 1


def _by_clock(rows: list[Row], on_first: int, clocks: int) -> list[list[Row]]:
    """Only the first restart's place is on record. Later ones show if the times step back."""
    parts: list[list[Row]] = [rows[:on_first], []]
    for row in rows[on_first:]:
        if parts[-1] and row.timestamp_us < parts[-1][-1].timestamp_us:
            parts.append([])
        parts[-1].append(row)
    return parts if len(parts) == clocks else parts[:1]


def _pulse_triggers(
    matches: list[Match], pulses: list[Pulse], asked: Triggers
) -> list[ExpectedPulse]:
    """A pulse's own `edge_us` is the host's estimate, which is what is being checked."""
    peaks_us = {(match.timestamp_us, match.unit): match.peak_us for match in matches}
    earlier: Counter[tuple[int, str]] = Counter()
    triggers = []
    for time_us, unit, *_ in pulses:
        due_us = time_us + asked.delay_us + earlier[time_us, unit] * asked.period_us
        earlier[time_us, unit] += 1
        triggers.append(ExpectedPulse(due_us, unit, peaks_us.pop((time_us, unit), None), time_us))
    return triggers


def _match_triggers(events: Iterable[object], units: set[str]) -> Iterator[ExpectedPulse]:
    for event in events:
        if isinstance(event, Match) and event.unit in units:
            yield ExpectedPulse(event.timestamp_us, event.unit, event.peak_us, event.timestamp_us)


def _other_bits(changed: int, wiring: Wiring) -> list[str]:
    return [f"bit {bit}" for bit in masked_lines(changed) if bit != wiring.bit]


def read_raw(
    path: str | Path,
    units: Units = None,
    wiring: Wiring | None = None,
    only: Sequence[str] | None = None,
    progress: Callable[[int], None] | None = None,
) -> Loop:
    """Match the file block by block. `only` names the units that drove the line."""
    raw, units, wiring = RawFile(path), open_units(units), wiring or Wiring()
    plan, chosen = compile_plan(units), set(Triggers(only).routes(units.names))
    check_stream(plan, str(path), raw.channels, raw.rate_hz)
    clocks: list[Clock] = []
    changed = edges = 0
    with closing(open_platform("spp", GuardRules())) as platform:
        platform.load(plan, {})
        for number, packets in _in_order(raw.blocks(progress)):
            times_us, words = packet_timestamps(packets), packet_ttl(packets)
            if number == len(clocks):
                clocks.append(clock := Clock())
                last_us, last_word = times_us[:1], words[:1]
            times_us, words = np.append(last_us, times_us), np.append(last_word, words)
            last_us, last_word = times_us[-1:], words[-1:]
            changed |= int(np.bitwise_or.reduce(words ^ words[0]))
            active = (words >> wiring.bit & 1) != wiring.falling
            risen, after_gap = active[1:] > active[:-1], np.diff(times_us) > 1.5e6 / raw.rate_hz
            if (edges := edges + int(risen.sum())) > MAX_EDGES:
                raise SpikematchError(
                    f"bit {wiring.bit} has over {MAX_EDGES:,} edges; check --input-bit"
                )
            clock.edges_us += times_us[1:][risen].tolist()
            clock.blurred_us.update(times_us[1:][risen & after_gap].tolist())
            clock.triggers += _match_triggers(platform.feed(packets), chosen)
    others, tracer = _other_bits(changed, wiring), partial(_raw_traces, raw.path, units)
    return Loop(str(path), f"bit {wiring.bit}", clocks, others, raw.rate_hz, tracer=tracer)


def _in_order(blocks: Iterable[RawPackets]) -> Iterator[tuple[int, RawPackets]]:
    """With their clock's number, and less the stragglers, which could show one edge twice."""
    clock, newest_us = 0, -1
    for packets in blocks:
        while len(packets):
            times_us = packet_timestamps(packets)
            before_us = np.maximum.accumulate(np.append(newest_us, times_us))
            restarts = np.flatnonzero(times_us < before_us[:-1] - RESTART_US)
            end = restarts[0] if len(restarts) else len(packets)
            if (fresh := times_us[:end] > before_us[:end]).any():
                yield clock, packets[:end] if fresh.all() else packets[:end][fresh]
            clock, newest_us = (clock + 1, -1) if len(restarts) else (clock, before_us[-1])
            packets = packets[end:]


def _raw_traces(
    path: Path, units: UnitSet, clock: int, spikes: Sequence[tuple[str, int]], span_us: int
) -> list[Trace]:
    """Reads no further than the last of them."""
    channels, cutter = largest_channels(units), SweepCutter(span_us)
    unit_at = {peak_us: unit for unit, peak_us in spikes if unit in channels}
    cutter.want((peak_us, False) for peak_us in unit_at)
    sweeps: list[Sweep] = []
    for number, packets in _in_order(RawFile(path).blocks()):
        if number > clock or len(sweeps) == len(unit_at):
            break
        if number == clock:
            cutter(packets)
            sweeps += list(cutter.take())
    sweeps += cutter.take(last=True)
    return [trace_of(each, channels[unit_at[each.at_us]], units.rate_hz) for each in sweeps]


def read_cheetah(
    spike_files: Sequence[str | Path],
    event_file: str | Path,
    wiring: Wiring | None = None,
    only: Sequence[str] | None = None,
    port: str | None = None,
    filter_delay_us: int | None = None,
) -> Loop:
    """`filter_delay_us` is how far the spikes' timestamps trail, if not as their headers say."""
    events, wiring = read_events(event_file), wiring or Wiring()
    port = _choose_port(events, port)
    clock = Clock(edges_us=events.edges(wiring.bit, port, not wiring.falling).tolist())
    cells: dict[str, tuple[SpikeFile, int]] = {}
    delays_us = {}
    for file in map(read_spikes, spike_files):
        if file.plain_entity in delays_us:
            raise SpikematchError(f"{file.entity} is in two of the files; give only one of them")
        delays_us[file.plain_entity] = _filter_delay_us(file, filter_delay_us)
        cells |= {f"{file.plain_entity}.{n}": (file, n) for n in np.unique(file.cells).tolist()}
    sorted_units = [unit for unit, (_, cell) in cells.items() if cell]
    for unit in Triggers(only or sorted_units or None).routes(list(cells)):
        file, cell = cells[unit]
        peaks_us = file.timestamps_us[file.cells == cell] - delays_us[file.plain_entity]
        clock.triggers += [
            ExpectedPulse(peak_us, unit, peak_us, None) for peak_us in peaks_us.tolist()
        ]

    def traces(_clock: int, spikes: Sequence[tuple[str, int]], _span_us: int) -> list[Trace]:
        files = [(cells[unit][0], peak_us) for unit, peak_us in spikes]
        return [
            _stored_trace(file, peak_us + delays_us[file.plain_entity], file.rate_hz)
            for file, peak_us in files
            if file.rate_hz and file.microvolts_per_count and file.inverted is not None
        ]

    others = [
        f"bit {bit} of {name}"
        for name in events.port_names
        for bit in masked_lines(int(np.bitwise_or.reduce(events.ttl[events.ports == name])))
        if (bit, name) != (wiring.bit, port)
    ]
    rate_hz = min((file.rate_hz for file, _ in cells.values() if file.rate_hz), default=None)
    wired = f"bit {wiring.bit} of {port}"
    return Loop(str(event_file), wired, [clock], others, rate_hz, False, traces, delays_us)


def _choose_port(events: EventFile, port: str | None) -> str | None:
    """An output port's events are Cheetah's own commands, and prove nothing."""
    inputs = [name for name in events.port_names if name.startswith("input")]
    if port is not None:
        port = " ".join(port.lower().split())
        return port if port in events.port_names else f"input {port}"
    if len(inputs) != 1 and events.port_names:
        raise SpikematchError(
            f"{events.path} has TTL events on {', '.join(events.port_names)}; "
            "give the input that the TTL is wired to as --port"
        )
    return inputs[0] if inputs else None


def _filter_delay_us(file: SpikeFile, given_us: int | None) -> int:
    if given_us is None and file.header.flag("DspDelayCompensation") is None:
        warn(
            f"{file.path} does not say whether its timestamps allow for the filters' delay; "
            f"{file.timestamp_lag_us} µs is taken off, unless you give --filter-delay"
        )
    return file.timestamp_lag_us if given_us is None else given_us


def _stored_trace(file: SpikeFile, timestamp_us: int, rate_hz: float) -> Trace:
    wires = file.microvolts(np.flatnonzero(file.timestamps_us == timestamp_us))[0]
    times_us = ((np.arange(len(wires)) - file.peak_index) * 1e6 / rate_hz).round()
    return Trace(times_us.astype(np.int64), wires[:, np.abs(wires[file.peak_index]).argmax()])
