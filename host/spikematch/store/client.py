"""A box's sender, on a thread of its own, so that a run never waits for the store."""

import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

from numpy.typing import NDArray

from spikematch.errors import SpikematchError
from spikematch.runs.worker import Worker
from spikematch.store.box_options import StoreOptions
from spikematch.store.coverage import Span
from spikematch.store.send_queue import RETRY_S
from spikematch.store.sender import Sender

BACKLOG_BYTES, BUFFER_BYTES, JOB_BYTES, SPIKE_BYTES = 64 << 20, 64 << 20, 600, 100
DEFAULT_BIN_US, LAST_WAIT_S, LONGEST_PAUSE_S = 1000, 2.0, 2.0

Client = TypeVar("Client")


def keep_trying(
    connect: Callable[[], Client], closing: threading.Event, complain: Callable[[str], None]
) -> Client | None:
    pause_s = RETRY_S
    while True:
        try:
            return connect()
        except SpikematchError as error:
            complain(str(error))
        if closing.wait(pause_s):
            return None
        pause_s = min(2 * pause_s, LONGEST_PAUSE_S)


class StoreClient:
    """Until the store first answers, everything waits in the worker's backlog."""

    def __init__(self, options: StoreOptions, key: bytes | None) -> None:
        self.sender: Sender | None = None
        self._options, self._key = options, key
        self._trouble: str | None = None
        self._bits: dict[str, int] = {}
        self._from_us = self._until_us = 0
        self._offered_us = self._refused_us = self._handled_us = self._passed_us = 0
        self._closing = threading.Event()
        self._worker = Worker("store", BACKLOG_BYTES)

    def start(self, names: Sequence[str]) -> None:
        self._worker.offer(self._connect)
        self.name(names)

    def name(self, names: Sequence[str]) -> None:
        self._offer(
            lambda sender: self._bits.update(zip(names, sender.bits(names).tolist(), strict=True))
        )

    @property
    def known(self) -> list[str]:
        """The neurons that the store had under this system's name, from earlier runs."""
        return self.sender.stored_names if self.sender else []

    def send(self, span: Span) -> None:
        self._offered_us += span.until_us - span.from_us
        size = JOB_BYTES + SPIKE_BYTES * len(span.spikes)
        if not self._offer(partial(self._send, span), size):
            self._refused_us += span.until_us - span.from_us

    def send_lfp(self, first_us: int, microvolts: NDArray[Any]) -> None:
        def send(sender: Sender) -> None:
            if first_us >= sender.stored_until_us:  # or it would replace an earlier run's
                sender.send_lfp(first_us, microvolts)

        self._offer(send, JOB_BYTES + microvolts.nbytes)

    def send_waveform(self, time_us: int, unit: str, microvolts: NDArray[Any]) -> None:
        self._offer(
            lambda sender: sender.send_waveform(time_us, self._bits[unit], microvolts),
            JOB_BYTES + microvolts.nbytes,
        )

    def report(self) -> dict[str, Any]:
        """Counts of bins, from any thread. At the end, what was not acknowledged is dropped."""
        sender, error = self.sender, self._worker.error
        told: dict[str, Any] = sender.report() if sender else {"trouble": self._trouble}
        bin_us = sender.bin_us if sender else DEFAULT_BIN_US
        unsent_us = self._offered_us - self._handled_us + self._passed_us
        sent, acknowledged = told.get("sent", 0) + unsent_us // bin_us, told.get("acknowledged", 0)
        dropped = told.get("dropped", 0) + (self._refused_us + self._passed_us) // bin_us
        trouble = told["trouble"] or (error and f"nothing more is sent, since {error}")
        if self._passed_us and not trouble:
            trouble = "the store already has some of these times; give this box another name"
        return {
            "sent": sent,
            "acknowledged": acknowledged,
            "dropped": sent - acknowledged if self._closing.is_set() else dropped,
            "reconnections": told.get("reconnections", 0),
            "trouble": trouble,
        }

    def close(self) -> None:
        self._closing.set()
        self._worker.close()
        self._worker.join(LAST_WAIT_S)
        self._worker.close(drop=True)
        if self.sender:
            self.sender.close(LAST_WAIT_S)

    def _offer(self, job: Callable[[Sender], None], size_bytes: int = 0) -> bool:
        return self._worker.offer(lambda: job(self.sender) if self.sender else None, size_bytes)

    def _connect(self) -> None:
        options = self._options
        connect = partial(
            Sender,
            options.address,
            options.name,
            options.neurons,
            key=self._key,
            lfp_channels=len(options.lfp),
            patient=False,
            buffer_bytes=BUFFER_BYTES,
        )
        self.sender = keep_trying(connect, self._closing, partial(setattr, self, "_trouble"))
        if self.sender:
            self._until_us = self.sender.stored_until_us

    def _send(self, span: Span, sender: Sender) -> None:
        if span.from_us != self._until_us or not self._from_us:
            # A bin that was watched only in part is missing.
            start_us = max(span.from_us, self._until_us)
            self._from_us = -(-start_us // sender.bin_us) * sender.bin_us
            self._passed_us += min(start_us, span.until_us) - span.from_us
            sender.skip_to(self._from_us)
        self._handled_us += span.until_us - span.from_us
        self._until_us = max(self._until_us, span.until_us)
        spikes = [each for each in span.spikes if each[0] >= self._from_us]
        times_us, bits = [each[0] for each in spikes], [self._bits[each[1]] for each in spikes]
        sender.send_spikes(times_us, bits, span.until_us)
