"""Hand a live platform's packets to whoever wants them."""

from collections.abc import Callable
from contextlib import suppress

from spikematch.neuralynx.packets import RawPackets
from spikematch.platforms.base import Platform

Subscriber = Callable[[RawPackets], None]
"""Is shown packets × words, in order. It may keep them, but not change them."""


class Taps:
    """The platform copies packets only while there is a subscriber."""

    def __init__(self) -> None:
        self._subscribers: list[Subscriber] = []
        self._platform: Platform | None = None

    def connect(self, platform: Platform) -> None:
        self._platform = platform
        self._switch()

    def subscribe(self, subscriber: Subscriber) -> Callable[[], None]:
        def unsubscribe() -> None:
            with suppress(ValueError):
                self._subscribers.remove(subscriber)
            self._switch()

        if self._platform:
            self._platform.tap(True)  # which may refuse
        self._subscribers.append(subscriber)
        return unsubscribe

    def deliver(self, blocks: list[RawPackets]) -> None:
        for packets in blocks:
            packets.flags.writeable = False
            for subscriber in list(self._subscribers):
                subscriber(packets)

    def _switch(self) -> None:
        if self._platform:
            self._platform.tap(bool(self._subscribers))
