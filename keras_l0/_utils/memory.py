"""Refuses a file that would not fit in memory, before the system kills the process for it."""

from contextlib import suppress
from pathlib import Path

import psutil

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available() -> int:
    """The bytes that this process can still take."""
    process = psutil.Process()
    used, limits = process.memory_info(), [psutil.virtual_memory().available]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # No container, or "max".
            limits.append(int(Path(path).read_text()) - used.rss)
    if hasattr(psutil, "RLIMIT_AS") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(limit - used.vms)
    return max(min(limits), 0)


def require_room(size: int, what: str, copies: float = 1, advice: str = "") -> None:
    """Raises `ValueError` unless `copies` of `size` bytes of `what` fit."""
    if size * copies > (free := available()):
        raise ValueError(
            f"it declares {size / 1e9:,.1f} GB of {what}, which is more than can be worked on in "
            f"the {free / 1e9:,.1f} GB of free memory. {advice}".strip()
        )
