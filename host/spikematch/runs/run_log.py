"""What live runs and replays share: getting a platform ready, and keeping account of it."""

import shutil
import time
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from datetime import datetime
from pathlib import Path
from typing import Any

import yaml

from spikematch.config.text import SETTINGS_VERSION, write_atomically
from spikematch.engine import compile_plan
from spikematch.engine.events import Event, Match, Notice, Pulse, Refusal, Status
from spikematch.engine.plan import ARITHMETIC, Plan
from spikematch.engine.rates import rate_suits
from spikematch.engine.rules import Route
from spikematch.errors import SpikematchError, warn
from spikematch.home import active_units_path
from spikematch.platforms.base import Platform
from spikematch.runs import folder
from spikematch.runs.blanks import OpenBlank
from spikematch.runs.histogram import Histogram
from spikematch.runs.settings import Settings, Triggers, to_options
from spikematch.tracking.update import Update
from spikematch.units import UnitSet, load_units, save_units
from spikematch.units.fitness import Doubts, find_doubts

Units = UnitSet | str | Path | None
"""Units, their file, or None for the active set."""

SUMMARY_PERIOD_S = 1.0


class RunLog:
    """A run's folder and its running totals."""

    def __init__(
        self,
        out: str | Path | None,
        settings: Settings,
        *,
        live: bool,
        arithmetic: int = ARITHMETIC,
    ) -> None:
        self.folder = folder.RunFolder(out)
        self.settings = settings
        self.live = live
        self.facts: dict[str, Any] = {
            "version": folder.VERSION,
            "arithmetic": arithmetic,
            "mode": "live" if live else "replay",
            "platform": settings.platform,
            "device": settings.device,
            "folder": str(self.folder.path),
            "started": None,
            "ended": None,
            "log_error": None,
            "before_restart": None,
        }
        self.routes: Mapping[str, Route] | None = None
        """In place of those of the settings."""
        self.extras: Callable[[float], dict[str, Any]] = lambda seconds: {}
        """More for the summary."""
        self.more_options: dict[str, Any] = {}
        """For the settings file."""
        self.refused_by_host = 0
        """Triggers that were dropped before they reached the guard."""
        self.uploads: list[dict[str, Any]] = []
        self.doubts: Doubts = {}
        """Of the units in force."""
        self.open_blank = OpenBlank()
        self._updates = self._pulses = 0
        self._sizes: dict[str, float] = {}
        self._unlogged_updates = ""
        self._matches: Counter[str] = Counter()
        self._refusals: Counter[str] = Counter()
        self._latency = Histogram()
        self._started = self._summarised = time.monotonic()
        self._ended: float | None = None

    def prepare(self, platform: Platform, units: Units) -> tuple[UnitSet, Plan]:
        """Load the first units into the platform, and keep them and the settings."""
        kept = self.folder.claim(folder.UNITS)
        if isinstance(units, UnitSet):
            save_units(units, kept)
        else:
            path = _active_units() if units is None else Path(units)
            units = load_units(path)
            shutil.copyfile(path, kept)
        routes = self.settings.triggers.routes(units.names)
        driven = {line for route in routes.values() for line in route.lines}
        for line in sorted(self.settings.rules.lines.keys() - driven) if routes else ():
            warn(f"line {line} has limits of its own, but no unit drives it")
        plan = compile_plan(units, self.facts["arithmetic"])
        platform.load(plan, routes)
        self._note_units(kept, plan, 0)
        self.doubts = find_doubts(units)
        self._write_settings()
        return units, plan

    def branch(self, path: Path, units_text: str) -> "RunLog":
        """For a stretch of this run that routes its own triggers."""
        own = RunLog(path, replace(self.settings, triggers=Triggers(()), track=False), live=True)
        own.facts |= {name: self.facts[name] for name in ("ttl", "granted", "amplifier")}
        own.folder.claim(folder.UNITS).write_text(units_text, encoding="utf-8")
        own.uploads.append(self.uploads[-1] | {"file": folder.UNITS, "after_us": 0})
        own._write_settings()
        return own

    def _write_settings(self) -> None:
        options = {"version": SETTINGS_VERSION, "templates": folder.UNITS}
        options |= to_options(self.settings, live=self.live) | self.more_options
        write_atomically(
            self.folder.claim(folder.SETTINGS),
            "# For --settings. Give --out and --arm anew each time.\n"
            + yaml.safe_dump(options, sort_keys=False, allow_unicode=True),
        )

    def prepare_graph(self, platform: Platform, plan: Plan, units: UnitSet | None) -> Plan:
        """The same for a graph, which routes its own matches, and may have no units."""
        platform.load(plan, {})
        if units:
            save_units(units, kept := self.folder.claim(folder.UNITS))
            self._note_units(kept, plan, 0)
            self.doubts = find_doubts(units)
        return plan

    def upload(self, platform: Platform, plan: Plan, units_file: bytes) -> list[Event]:
        """Put new units in force, and keep their file. Returns events yet to be recorded."""
        kept = self.folder.path / folder.LATER_UNITS.format(len(self.uploads) + 1)
        try:
            kept.write_bytes(units_file)
            events, place = self._swap(platform, plan)
        except BaseException:
            kept.unlink(missing_ok=True)
            raise
        self._note_units(kept, plan, events[place].timestamp_us)
        self._sizes = {}
        return events

    def track(self, platform: Platform, plan: Plan, update: Update) -> list[Event]:
        """The same for a step of tracking."""
        events, place = self._swap(platform, plan)
        after_us = events[place].timestamp_us
        self._updates += 1
        self._sizes |= update.sizes
        self._unlogged_updates += update.to_line(after_us)
        events[place] = Notice(after_us, "track", f"update {self._updates}")
        return events

    def _swap(self, platform: Platform, plan: Plan) -> tuple[list[Event], int]:
        """The events up to now, and the place of the one that says when the plan took over."""
        usual = self.settings.triggers.routes(plan.unit_names)
        platform.load(plan, usual if self.routes is None else self.routes)
        events = platform.poll()
        for place, event in reversed(list(enumerate(events))):
            if isinstance(event, Notice) and event.kind == "plan":
                return events, place
        # The engine's notice was among the events that were lost.
        return [*events, Notice(platform.status().timestamp_us, "plan", "time unsure")], len(events)

    def begin(self, status: Status) -> None:
        self.facts["started"] = datetime.now().astimezone().isoformat(timespec="seconds")
        self._started = time.monotonic()
        self.write_summary(status)

    def end(self, reason: str) -> None:
        self.facts["ended"] = reason
        self._ended = time.monotonic()

    @property
    def elapsed_s(self) -> float:
        return (self._ended or time.monotonic()) - self._started

    def _note_units(self, file: Path, plan: Plan, after_us: int) -> None:
        self.uploads.append(
            {"file": file.name, "units": len(plan.unit_names), "after_us": after_us}
        )

    def record(self, events: list[Event]) -> None:
        for event in events:
            if isinstance(event, Match):
                self._matches[event.unit] += 1
            elif isinstance(event, Refusal):
                self._refusals[event.reason] += 1
            elif isinstance(event, Pulse):
                self._pulses += 1
                if self.live:
                    self._latency.add(event.latency_ns)
            elif event.kind == "restart" and not self.facts["before_restart"]:
                rows = {"matches": self._matches.total(), "pulses": self._pulses}
                self.facts["before_restart"] = rows
            else:
                self.open_blank.follow(event)
        updates, self._unlogged_updates = self._unlogged_updates, ""
        if not self.facts["log_error"]:
            self.folder.append(events, updates)

    def summary(self, status: Status) -> dict[str, Any]:
        return {
            **self.facts,
            "seconds": round(self.elapsed_s, 3),
            **asdict(status),
            "refusals": status.refusals + self.refused_by_host,
            "latency_us": self._latency.percentiles_us(),
            "uploads": [dict(upload) for upload in self.uploads],
            "tracking": {"updates": self._updates, "sizes": dict(self._sizes)}
            if self.settings.track
            else None,
            "refusals_by_reason": dict(self._refusals),
            "matches_by_unit": dict(sorted(self._matches.items())),
            **self.extras(self.elapsed_s),
        }

    @property
    def summary_is_due(self) -> bool:
        return time.monotonic() >= self._summarised + SUMMARY_PERIOD_S

    def write_summary(self, status: Status) -> None:
        self._summarised = time.monotonic()
        # Waiting for the disk in mid-run could stall the heartbeat.
        self.folder.write_summary(self.summary(status), durable=bool(self.facts["ended"]))


def check_stream(plan: Plan, stream: str, channels: int, rate_hz: float | None) -> None:
    """Refuse units that could never match. A count or rate that is not known yet passes."""
    if 0 < channels < plan.channels:
        raise SpikematchError(
            f"the units need {plan.channels} channels, and {stream} has {channels}; "
            "use units from the same rig"
        )
    if rate_hz and not rate_suits(plan.rate_hz, rate_hz):
        raise SpikematchError(
            f"the units were learned at {plan.rate_hz:.0f} Hz, and {stream} runs at "
            f"{rate_hz:.0f} Hz; learn them at that rate"
        )


def open_units(units: Units) -> UnitSet:
    return units if isinstance(units, UnitSet) else load_units(units or _active_units())


def _active_units() -> Path:
    if not active_units_path().exists():
        raise SpikematchError(
            "there are no active units; run 'spikematch upload FILE' first, or give --templates"
        )
    return active_units_path()
