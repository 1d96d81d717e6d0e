"""The cores and memory that this process may use, containers included."""

import math
import os
from pathlib import Path


def _cgroup_numbers(name: str) -> list[int]:
    try:
        return [int(word) for word in Path("/sys/fs/cgroup", name).read_text().split()]
    except (OSError, ValueError):  # absent, or "max"
        return []


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quota = _cgroup_numbers("cpu.max")
    return min(cores, math.ceil(quota[0] / quota[1])) if len(quota) == 2 else cores


def usable_memory() -> float:
    """In bytes; infinite where the system does not say."""
    try:
        physical = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, OSError, ValueError):
        physical = math.inf
    return min([physical, *_cgroup_numbers("memory.max")])


def require_memory(n_bytes: float, what: str, way_round: str) -> None:
    """Refuse at once a request that cannot fit."""
    limit = usable_memory()
    if n_bytes > 0.9 * limit:
        raise MemoryError(
            f"{what} needs about {n_bytes / 1e9:,.1f} GB, and this machine has {limit / 1e9:,.1f} GB. {way_round}"
        )
