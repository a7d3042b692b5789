"""Work on several sites at once. NumPy and the matcher release the interpreter's lock."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from itertools import chain, islice
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

MAX_THREADS = 4
"""More would only wait for that lock."""

Item = TypeVar("Item")
Result = TypeVar("Result")


@cache
def _libraries() -> Any:
    return ThreadpoolController()


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """The results in order. Only a few items are taken ahead, which bounds the memory."""
    threads = min(len(os.sched_getaffinity(0)), MAX_THREADS)
    waiting: deque[Future[Result]] = deque()
    rest = iter(items)
    first = list(islice(rest, 1))  # which may be long work of its own, with every core
    # The matrices are small, so BLAS's own threads would only spin.
    with (
        _libraries().limit(limits=1, user_api="blas"),
        ThreadPoolExecutor(threads, "learning") as pool,
    ):
        for item in chain(first, rest):
            waiting.append(pool.submit(function, item))
            if len(waiting) > threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
