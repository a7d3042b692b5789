"""The base of the classes that only build a `Run` with certain plug-ins."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

from spikematch.engine.events import Event
from spikematch.runs.run import Run

Wrapper = TypeVar("Wrapper", bound="RunWrapper")


class RunWrapper:
    """It has every member of its `run`, and passes for one."""

    run: Run

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return Run

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "run"), name)

    def __setattr__(self, name: str, value: Any) -> None:
        is_the_runs = "run" in vars(self) and name in vars(self.run)
        object.__setattr__(self.run if is_the_runs else self, name, value)

    def __enter__(self: Wrapper) -> Wrapper:
        self.run.__enter__()
        return self

    def __exit__(self, *failure: Any) -> None:
        self.run.__exit__(*failure)

    def wait(self, observe: Callable[[list[Event]], None] | None = None) -> None:
        Run.wait(self, observe)  # type: ignore[arg-type]


def _forward(name: str, member: Any) -> Any:
    if isinstance(member, property):
        return property(lambda self: getattr(self.run, name), doc=member.__doc__)
    return wraps(member)(lambda self, *given, **named: getattr(self.run, name)(*given, **named))


for _name, _member in vars(Run).items():
    if not _name.startswith("_") and _name not in vars(RunWrapper):
        setattr(RunWrapper, _name, _forward(_name, _member))
