"""Refuse a request that cannot fit in memory, before anything is allocated.

Linux grants almost any allocation and kills the process when the pages are first written, so
waiting for a MemoryError is not enough.
"""

import os
import sys
from contextlib import suppress
from pathlib import Path

from fastkf._errors import TooLargeError

# Below this size, asking the system costs more than the work itself.
_NOT_WORTH_ASKING = 1 << 26
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes() -> int:
    """The tightest limit that the system reports."""
    limits = [sys.maxsize]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, KeyError):
        fields = dict(line.split()[:2] for line in Path("/proc/meminfo").read_text().splitlines())
        limits.append(1024 * (int(fields["MemAvailable:"]) + int(fields["SwapFree:"])))
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require_memory(doubles: float, purpose: str, remedy: str) -> None:
    """Raise TooLargeError unless this many float64 values fit."""
    needed = 8 * doubles
    if needed > _NOT_WORTH_ASKING and needed > (available := available_bytes()):
        raise TooLargeError(
            f"{purpose} needs {needed / 2**30:,.1f} GiB of memory, but only "
            f"{available / 2**30:,.1f} GiB is available. {remedy}"
        )
