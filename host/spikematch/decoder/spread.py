"""The decoder, with its groups' marks dealt out in turn to the ranks."""

import sys
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from spikematch.decoder.decoder import Decoder, DecoderOptions
from spikematch.decoder.model import Group, Model
from spikematch.decoder.track import Track
from spikematch.engine.decoding import ASKED_GROUP, Floats, MarkStore
from spikematch.errors import SpikematchError
from spikematch.ranks import EAGER_NAP_S, OtherRankError, Rpc

ANSWERING_S, COPYING_S, LOADING_S = 5, 30, 600
"""How long a rank may take."""
RESTING_NAP_S, REPLAY_SPIN_S = 0.01, 0.002


class Share:
    """One rank's groups, in a decoder that only stores marks and finds their density."""

    def __init__(self, everyone: Any) -> None:
        self.rpc = Rpc(everyone)
        self.rpc.handlers |= {n: getattr(self, n) for n in ("load", "pace", "answer", "marks")}
        self.rpc.handlers["stop"], self.rpc.nap_s = self.rpc.close, RESTING_NAP_S

    def serve(self) -> None:
        """On every rank but 0, until that stops it."""
        self.rpc.wait()
        self.rpc.drain()

    def load(
        self, track: Track, groups: Sequence[int], options: DecoderOptions, model: Model | None
    ) -> None:
        self._decoder = Decoder(track, groups, replace(options, waiting_room=1), model)

    def pace(self, running: bool, hurried: bool) -> None:
        """In a `hurried` replay calls follow at once, so a nap would be most of the time."""
        self.rpc.nap_s = EAGER_NAP_S if running else RESTING_NAP_S
        self.rpc.spin_s = REPLAY_SPIN_S * hurried

    def answer(self, questions: Floats, shares: int) -> Floats:
        rows = np.empty((len(questions), questions.shape[1] + self._decoder.track.bins))
        rows[:, : questions.shape[1]] = questions
        self._decoder.native.answer(rows, shares)
        return rows

    def marks(self, group: int) -> Group:
        return self._decoder.marks(group)


class Ranks:
    """All shares, as rank 0 sees them. Any thread may call, except a real-time one."""

    def __init__(self, everyone: Any) -> None:
        self._everyone, self._rpc, self.size = everyone, Share(everyone).rpc, int(everyone.size)
        self._lock, self._failure, self._is_stuck = threading.Lock(), "", False

    def call(self, method: str, arguments: Mapping[int, tuple[Any, ...]], limit_s: float) -> Any:
        """Each of these ranks' results. They work at the same time. A failure is final."""
        with self._lock:
            if self._failure:
                raise OtherRankError(self._failure)
            ranks = sorted(arguments, reverse=True)  # our own last, since it is done at once
            replies = {rank: self._rpc.ask(rank, method, *arguments[rank]) for rank in ranks}
            for rank, reply in replies.items():
                if not self._rpc.wait(reply, limit_s):
                    self._failure = (
                        f"rank {rank} gave no answer in {limit_s:g} s; check its machine"
                    )
                    self._is_stuck = True
                elif error := reply.exception():
                    cause = error if isinstance(error, SpikematchError) else repr(error)
                    self._failure = f"rank {rank} failed: {cause}"
                if self._failure:
                    raise OtherRankError(self._failure)
            return {rank: reply.result() for rank, reply in replies.items()}

    def stop(self) -> None:
        """Last of all: if a rank does not respond, only ending the whole job frees it."""
        with suppress(KeyboardInterrupt):
            replies = (self._rpc.ask(rank, "stop") for rank in self._rpc.others)
            if not self._is_stuck and all(self._rpc.wait(each, ANSWERING_S) for each in replies):
                return self._rpc.drain()
        sys.stdout.flush()
        self._everyone.Abort(1)


class SpreadDecoder(Decoder):
    """Rank 0's. Its spikes come through a graph, whose `RankClient` has them answered."""

    def __init__(
        self,
        ranks: Ranks,
        track: Track,
        groups: Sequence[int],
        options: DecoderOptions,
        model: Model | None,
    ) -> None:
        self._ranks = ranks
        super().__init__(track, groups, options, model)

    def pace(self, running: bool, hurried: bool = False) -> None:
        ranks = dict.fromkeys(range(self._ranks.size), (running, hurried))
        self._ranks.call("pace", ranks, ANSWERING_S)

    def answer(self, questions: Floats) -> Floats:
        size = self._ranks.size
        ranks = questions[:, ASKED_GROUP] % size
        places = {int(rank): ranks == rank for rank in set(ranks.tolist())}
        asked = {rank: (questions[own], size) for rank, own in places.items()}
        answers = np.empty((len(questions), questions.shape[1] + self.track.bins))
        for rank, rows in self._ranks.call("answer", asked, ANSWERING_S).items():
            answers[places[rank]] = rows
        return answers

    def marks(self, group: int) -> Group:
        rank = self._places[group] % self._ranks.size
        found: Group = self._ranks.call("marks", {rank: (group,)}, COPYING_S)[rank]
        return found

    def spike(self, *_: object, **__: object) -> str:
        raise TypeError("a decoder that is spread over ranks takes its spikes from a graph")

    def _store_marks(self, model: Model | None) -> list[MarkStore]:
        self.pace(True)  # a long message moves only while both ends look
        shares = {}
        for rank in range(self._ranks.size):
            names = self.groups[rank :: self._ranks.size]
            own = model and replace(model, groups={name: model.groups[name] for name in names})
            shares[rank] = self.track, names, self.options, own
        self._ranks.call("load", shares, LOADING_S)
        return []
