"""The analysis of a live screen, on a thread of its own."""

from collections import deque
from collections.abc import Callable, Sequence
from functools import partial

from spikematch.collision.evoked.analysis import Analysis, one_core
from spikematch.collision.evoked.results import Block
from spikematch.collision.sweeps import Sweep
from spikematch.threads import Worker


class BackgroundAnalysis:
    """No method waits. The screen bounds the backlog, by not stimulating while it is long."""

    def __init__(self, analysis: Analysis) -> None:
        self._analysis, self._worker = analysis, Worker("sweeps", 0)
        self._sweeps: deque[tuple[str, Sweep, Sequence[int]]] = deque()
        self._blocks: deque[Block] = deque()
        self._added = self._settling = self._settled = 0
        self._working = False

    def add(self, site: str, sweep: Sweep, others_us: Sequence[int]) -> None:
        self._added += 1
        self._sweeps.append((site, sweep, others_us))
        self.offer(self._catch_up)

    def settle(self) -> bool:
        """Ask for the results that the saved sweeps will give. Returns whether they were taken."""
        if self._settling < self._added:
            self._settling = self._added
            self.offer(partial(self._finish, self._added))
        return self._settled == self._added and not self._blocks

    def results(self) -> list[Block]:
        if self._worker.error:
            raise self._worker.error
        return [self._blocks.popleft() for _ in range(len(self._blocks))]

    def offer(self, job: Callable[[], None]) -> None:
        self._worker.offer(partial(_on_one_core, job))

    def consult(self, job: Callable[[], None]) -> None:
        """As `offer`, but after `close` too: the page still shows a screen that has ended."""
        if not self._worker.offer(partial(_on_one_core, job)):
            later = Worker("traces", 0)
            later.offer(self._worker.join)
            later.offer(partial(_on_one_core, job))
            later.close()

    def close(self) -> None:
        self._worker.close(drop=True)

    def _catch_up(self) -> None:
        if self._sweeps:
            while self._sweeps:
                self._blocks += self._analysis.add(*self._sweeps.popleft(), wait=False)
            self._blocks += self._analysis.update(final=False)
            self._work_later()

    def _work_later(self) -> None:
        if self._analysis.is_learning and not self._working:
            self._working = True
            self.offer(self._work)

    def _work(self) -> None:
        self._blocks += self._analysis.work()
        self._working = False
        self._work_later()

    def _finish(self, count: int) -> None:
        self._blocks += self._analysis.update(final=True)
        self._settled = count


def _on_one_core(job: Callable[[], None]) -> None:
    with one_core():
        job()
