"""Pack and unpack the words that fpga/registers.yaml lays out."""

from typing import Any, NamedTuple

import numpy as np

from spikematch.errors import SpikematchError


class Field(NamedTuple):
    low: int
    bits: int
    items: int
    signed: bool


class Record:
    def __init__(self, name: str, table: int | None, /, **fields: Field) -> None:
        self.name, self.table, self.fields = name, table, fields
        self.bits = sum(field.bits * field.items for field in fields.values())
        self.words = -(-self.bits // 32)

    def pack(self, **values: Any) -> int:
        """What is left out is 0. A value that its field cannot hold is refused."""
        word = 0
        for name, value in values.items():
            low, bits, items, signed = self.fields[name]
            least = -(1 << bits - 1) if signed else 0
            for place, item in enumerate(np.reshape(value, items).tolist()):
                if not least <= item < least + (1 << bits):
                    raise SpikematchError(
                        f"the fabric holds {least} to {least + (1 << bits) - 1} as a "
                        f"{self.name.lower()}'s {name}, not {item}; use spp for these units"
                    )
                word |= (int(item) & (1 << bits) - 1) << low + bits * place
        return word

    def unpack(self, word: int) -> dict[str, int]:
        """Each field's bits, as an unsigned number."""
        return {n: word >> f.low & (1 << f.bits * f.items) - 1 for n, f in self.fields.items()}
