"""The folders that clients may use: Falcon's resources, and its runs in their groups."""

import itertools
import os
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path, PurePosixPath

from spikematch.errors import SpikematchError
from spikematch.graph.paths import Paths

LAST_RUN, LAST_GROUP = "_last_run", "_last_run_group"
MAX_LISTED = 100_000


def list_files(paths: Paths, scheme: str) -> list[str]:
    """As URIs. Links to folders are not followed, and links that lead outside are left out."""
    top, seen = paths.resolve(f"{scheme}://", scheme), 0
    found = []
    for folder, folders, names in os.walk(top):
        if (seen := seen + len(folders) + len(names)) > MAX_LISTED:
            raise SpikematchError(f"{scheme}:// holds over {MAX_LISTED:,} files; list less")
        for file in (Path(folder, name) for name in names):
            with suppress(SpikematchError, OSError):
                if not file.is_symlink() or paths.allow(file).is_file():
                    found.append(f"{scheme}://{file.relative_to(top)}")
    return sorted(found)


@dataclass(frozen=True)
class RunPlace:
    """Where a run will go. Every path is real, and lies within the environment."""

    root: Path
    group: Path
    base: Path
    earlier: Path | None

    @classmethod
    def choose(cls, environment: Path, group: str, run_id: str, earlier: str) -> "RunPlace":
        root = Path(os.path.realpath(environment))
        folder = _below(root, root, group or "default", "group")
        if {LAST_RUN, LAST_GROUP} & {*folder.relative_to(root).parts, *Path(run_id).parts}:
            raise SpikematchError(f"{LAST_RUN} and {LAST_GROUP} are links; choose another name")
        base = _below(root, folder, run_id or _unused_id(folder), "run id")
        if base.exists():
            raise SpikematchError(f"{base} exists, and is never overwritten; choose another run id")
        template = _below(root, folder, earlier, "earlier run") if earlier else None
        if template and not template.is_dir():
            raise SpikematchError(f"there is no earlier run {template}; check its group and id")
        return cls(root, folder, base, template)

    def schemes(self) -> dict[str, Path]:
        """For `RunOptions.folders`. Ask before `mark`, so that `lastrun` is the run before."""
        found = {"rungroup": self.group} | ({"templatebase": self.earlier} if self.earlier else {})
        links = {"lastrunbase": self.group / LAST_RUN, "lastrungroup": self.root / LAST_GROUP}
        for scheme, link in links.items():
            if (real := Path(os.path.realpath(link))).is_relative_to(self.root):
                found[scheme] = real
        return found

    def mark(self) -> None:
        """Make it the last run. The links are relative, so that the folders can be moved."""
        for link, target in (
            (self.group / LAST_RUN, self.base),
            (self.root / LAST_GROUP, self.group),
        ):
            if link.is_symlink():
                link.unlink()
            link.symlink_to(os.path.relpath(target, link.parent))


def _below(root: Path, folder: Path, name: str, what: str) -> Path:
    typed = PurePosixPath(name)
    if name.isprintable() and not typed.is_absolute() and ".." not in typed.parts:
        real = Path(os.path.realpath(folder / typed))
        if real.is_relative_to(root):
            return real
    raise SpikematchError(f"the {what} {name[:100]!r} must name a folder within the environment")


def _unused_id(group: Path) -> str:
    now = f"{datetime.now():%Y%m%d_%H%M%S}"
    names = itertools.chain([now], (f"{now}_{number}" for number in itertools.count(2)))
    return next(name for name in names if not os.path.lexists(group / name))
