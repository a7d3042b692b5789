"""The decoder itself."""

import math
from pathlib import Path
from typing import Any

from spikematch.decoder.crew import Crew
from spikematch.decoder.decoder import MAX_GROUPS, Decoder, DecoderOptions, check_fit
from spikematch.decoder.marks import MAX_MARKS, MIN_SIGMA_UV
from spikematch.decoder.model import Model, load_model
from spikematch.decoder.processors.rank_client import RankClient
from spikematch.decoder.spread import SpreadDecoder
from spikematch.decoder.streams import (
    DECODED,
    MARK,
    OCCUPANCY,
    POSITION,
    SCORED,
    SCORED_FIELDS,
    TASK,
    TASK_STATE,
    TRAINING,
    Decoding,
)
from spikematch.decoder.transitions import MOVEMENTS, STATES, Transitions
from spikematch.engine.decoding import MAX_BINS, MAX_STATES
from spikematch.errors import SpikematchError
from spikematch.graph.layout import Layout, Task
from spikematch.graph.options import Option, choice, event, flag, number, several, text, whole
from spikematch.graph.processor import Context, Inputs, Outputs, Processor
from spikematch.graph.states import State, shown
from spikematch.graph.streams import ANY, MULTICHANNEL, SPIKE, Gauge, Port, Stream
from spikematch.graph.tasks import PythonProcessor

MODEL_FILE = "model.npz"
BUSIEST_GROUP_HZ = 200
"""Only for the size of rings."""
GROUP_ID = whole(0, 2**31 - 1)
COUNTED = "spikes", "stored", "used", "late", "duplicates", "unknown", "crowded_out"


def _movement(typed: Any) -> str:
    return str(choice(*MOVEMENTS)(text(typed).replace("_", " ")))


class ClusterlessDecoder(Processor):
    """Learn marks while the animal runs, and decode position from each time bin's spikes."""

    inputs = (
        Port("clock", MULTICHANNEL),
        Port("position", POSITION),
        Port("spikes", ANY, 1, MAX_GROUPS),
    )
    outputs = (Port("decoded", DECODED), Port("scored", SCORED, 0), Port("occupancy", OCCUPANCY, 0))
    options = (
        Option("model", text, None, "To start from: ours, or RealtimeDecoder's."),
        Option("frame rate", number("Hz", 1, 1000), 30.0, "When RealtimeDecoder's was trained."),
        Option("groups", several(GROUP_ID), None, "An id for each slot of SpikeDetector spikes."),
        Option("sigma", number("uV", MIN_SIGMA_UV, 1e6), DecoderOptions.sigma),
        Option("time bin", number("ms", 0.1, 10_000), DecoderOptions.bin_us / 1000),
        Option("delay", number("ms", 0, 10_000), DecoderOptions.delay_us / 1000),
        Option("transition", choice("uniform", "random walk", "classifier"), "uniform"),
        Option("step cm", number("", 1e-3, 1e6), 6.0),
        Option("stay", number("", 0, 1), 0.98),
        Option("states", several(event, 1, MAX_STATES), STATES),
        Option("movements", several(several(_movement)), None),
        Option("capacity", whole(1, MAX_MARKS), DecoderOptions.capacity),
        Option("least amplitude", number("uV", -1e6, 1e6), -math.inf),
        Option("fewest near", whole(0, MAX_MARKS), DecoderOptions.fewest_near),
        Option("near sigmas", number("", 0, 1e3), DecoderOptions.near_sigmas),
        Option("coincidence", whole(2, 2**31), DecoderOptions.coincidence),
        Option("credible mass", number("", 1e-9, 1), DecoderOptions.credible_mass),
        Option("sharp bins", whole(0, MAX_BINS), DecoderOptions.sharp_bins),
        Option("waiting room", whole(1, 100_000), DecoderOptions.waiting_room),
        Option("compatible", flag, False),
        TASK_STATE,
        Option("frozen", flag, False),
        Option("training speed", number("", 0, 1e6), 10.0, "In cm/s."),
    )
    states = (
        TASK,
        State("frozen", False),
        State("training speed"),
        shown("training", False),
        *(shown(name.replace("_", " "), 0) for name in COUNTED),
    )

    decoder: Decoder
    """That of the newest run."""
    _crew: Crew | None = None

    def spread_over(self, crew: Crew) -> None:
        """In the runs that follow, these ranks share the groups."""
        if crew.size > self._group_count:
            raise SpikematchError(
                f"{crew.size} ranks are more than the decoder's groups; "
                f"start at most {self._group_count}"
            )
        self._crew = crew

    def configure(self) -> None:
        given = self.settings
        self._model: Model | None = None
        if given["model"]:
            self._model = load_model(self._model_path(given["model"]), given["frame rate"])
        self._transitions = Transitions()
        if given["transition"] == "random walk":
            self._transitions = Transitions.random_walk(given["step cm"])
        elif given["transition"] == "classifier":
            names = "stay", "step cm", "states", "movements"
            self._transitions = Transitions.classifier(*(given[name] for name in names))

    def build(self, layout: Layout, inputs: Inputs) -> Outputs:
        [position], spikes = inputs["position"], inputs["spikes"]
        track, (groups, dimensions) = position.about.track, self._groups(spikes)
        options = self._options(dimensions)
        check_fit(track, groups, options, self._model)
        self._group_count, crew = len(groups), self._crew

        def fresh() -> Any:
            given = track, groups, options, self._model
            self.decoder = SpreadDecoder(crew, *given) if crew else Decoder(*given)
            return self.decoder.native.struct

        about = Decoding(track, groups, dimensions, tuple(self._transitions.states), options.bin_us)
        scored_columns = len(SCORED_FIELDS) + dimensions + track.bins
        outputs = [
            Stream(DECODED, about.state_probabilities.stop, 1, 1e6 / options.bin_us, about=about),
            Stream(SCORED, scored_columns, 1, BUSIEST_GROUP_HZ * len(groups), about=about),
            Stream(OCCUPANCY, 1 + track.bins, about=about),
        ]
        fields = {"decoder": fresh, "grouped": spikes[0].type == MARK}
        streams = [*inputs["clock"], position, *spikes]
        if crew:
            wired = RankClient(self).add_decoding(layout, streams, outputs, fields)
        else:
            wired = layout.node("decoding", streams, outputs, fields)
        layout.tasks.append(Task(_ModelSaver(self)))
        layout.gauge(Gauge(wired[0], "decoded", {}, more={"decoding": about.describe()}))
        return dict(zip(("decoded", "scored", "occupancy"), wired, strict=True))

    def _model_path(self, name: str) -> Path:
        """A folder or a prefix names no file that `Paths.find` could look for."""
        if "://" in name or name.startswith(("/", "~/")):
            return self.paths.resolve(name, "resources")
        return self.paths.allow((self.paths.beside or Path()) / name)

    def _groups(self, spikes: list[Stream]) -> tuple[tuple[int, ...], int]:
        """Their ids, and the dimensions of a mark."""
        if [each.type for each in spikes] == [MARK]:
            return spikes[0].about, spikes[0].columns - 1
        if {(each.type, each.columns) for each in spikes} != {(SPIKE, spikes[0].columns)}:
            raise SpikematchError(
                "spikes takes one stream of marks, or a SpikeDetector's spikes for each group, "
                "all with the same number of channels"
            )
        groups = self.settings["groups"] or range(1, len(spikes) + 1)
        if len(groups) != len(spikes):
            raise SpikematchError(f"it has {len(spikes)} inputs of spikes; give as many groups")
        return tuple(groups), spikes[0].columns

    def _options(self, dimensions: int) -> DecoderOptions:
        given = self.settings
        same = {
            name.replace(" ", "_"): value
            for name, value in given.items()
            if name.replace(" ", "_") in DecoderOptions.__dataclass_fields__
        }
        bin_us, delay_us = round(1000 * given["time bin"]), round(1000 * given["delay"])
        return DecoderOptions(
            dimensions, bin_us=bin_us, delay_us=delay_us, transitions=self._transitions, **same
        )


class _ModelSaver(PythonProcessor):
    """Shows the decoder's counts, and saves its model whenever training ends."""

    LOOK_S = 0.25

    def __init__(self, owner: ClusterlessDecoder) -> None:
        super().__init__(owner.name, {}, owner.paths)
        self._owner = owner

    def start(self, context: Context) -> None:
        self._file, self._log = context.folder / MODEL_FILE, context.log
        self._saved = self._learned = self._progress()

    def produce(self) -> float:
        self._show()
        cells, before, self._learned = self._owner.cells, self._learned, self._progress()
        resting = cells["frozen"].value or cells["task state"].value != TRAINING
        if resting and before == self._learned:
            self._save()
        return self.LOOK_S

    def stop(self) -> None:
        self._show()
        self._save()

    def _progress(self) -> tuple[float, float]:
        arrays = self._owner.decoder.native.arrays
        return arrays["occupancy"].sum(), arrays["spike_counts"].sum()

    def _show(self) -> None:
        counts = self._owner.decoder.counts
        for name in COUNTED:
            self._owner.cells[name.replace("_", " ")].value = counts[name]

    def _save(self) -> None:
        if (progress := self._progress()) == self._saved:
            return
        model = None
        try:
            model = self._owner.decoder.model()
        except SpikematchError:
            if self._progress() == progress:
                raise
        # Training that began again meanwhile has moved marks under the copy.
        if model and self._progress() == progress:
            model.save(self._file)
            self._saved = progress
            self._log("UPDATE", f"saved the model as {self._file}")
