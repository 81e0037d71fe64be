"""The memory limit of a container or a batch job, which Linux keeps in control groups.

The files are described in the kernel's admin guide, under "Control Group v2" and "Memory Resource
Controller".
"""

import math
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:  # another system, or a group that is not mounted here
        return ""


def _limit_files(root: Path) -> Iterator[Path]:
    """Yield the files of this process's groups, and of those above them, whose limits also bind.

    A container often has its own group mounted at the top, whatever the path says.
    """
    mount = root / "sys/fs/cgroup"
    for line in _text(root / "proc/self/cgroup").splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers:  # version 2
            top, name = mount, "memory.max"
        elif "memory" in controllers.split(","):  # version 1
            top, name = mount / controllers, "memory.limit_in_bytes"
        else:
            continue
        group = PurePosixPath(path.lstrip("/"))
        for folder in (group, *group.parents):
            yield top / folder / name


@cache
def memory_limit(root: Path = Path("/")) -> float:
    """Return the bytes that this process may use, or inf if no group limits it.

    For no limit, version 2 writes "max", and version 1 a number above any computer's memory.
    """
    texts = map(_text, _limit_files(root))
    return min((int(text) for text in texts if text.isdecimal()), default=math.inf)
