"""A recorded session as a source, and the task state from another program's file."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from spikematch.config.text import read_text
from spikematch.decoder.processors.feeding import DecoderSource
from spikematch.decoder.sessions import Series, load_session
from spikematch.decoder.sources import Source
from spikematch.decoder.streams import FEEDBACK, TASK, TASK_STATE, TRAINING
from spikematch.errors import SpikematchError
from spikematch.graph.options import Option, indices, number, text, whole
from spikematch.graph.processor import Context
from spikematch.graph.tasks import PythonProcessor

LARGEST_STATE_FILE_BYTES = 1 << 20
UNCLOCKED_US = 1_000_000


def _moment(typed: Any) -> Callable[[int], int]:
    """A time from the session's beginning, or a percentage of its length, which it is given."""
    if text(typed).rstrip().endswith("%"):
        share = number("", 0, 100)(typed.rstrip()[:-1]) / 100
        return lambda length_us: round(share * length_us)
    seconds = number("s", 0, 1e9)(typed)
    return lambda length_us: round(seconds * 1e6)


def _ids(typed: Any) -> list[int]:
    return [] if typed == [] else list(dict.fromkeys(indices(2**31)(typed)))


class SessionFile(DecoderSource):
    """Play recorded spikes, frames and LFP: a session file, or an earlier run's records."""

    options = (
        Option("file", text),
        Option("epoch", whole(0, 2**31 - 1), None),
        Option("start", _moment, None, "This and the next two count from the file's beginning."),
        Option("end", _moment, None),
        Option("train until", _moment, None, "Then feedback, in place of the file's task states."),
        Option("groups", _ids, None),
        Option("lfp groups", _ids, None),
        Option("reach", whole(0, 32), None, "Channels on each side of a waveform's largest."),
        TASK_STATE,
    )

    def make_source(self) -> Source:
        given = self.settings
        file = self.paths.find(given["file"], "resources")
        session = load_session(file, given["epoch"], given["reach"])
        session.choose(given["groups"], given["lfp groups"])
        first_us, length_us = session.start_us, session.end_us - session.start_us
        if given["start"]:
            session.start_us = first_us + given["start"](length_us)
        if given["end"]:
            session.end_us = first_us + min(length_us, given["end"](length_us))
        if session.start_us >= session.end_us:
            raise SpikematchError(
                f"nothing lies between start and end; the session lasts {length_us / 1e6:,.1f} s"
            )
        if given["train until"]:
            times_us = np.array([0, first_us + given["train until"](length_us)])
            session.states = Series(times_us, (np.array([TRAINING, FEEDBACK]),))
        if not len(session.states.times_us) and given["task state"] == TRAINING:
            self.warnings.append("it has no task states, so it only trains; give 'train until'")
        if session.lfp:
            early_us, late_us = session.lfp.times_us[[0, -1]] - [session.start_us, session.end_us]
            if max(early_us, -late_us) > UNCLOCKED_US:
                self.warnings.append("its LFP is the clock, and spikes outside it are not decoded")
        return session


class TaskStateFile(PythonProcessor):
    """Set the task state to the last number in a text file, whenever that file changes."""

    options = (Option("file", text), TASK_STATE)
    states = (TASK,)
    LOOK_S = 0.1

    def configure(self) -> None:
        name = self.settings["file"]
        if "://" in name or name.startswith(("/", "~/")):
            self._file = self.paths.resolve(name, "resources")
        else:
            self._file = self.paths.allow((self.paths.beside or Path()) / name)
        if not self._file.is_file():
            self.warnings.append(f"there is no file {self._file}, which a run needs")

    def start(self, context: Context) -> None:
        self._seen: tuple[int, ...] = ()
        self._trouble = ""
        self._follow()

    def produce(self) -> float:
        try:
            self._follow()
            self._trouble = ""
        except (SpikematchError, OSError) as error:
            if str(error) != self._trouble:
                self._trouble = str(error)
                self.log("WARNING", f"the task state stays as it is, since {error}")
        return self.LOOK_S

    def _follow(self) -> None:
        if not self._file.is_file():
            raise SpikematchError(f"there is no file {self._file}; write 1 in it, for training")
        found = self._file.stat()
        if (seen := (found.st_ino, found.st_size, found.st_mtime_ns)) == self._seen:
            return
        last = read_text(self._file, LARGEST_STATE_FILE_BYTES).strip().rpartition("\n")[2]
        if last:
            try:
                state = TASK_STATE.read(last)
            except SpikematchError as error:
                raise SpikematchError(f"the last line of {self._file}: {error}") from None
            if state != self.cells["task state"].value:
                self.cells["task state"].value = state
                self.log("UPDATE", f"the task state is now {state}")
        self._seen = seen
