"""A lab's own class in one Python file, named as `FILE.py[:ARGUMENT]`."""

import inspect
import re
import sys
import traceback
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from typing import Any

from spikematch.errors import SpikematchError

MODULE = "spikematch_user_file"
_NAME = re.compile(r"([^\0]+?\.py)\s*(?::([^\0]*))?", re.DOTALL)


def split_user_file(text: str) -> tuple[Path, str] | None:
    """The file and its argument, or None if the text is not of this form."""
    found = _NAME.fullmatch(text.strip())
    return (Path(found[1]).expanduser(), (found[2] or "").strip()) if found else None


def load_user_class(path: Path, base: type, argument: str) -> Any:
    """Run the file, and make its one subclass of `base`. An empty argument is not passed."""
    spec = spec_from_file_location(MODULE, path)
    assert spec
    assert spec.loader
    sys.path.append(str(path.absolute().parent))  # so that it can import what lies beside it
    module = sys.modules[MODULE] = module_from_spec(spec)
    spec.loader.exec_module(module)
    classes = {
        each
        for each in vars(module).values()
        if inspect.isclass(each) and issubclass(each, base) and each.__module__ == MODULE
    }
    leaves = [each for each in classes if classes.isdisjoint(each.__subclasses__())]
    if len(leaves) != 1:
        raise SpikematchError(
            f"it defines {len(leaves)} subclasses of {base.__name__}; give it one"
        )
    arguments = [argument] if argument else []
    try:
        inspect.signature(leaves[0]).bind(*arguments)
    except TypeError:
        problem = "takes no argument" if argument else f"needs an argument, as in {path.name}:TEXT"
        raise SpikematchError(f"{leaves[0].__name__} {problem}") from None
    return leaves[0](*arguments)


def describe_error(error: BaseException, path: Path) -> str:
    """One line, with the place in the user's file."""
    text = str(error)
    if not isinstance(error, SpikematchError):
        frames = traceback.extract_tb(error.__traceback__)
        own = [each.lineno for each in frames if Path(each.filename).name == path.name]
        text = f"{type(error).__name__}: {text}" + (f" (line {own[-1]})" if own else "")
    return " ".join(text.split())[:500]
