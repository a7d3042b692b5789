"""A `with` block, for whatever has a `close`."""

from typing import TypeVar

Self = TypeVar("Self")


class Closable:
    def close(self) -> None:
        raise NotImplementedError

    def __enter__(self: Self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
