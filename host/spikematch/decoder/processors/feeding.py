"""A `Source` as a graph's amplifier. Its LFP goes through the engine, which guards the stream."""

import json
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikematch.decoder.decoder import MAX_GROUPS
from spikematch.decoder.marks import check_kernel
from spikematch.decoder.processors.rank_client import RankClient
from spikematch.decoder.sources import SAMPLE, Feed, Source
from spikematch.decoder.streams import MARK, TASK, TASK_STATE, TRACKING
from spikematch.decoder.user_code import load_named
from spikematch.engine.decoding import Floats
from spikematch.errors import SpikematchError
from spikematch.graph.layout import Layout, Task
from spikematch.graph.options import Option, anything, text
from spikematch.graph.processor import Context, Inputs, Outputs
from spikematch.graph.processors.amplifiers import AmplifierSource, FedSource
from spikematch.graph.states import State
from spikematch.graph.streams import MULTICHANNEL, VECTOR, Port, Stream
from spikematch.graph.tasks import PythonProcessor
from spikematch.neuralynx.packets import MAX_CHANNELS
from spikematch.sources.arrivals import ArrivalClock

RING_PARCELS = 1 << 15
REPLAY_ROWS, NEVER_LATE = 512, 2**63
AHEAD_US = 100_000
RESTART_US = 1_000_000


class DecoderSource(AmplifierSource, PythonProcessor):
    """Subclasses give `make_source`. `lfp` has the channels' ids as its `about`."""

    outputs = (
        Port("spikes", MARK),
        Port("tracking", TRACKING, 0),
        Port("lfp", MULTICHANNEL, 0),
        Port("clock", MULTICHANNEL, 0),
    )
    states: Sequence[State] = (TASK,)
    ends = True

    def make_source(self) -> Source:
        raise NotImplementedError

    def configure(self) -> None:
        self.source = source = self.make_source()
        check_kernel(source.dimensions, 1)
        if len(source.groups) > MAX_GROUPS or len(source.lfp_groups) > MAX_CHANNELS:
            raise SpikematchError(f"it may have {MAX_GROUPS} groups and {MAX_CHANNELS} of LFP")
        if not 100 <= source.lfp_rate_hz <= 100_000:
            raise SpikematchError("its LFP is the clock, and needs a rate of 100 Hz to 100 kHz")
        self.replays = source.recorded

    def build(self, layout: Layout, inputs: Inputs) -> Outputs:
        source, channels = self.source, len(self.source.lfp_groups)
        if layout.replay and not source.recorded:
            raise SpikematchError("its source is live, and cannot be replayed")
        self._paced, self._tasks = not layout.replay, layout.tasks
        layout.tasks.append(task := Task(self))
        merged = Stream(VECTOR, Feed(source).width, rate_hz=RING_PARCELS / 2)
        fed, _ = task.outputs["fed"] = layout.pipe_into(merged, f"{self.name}'s observations")
        layout.rules = replace(layout.rules, max_lateness_us=FedSource.max_lateness_us)
        parts = [
            Stream(MULTICHANNEL, 1 + max(1, channels), 1, source.lfp_rate_hz),
            Stream(MARK, 1 + source.dimensions, about=tuple(map(int, source.groups))),
            Stream(TRACKING),
        ]
        samples, spikes, tracking = layout.node("splitter", [fed], parts)
        samples, _ = self.add_amplifier(
            layout, max(1, channels), source.lfp_rate_hz, samples, tick_us=1
        )
        for stream in spikes, tracking:
            assert stream.wire
            stream.wire.on_stream_clock = True
        lfp = replace(samples, columns=max(1, channels), first=1, about=tuple(source.lfp_groups))
        return {"spikes": spikes, "tracking": tracking, "lfp": lfp, "clock": lfp}

    def start(self, context: Context) -> None:
        self._feed, self._clock = Feed(self.source), ArrivalClock()
        self._times_us, self._rows = self._feed.take()
        self._more, self._newest_us = True, 0
        # A replay runs Python's processors between steps, and their events must not be late.
        tasks = [task for task in self._tasks if not isinstance(task.processor, RankClient)]
        answers = any(task.inputs and task.outputs for task in tasks)
        self._replay_step_us = 4000 if answers else RESTART_US
        self._offset_ns: int | None = None
        self.source.open()
        self._clock.idle(time.monotonic_ns())

    def produce(self) -> float | None:
        if not len(self._rows):
            if not self._more:
                return None
            self._read()
        if not self.source.recorded:
            return self._pass(len(self._rows), self._due_ns())
        if not len(self._rows):
            return 0
        if not self._paced:
            count = self._times_us.searchsorted(self._times_us[0] + self._replay_step_us)
            return self._pass(min(int(count), REPLAY_ROWS), NEVER_LATE)
        now_ns = time.monotonic_ns()
        if self._offset_ns is None:
            self._offset_ns = now_ns + 1000 * (AHEAD_US // 2 - int(self._times_us[0]))
        until_us = (now_ns - self._offset_ns) // 1000 + AHEAD_US
        count = min(int(self._times_us.searchsorted(until_us)), RING_PARCELS // 4)
        self._pass(count, 1000 * self._times_us[:count] + self._offset_ns)
        return AHEAD_US / 4e6 if len(self._rows) else 0

    def stop(self) -> None:
        self.source.close()

    def _read(self) -> None:
        self._more = bool(self.source.read(self._feed))
        self._times_us, self._rows = self._feed.take()
        if self.source.recorded:
            # A sample comes last of its instant, since it may end a time bin.
            order = np.lexsort((self._rows[:, 0] == SAMPLE, self._times_us))
            self._times_us, self._rows = self._times_us[order], self._rows[order]

    def _due_ns(self) -> Any:
        """When each row would have come, had nothing held it up. The LFP's pace shows that."""
        now_ns, samples_us = time.monotonic_ns(), self._times_us[self._rows[:, 0] == SAMPLE]
        if len(samples_us):
            if abs((newest_us := int(samples_us[-1])) - self._newest_us) > RESTART_US:
                self._clock.restart()
            self._newest_us = newest_us
            self._offset_ns = self._clock.due_ns(1000 * newest_us, now_ns) - 1000 * newest_us
        if self._feed.was_idle:
            self._feed.was_idle = False
            self._clock.idle(now_ns)
        if self._offset_ns is None:
            return now_ns
        return np.clip(1000 * self._times_us + self._offset_ns, 0, now_ns)

    def _pass(self, count: int, due_ns: Any) -> float:
        if count:
            times_us: NDArray[Any] = self._times_us[:count]
            rows: Floats = self._rows[:count]
            packets = self.new_packets("fed", count)
            packets["hardware_ts"] = packets["timestamps"][:, 0] = times_us
            packets["values"][:, 0], packets["origin_ns"] = rows, due_ns
            self.send("fed", packets)
            self._times_us, self._rows = self._times_us[count:], self._rows[count:]
        return 0


class PythonSource(DecoderSource):
    """A subclass of `spikematch.decoder.Source` of your own."""

    options = (
        Option("source", text, help="FILE.py:CLASS, or MODULE:CLASS."),
        Option("arguments", anything, {}, "For its constructor. Each value is text, as typed."),
        TASK_STATE,
    )

    def make_source(self) -> Source:
        kind = load_named(self.settings["source"], self.paths)
        if not (isinstance(kind, type) and issubclass(kind, Source)):
            raise SpikematchError(f"{self.settings['source']} must subclass decoder.Source")
        try:
            return kind(**json.loads(json.dumps(self.settings["arguments"])))
        except SpikematchError:
            raise
        except Exception as error:
            raise SpikematchError(f"{kind.__name__} cannot be made: {error!r}") from error
