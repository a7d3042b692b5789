"""A file that only ever ends on a whole record."""

import os
from contextlib import suppress
from pathlib import Path

from spikematch.errors import SpikematchError
from spikematch.graph.encodings.encoder import Encoded


class RecordFile:
    """Unbuffered, so that a kill loses nothing written. Until `begin`, closing undoes it."""

    def __init__(self, path: Path, overwrite: bool) -> None:
        self.path, self._is_new, self._size = path, not os.path.lexists(path), 0
        self._begun = False
        if not self._is_new and not path.is_file():
            raise SpikematchError(f"{path} exists, and is not a file; give another path")
        if not self._is_new and not overwrite:
            raise SpikematchError(f"{path} exists; give another path, or 'overwrite: true'")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._file = path.open("xb" if self._is_new else "r+b", buffering=0)
        except OSError as error:
            raise SpikematchError(
                f"{path} cannot be opened ({error.strerror}); give another path"
            ) from None

    def begin(self, preamble: bytes) -> None:
        self._begun = True
        self._file.truncate(0)
        self.write(Encoded.joining([preamble]))

    def write(self, encoded: Encoded) -> None:
        data, written = memoryview(encoded.data), 0
        try:
            while written < len(data):
                written += self._file.write(data[written:])
        except OSError as error:
            whole = encoded.ends[encoded.ends <= written].max(initial=0)
            with suppress(OSError):
                self._file.truncate(self._size + int(whole))
            raise SpikematchError(
                f"{self.path} cannot be written ({error.strerror}), and ends with its last whole "
                "record; make room, or give another path"
            ) from None
        self._size += written

    def close(self) -> None:
        self._file.close()
        if self._is_new and not self._begun:
            self.path.unlink(missing_ok=True)
