"""Carries the decoder's spikes to the ranks that hold their marks, and the answers back."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from spikematch.decoder.crew import RUNNING_NAP_S
from spikematch.decoder.spread import SpreadDecoder
from spikematch.engine.decoding import ASKED_MARK, catching_up
from spikematch.graph.layout import Layout, Task
from spikematch.graph.processor import Context
from spikematch.graph.streams import VECTOR, Stream
from spikematch.graph.tasks import Packets, PythonProcessor
from spikematch.ranks import OtherRankError

if TYPE_CHECKING:
    from spikematch.decoder.processors.decoding import ClusterlessDecoder


class RankClient(PythonProcessor):
    """Live, it has a thread that the engine never waits for. A replay's decoder also calls it."""

    nap_s = RUNNING_NAP_S

    def __init__(self, owner: "ClusterlessDecoder") -> None:
        super().__init__(owner.name, {}, owner.paths)
        self._owner = owner
        self._error: BaseException | None = None

    def add_decoding(
        self,
        layout: Layout,
        inputs: Sequence[Stream],
        outputs: Sequence[Stream],
        fields: Mapping[str, Any],
    ) -> list[Stream]:
        """The decoder's node, with a pipe to this and one back. Returns its usual outputs."""
        _, scored, _ = outputs
        width, name = ASKED_MARK + scored.about.dimensions, f"{self.name}'s"
        questions = Stream(VECTOR, width, 1, scored.rate_hz, name=f"{name} questions")
        answers = Stream(
            VECTOR, width + scored.about.track.bins, 1, scored.rate_hz, name=f"{name} answers"
        )
        layout.tasks.append(task := Task(self))
        answers, pipe = task.outputs["answers"] = layout.pipe_into(answers, answers.name)
        assert answers.wire
        answers.wire.on_stream_clock = True  # which leaves the other inputs to choose the clock
        fields = {**fields, "answer_slot": len(inputs), "most_unanswered": pipe.capacity}
        self._is_replay = layout.replay
        if layout.replay:
            self._catch_up = catching_up(self._owed, self._keep_error)
            fields["catch_up"] = lambda: self._catch_up  # a field that is callable gets called
        *wired, asked = layout.node("decoding", [*inputs, answers], [*outputs, questions], fields)
        task.inputs["questions", 0] = asked, layout.pipe_from(asked)
        return wired

    def start(self, context: Context) -> None:
        assert isinstance(self._owner.decoder, SpreadDecoder)
        self._decoder = self._owner.decoder
        self._decoder.pace(True, hurried=self._is_replay)

    def process(self, port: str, slot: int, packets: Packets) -> None:
        self._raise_kept_error()
        self.send("answers", self._answer(packets))

    def stop(self) -> None:
        with suppress(OtherRankError):  # nothing is lost by now
            self._decoder.pace(False)
        self._raise_kept_error()

    def _answer(self, questions: Packets) -> Packets:
        answers = self.new_packets("answers", len(questions))
        for field in "source_ts", "hardware_ts", "origin_ns", "timestamps":
            answers[field] = questions[field]
        answers["values"][:, 0] = self._decoder.answer(questions["values"][:, 0])
        return answers

    def _owed(self) -> Packets:
        pipe = self.runner.inputs["questions", 0]
        return self._answer(pipe.take(0 if self._error else pipe.capacity))

    def _keep_error(self, _: object, error: BaseException, __: object) -> None:
        """It cannot pass through C."""
        self._error = self._error or error

    def _raise_kept_error(self) -> None:
        error, self._error = self._error, None
        if error:
            raise error
