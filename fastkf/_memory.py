"""Refuse a request that cannot fit in memory, before anything is allocated.

Linux grants almost any allocation and kills the process when the pages are first written, so
waiting for a MemoryError is not enough.
"""

import os
import sys
from contextlib import suppress
from pathlib import Path

from fastkf._cgroups import memory_room
from fastkf._errors import TooLargeError

# Below this size, asking the system costs more than the work itself.
_NOT_WORTH_ASKING = 1 << 26
_MEMINFO = Path("/proc/meminfo")


def _system_bytes() -> int:
    """The installed memory or, on Windows, what the system can still commit."""
    if sys.platform == "win32":
        import ctypes

        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX, which begins with its own size
        found = ctypes.windll.kernel32.GlobalMemoryStatusEx(status)
        return int(status[4]) if found else sys.maxsize
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (ValueError, OSError):
        return sys.maxsize


def available_bytes() -> int:
    """The tightest limit that the system reports."""
    limits, swap = [_system_bytes()], 0
    with suppress(OSError, KeyError):
        fields = dict(line.split()[:2] for line in _MEMINFO.read_text().splitlines())
        swap = 1024 * int(fields["SwapFree:"])
        limits.append(1024 * int(fields["MemAvailable:"]) + swap)
    return max(min([*limits, *memory_room(swap)]), 0)


def require_memory(doubles: float, purpose: str, remedy: str) -> None:
    """Raise TooLargeError unless this many float64 values fit."""
    needed = 8 * doubles
    if needed > _NOT_WORTH_ASKING and needed > (available := available_bytes()):
        raise TooLargeError(
            f"{purpose} needs {needed / 2**30:,.1f} GiB of memory, but only "
            f"{available / 2**30:,.1f} GiB is available. {remedy}"
        )
