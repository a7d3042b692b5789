"""Run a graph: live, on the engine's thread and behind its guard, or over recorded packets."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from spikematch.errors import SpikematchError
from spikematch.graph.graph import Graph
from spikematch.graph.layout import Layout
from spikematch.graph.processing import Processing
from spikematch.graph.run_options import RunOptions, run_settings
from spikematch.log import Log
from spikematch.neuralynx.packets import RawPackets
from spikematch.runs import Plugin, Run
from spikematch.runs.playback import play
from spikematch.runs.run import Replay
from spikematch.runs.wrapper import RunWrapper

REPLAY_PACKETS = 128


class GraphRun(RunWrapper):
    """A `Run` of a graph. `step` raises if a processor has failed, with the outputs disarmed."""

    def __init__(
        self,
        graph: Graph,
        options: RunOptions | None = None,
        out: str | Path | None = None,
        *,
        arm: bool = False,
        control: bool = True,
        log: Log | None = None,
        plugins: Iterable[Plugin] = (),
    ) -> None:
        self.graph, self.options = graph, options or RunOptions()
        layout = Layout(graph, self.options.ttl)
        self._processing = Processing(layout, self.options, log)
        settings, plugins = run_settings(layout, self.options), [self._processing, *plugins]
        self.run = Run(None, settings, out, arm=arm, control=control, plugins=plugins)

    @property
    def finished(self) -> bool:
        """Whether the graph has sources that end, and they all have."""
        return self._processing.finished


def replay_graph(
    graph: Graph,
    blocks: Iterable[RawPackets] | None = None,
    out: str | Path | None = None,
    options: RunOptions | None = None,
    *,
    log: Log | None = None,
) -> dict[str, Any]:
    """Run on these packets in place of the amplifier's, as fast as can be, and give the summary.

    With no packets, the graph's own source must be a recording.
    No output is opened: `pulses.csv` holds what an armed guard would have done. Sinks keep up.
    """
    layout, options = Layout(graph, replay=True), options or RunOptions()
    if not layout.amplifier:
        raise SpikematchError("this graph has no amplifier whose place a recording could take")
    processing, own_pipes = Processing(layout, options, log), layout.schedule.pipes
    step = min([REPLAY_PACKETS, *(pipe.capacity // 2 for pipe in own_pipes)])
    parts = (
        block[at : at + step]
        for block in (() if blocks is None else blocks)
        for at in range(0, len(block), step)
    )
    with Run(
        None, run_settings(layout, options), out, plugins=[processing], replay=Replay()
    ) as run:
        play(run, processing.play_source() if blocks is None else parts, None)
    return run.last_summary
