"""Which system and neuron each bit belongs to."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from spikematch.config.text import suggest
from spikematch.engine.bits import Words
from spikematch.errors import SpikematchError

NAME_BYTES = 64
MAX_SYSTEMS, MAX_WORDS, MAX_LFP_CHANNELS = 1024, 1 << 20, 4096
"""The last two are of one system."""


class UnknownError(SpikematchError):
    """A system or neuron that the store has not met, or not yet."""


def check_name(name: object, what: str) -> str:
    if not (isinstance(name, str) and name.isprintable() and 0 < len(name.encode()) <= NAME_BYTES):
        raise SpikematchError(f"the name of a {what} is 1 to {NAME_BYTES} bytes of printable text")
    return name


@dataclass
class System:
    """One acquisition system. Its words are its own for good, so a bit is never reused."""

    name: str
    words: int
    lfp_channels: int = 0
    first_word: int = 0
    first_lfp_channel: int = 0
    names: dict[str, int] = field(default_factory=dict, repr=False)
    """Its neurons' own bits, which they took in order. The rest are in reserve, or nameless."""

    def __post_init__(self) -> None:
        if "/" in check_name(self.name, "system"):
            raise SpikematchError("a system's name has no /, which parts it from a neuron's")
        if not (0 < self.words <= MAX_WORDS and 0 <= self.lfp_channels <= MAX_LFP_CHANNELS):
            raise SpikematchError(
                f"a system has 1 to {32 * MAX_WORDS:,} neurons, "
                f"and up to {MAX_LFP_CHANNELS} LFP channels"
            )

    @property
    def columns(self) -> slice:
        return slice(self.first_word, self.first_word + self.words)

    def admit(self, names: Iterable[str]) -> list[str]:
        """Give each new neuron the next bit of the reserve. Returns those that were new."""
        new = [
            check_name(each, "neuron") for each in dict.fromkeys(names) if each not in self.names
        ]
        if len(self.names) + len(new) > 32 * self.words:
            raise SpikematchError(
                f"{self.name} reserved {32 * self.words} bits, and has no room for {len(new)} more "
                "neurons; send them as another system"
            )
        for name in new:
            self.names[name] = len(self.names)
        return new

    def bit(self, name: str) -> int | None:
        """A bit with no name goes by its number."""
        if name in self.names:
            return self.names[name]
        is_number = name.isascii() and name.isdigit() and len(name) < 10
        return int(name) if is_number and len(self.names) <= int(name) < 32 * self.words else None


class Roster(dict[str, System]):
    """The systems by name, in the order of their words."""

    @property
    def words(self) -> int:
        return max((each.columns.stop for each in self.values()), default=0)

    def system(self, name: str) -> System:
        if name not in self:
            remedy = f"; {suggest(name, self)}" if self else ""
            raise UnknownError(f"the store has no system {name[:100]!r}{remedy}")
        return self[name]

    def bit(self, neuron: str) -> int:
        """Of `SYSTEM/NEURON`, or of a `NEURON` that only one system has."""
        owner, slash, own = neuron.partition("/")
        systems, own = ([self.system(owner)], own) if slash else (list(self.values()), neuron)
        found = [32 * s.first_word + bit for s in systems if (bit := s.bit(own)) is not None]
        if len(found) > 1:
            raise SpikematchError(f"several systems have a neuron {own}; write SYSTEM/{own}")
        if not found:
            raise UnknownError(f"the store has no neuron {neuron[:200]!r}")
        return found[0]

    def mask(self, neurons: Iterable[str]) -> Words:
        """One bin with these bits set. `SYSTEM/*` is all of a system's."""
        row = np.zeros(self.words, np.uint32)
        for neuron in neurons:
            if neuron.endswith("/*"):
                row[self.system(neuron[:-2]).columns] = 2**32 - 1
            else:
                word, bit = divmod(self.bit(neuron), 32)
                row[word] |= np.uint32(1 << bit)
        return row

    def names(self, bits: Iterable[int]) -> list[str]:
        """As `SYSTEM/NEURON`."""
        systems = sorted(self.values(), key=lambda each: each.first_word)
        listed, wanted = [list(each.names) for each in systems], np.fromiter(bits, np.int64)
        starts = np.array([32 * each.first_word for each in systems], np.int64)
        owners = starts.searchsorted(wanted, "right") - 1
        return [
            f"{systems[owner].name}/{listed[owner][own] if own < len(listed[owner]) else own}"
            for owner, own in zip(owners.tolist(), (wanted - starts[owners]).tolist(), strict=True)
        ]
