"""The limits that Docker, Kubernetes and Slurm put on a process, through Linux's control groups."""

import contextlib
import functools
import math
from pathlib import Path, PurePosixPath

ROOT = Path("/")


def cpu_quota() -> float:
    """The number of cores' worth of time that this process may use; infinite without a quota."""
    quotas = [math.inf]
    for folder in _folders(ROOT, "cpu"):
        words = _read(folder / "cpu.max") or _read(folder / "cpu.cfs_quota_us") + _read(folder / "cpu.cfs_period_us")
        if len(words) == 2 and all(word.isdigit() and int(word) for word in words):  # no quota is "max", or -1
            quotas.append(int(words[0]) / int(words[1]))
    return min(quotas)


def memory_limit() -> float:
    """In bytes; infinite without a limit."""
    files = (folder / name for folder in _folders(ROOT, "memory") for name in ("memory.max", "memory.limit_in_bytes"))
    return min([math.inf, *(int(word) for file in files for word in _read(file) if word.isdigit())])


@functools.cache  # an engine asks on every call, and reading the mounts takes a millisecond
def _folders(root: Path, controller: str) -> tuple[Path, ...]:
    """This process's group and all above it, under either version. A limit on any of them holds."""
    groups = {}
    folders: list[Path] = []
    for line in _lines(root / "proc/self/cgroup"):
        _, controllers, path = line.split(":", 2)
        if controller in controllers.split(",") or not controllers:
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _lines(root / "proc/self/mountinfo"):
        (*_, top, place), (kind, *_, options) = line.split()[:5], line.partition(" - ")[2].split()
        if kind in groups and (kind == "cgroup2" or controller in options.split(",")):
            # A container often sees its own group at the top of the mount, under the host's name for it.
            below = groups[kind].relative_to(top) if groups[kind].is_relative_to(top) else PurePosixPath()
            folders += (root / place.lstrip("/") / part for part in (below, *below.parents))
    return tuple(folders)


def _lines(path: Path) -> list[str]:
    with contextlib.suppress(OSError):
        return path.read_text(errors="replace").splitlines()
    return []


def _read(path: Path) -> list[str]:
    return " ".join(_lines(path)).split()
