"""The decoder, with its groups' marks dealt out in turn to the ranks."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spikematch.decoder.crew import Crew
from spikematch.decoder.decoder import Decoder, DecoderOptions
from spikematch.decoder.model import Group, Model
from spikematch.decoder.track import Track
from spikematch.engine.decoding import ASKED_GROUP, Floats, MarkStore

ANSWERING_S, COPYING_S, LOADING_S = 5, 30, 600
"""How long a rank may take."""


class Share:
    """One rank's groups, in a decoder that only stores marks and finds their density."""

    running = hurried = False

    def load(
        self, track: Track, groups: Sequence[int], options: DecoderOptions, model: Model | None
    ) -> None:
        self._decoder = Decoder(track, groups, replace(options, waiting_room=1), model)

    def pace(self, running: bool, hurried: bool) -> None:
        self.running, self.hurried = running, hurried

    def answer(self, questions: Floats, shares: int) -> Floats:
        rows = np.empty((len(questions), questions.shape[1] + self._decoder.track.bins))
        rows[:, : questions.shape[1]] = questions
        self._decoder.native.answer(rows, shares)
        return rows

    def marks(self, group: int) -> Group:
        return self._decoder.marks(group)


class SpreadDecoder(Decoder):
    """Rank 0's. Its spikes come through a graph, whose `RankClient` has them answered."""

    def __init__(
        self,
        crew: Crew,
        track: Track,
        groups: Sequence[int],
        options: DecoderOptions,
        model: Model | None,
    ) -> None:
        self._crew = crew
        super().__init__(track, groups, options, model)

    def pace(self, running: bool, hurried: bool = False) -> None:
        ranks = dict.fromkeys(range(self._crew.size), (running, hurried))
        self._crew.call("pace", ranks, ANSWERING_S)

    def answer(self, questions: Floats) -> Floats:
        size = self._crew.size
        ranks = questions[:, ASKED_GROUP] % size
        places = {int(rank): ranks == rank for rank in set(ranks.tolist())}
        asked = {rank: (questions[own], size) for rank, own in places.items()}
        answers = np.empty((len(questions), questions.shape[1] + self.track.bins))
        for rank, rows in self._crew.call("answer", asked, ANSWERING_S).items():
            answers[places[rank]] = rows
        return answers

    def marks(self, group: int) -> Group:
        rank = self._places[group] % self._crew.size
        found: Group = self._crew.call("marks", {rank: (group,)}, COPYING_S)[rank]
        return found

    def spike(self, *_: object, **__: object) -> str:
        raise TypeError("a decoder that is spread over ranks takes its spikes from a graph")

    def _store_marks(self, model: Model | None) -> list[MarkStore]:
        self.pace(True)  # a long message moves only while both ends look
        shares = {}
        for rank in range(self._crew.size):
            names = self.groups[rank :: self._crew.size]
            own = model and replace(model, groups={name: model.groups[name] for name in names})
            shares[rank] = self.track, names, self.options, own
        self._crew.call("load", shares, LOADING_S)
        return []
