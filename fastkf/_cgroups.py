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
        # A mount may show only part of the tree, as a container's does, and perhaps not ours.
        if own[kind].is_relative_to(_unescape(top)) and ".." not in own[kind].parts:
            below = own[kind].relative_to(_unescape(top))
            yield from (Path(_unescape(folder), part) for part in (below, *below.parents))


def _number(path: Path) -> int | None:
    text = _read(path).strip()
    return int(text) if text.isdigit() else None


def memory_room(swap: int) -> Iterator[int]:
    """The bytes that each limit leaves, on a system with this much free swap.

    Cached files do not count as held, since they can be dropped.
    """
    for group in reversed([*_groups("memory")]):  # an ancestor's limit on swap binds below it
        limit = _number(group / "memory.max") or _number(group / "memory.limit_in_bytes")
        if (most := _number(group / "memory.swap.max")) is not None:
            swap = min(swap, most - (_number(group / "memory.swap.current") or 0))
        if limit is None:
            continue
        stat = {k: int(v) for k, v in re.findall(r"(\w+) (\d+)", _read(group / "memory.stat"))}
        names = ("total_rss", "total_shmem") if "total_rss" in stat else ("anon", "shmem")
        held = sum(stat.get(name, 0) for name in names)
        # Version 1 reports the limits of hidden ancestors too, and limits memory plus swap.
        limit = min(limit, stat.get("hierarchical_memory_limit", limit))
        if both := stat.get("hierarchical_memsw_limit"):
            yield both - held - stat.get("total_swap", 0)
        yield limit - max(held - max(swap, 0), 0)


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
