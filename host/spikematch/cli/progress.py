"""A progress bar for long files."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def byte_progress(
    description: str, total_bytes: int, as_share: bool = False
) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with the bytes done so far. Only a terminal sees the bar.

    `as_share` is for work that is more than reading, where a speed in bytes would mislead.
    """
    if not sys.stderr.isatty():
        yield lambda done_bytes: None
        return
    from rich import progress  # it takes as long to import as a short replay
    from rich.console import Console

    amounts = [progress.DownloadColumn(), progress.TransferSpeedColumn()]
    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        *([progress.TextColumn("{task.percentage:3.0f} %")] if as_share else amounts),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task(description, total=total_bytes)
        yield lambda done_bytes: bar.update(task, completed=done_bytes)
