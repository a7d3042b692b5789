"""The software platform, with a graph between its stream and its guard."""

import math
import time
from collections.abc import Mapping
from dataclasses import replace

from spikematch.config.amplifiers import is_lynx
from spikematch.config.text import as_cell
from spikematch.engine.flows import Flows
from spikematch.engine.linux import working
from spikematch.engine.plan import Plan, empty_plan
from spikematch.engine.rules import GuardRules, Route
from spikematch.errors import SpikematchError
from spikematch.graph.layout import Layout
from spikematch.neuralynx.packets import BOARD_CHANNELS
from spikematch.platforms.base import Granted, LiveOptions
from spikematch.platforms.spp import SoftwarePlatform
from spikematch.sources.process import AdapterProcess

RATE_TOLERANCE = 1e-3
"""A program may give its calibrated rate, such as 30000.12 Hz."""


class GraphPlatform(SoftwarePlatform):
    def __init__(self, rules: GuardRules, layout: Layout) -> None:
        super().__init__(rules)
        self.layout, amplifier = layout, layout.amplifier
        self.plan = layout.plan or empty_plan(amplifier.rate_hz if amplifier else 32_000)
        self.flows = Flows(layout.schedule, self._driver.engine)
        self._driver.flow = self.flows.main
        self._listens = bool(amplifier and amplifier.listen)
        self.can_tap = self._listens

    def open_outputs(self) -> None:
        """Before `start`, and before anything is written that a missing device would waste."""
        self._output = self.layout.devices.open(self.layout.texts, self._resources, self._python)

    def drain(self) -> bool:
        """While no thread runs the engine, pass on what is in the pipes."""
        if self.layout.replay:
            self._driver.begin_replay()
        self.flows.drain(self.replay_ns() if self.layout.replay else time.monotonic_ns())
        return False

    def is_armed(self) -> bool:
        return self._driver.is_armed()

    def replay_ns(self) -> int:
        return self._driver.replay_ns

    def _load(self, plan: Plan, routes: Mapping[str, Route]) -> None:
        causes = map(as_cell, self.layout.texts)  # a pulse is logged under its event's text
        self._driver.load(plan, routes, replace(plan, unit_names=tuple(causes)))

    def _stimulate(self, route: Route, cause: tuple[int, int]) -> None:
        if lines := self.layout.devices.text_lines() & set(route.lines):
            raise SpikematchError(f"line {min(lines)} sends an event's text; choose a TTL line")
        super()._stimulate(route, cause)

    def _start(self, options: LiveOptions) -> Granted:
        if not (self._listens or is_lynx(options.amplifier)):
            raise SpikematchError(
                f"this graph has no NlxReader to take {options.amplifier}'s samples; "
                "give it one, or leave out --amplifier"
            )
        for thread in reversed(self.layout.schedule.threads[1:]):
            self._resources.enter_context(working(self.flows.by_thread[thread], thread))
        return self._receive(self._driver, self._output, options, listens=self._listens)

    def _open_adapter(self, options: LiveOptions) -> AdapterProcess | None:
        """The graph's filters were designed for its own rate, and a packet's padding is silent."""
        if not (adapter := super()._open_adapter(options)):
            return None
        reader, stream = self.layout.amplifier, adapter.stream
        assert reader
        sends, remedy = f"{adapter.name.label} sends", f"in the options of {reader.owner}"
        if not math.isclose(stream["rate_hz"], reader.rate_hz, rel_tol=RATE_TOLERANCE):
            raise SpikematchError(
                f"{sends} {stream['rate_hz']:.0f} Hz, not {reader.rate_hz:.0f}; "
                f"set 'sample rate' {remedy}"
            )
        if reader.node.own["exact_words"]:
            padded = math.ceil(stream["channels"] / BOARD_CHANNELS) * BOARD_CHANNELS
            if reader.channels != padded:
                raise SpikematchError(
                    f"{sends} packets of {padded} channels, padding "
                    f"included, not {reader.channels}; set 'nchannels' {remedy}"
                )
        elif (needed := reader.node.outputs[0].width - 1) > stream["channels"]:
            raise SpikematchError(
                f"{sends} {stream['channels']} channels, and the graph maps channel {needed - 1}; "
                f"correct 'channelmap' {remedy}"
            )
        return adapter
