"""The limits that Linux control groups put on this process, as containers, Slurm and systemd do.

A limit binds wherever it is set, from the process's own group up to the root. setup.py runs this
file before the package exists, so it uses the standard library alone.
"""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")


def _read(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


def _unescape(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda found: chr(int(found[1], 8)), field)


def _groups(controller: str) -> Iterator[Path]:
    """The folders of our group and its ancestors, under versions 1 and 2."""
    own = {}
    for _, names, path in re.findall(r"(\d+):([^:\n]*):(.*)", _read(_PROCESS / "cgroup")):
        if not names or controller in names.split(","):
            own["cgroup" if names else "cgroup2"] = PurePosixPath(path)
    mounts = re.findall(
        r"(?m)^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S* (\S+)$", _read(_PROCESS / "mountinfo")
    )
    for top, folder, kind, options in mounts:
        if kind not in own or (kind == "cgroup" and controller not in options.split(",")):
            continue
        # A container mounts only its own part of the tree.
        visible = own[kind].is_relative_to(_unescape(top)) and ".." not in own[kind].parts
        below = own[kind].relative_to(_unescape(top)) if visible else PurePosixPath()
        for part in (below, *below.parents):
            yield Path(_unescape(folder), part)


def memory_limits() -> Iterator[tuple[int, int]]:
    """Each limit in bytes, with how much of it is held by pages that cannot just be dropped."""
    for group in _groups("memory"):
        limit = _read(group / "memory.max") or _read(group / "memory.limit_in_bytes")
        if limit.strip().isdigit():
            stat = dict(re.findall(r"(\w+) (\d+)", _read(group / "memory.stat")))
            held = ("total_rss", "total_shmem") if "total_rss" in stat else ("anon", "shmem")
            # Version 1 also reports the limits of ancestors that a container hides.
            tightest = min(int(limit), int(stat.get("hierarchical_memory_limit", limit)))
            yield tightest, sum(int(stat.get(name, 0)) for name in held)


def usable_cpus() -> int:
    """The processors that this process may run on, or its quota of their time if that is less."""
    affinity = getattr(os, "sched_getaffinity", None)
    count = len(affinity(0)) if affinity else os.cpu_count() or 1
    for group in _groups("cpu"):
        files = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        with suppress(ValueError):  # no files, or "max"
            quota, period = map(int, " ".join(_read(group / name) for name in files).split())
            if quota > 0:
                count = min(count, math.ceil(quota / period))
    return count
