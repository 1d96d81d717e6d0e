"""The cores and memory that this process may use, under containers, batch systems and `ulimit`."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

import joblib
import psutil

_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_USABLE_SHARE = 0.9


def usable_cores() -> int:
    limits = [joblib.cpu_count(), _variable("SLURM_CPUS_PER_TASK"), _variable("SLURM_CPUS_ON_NODE")]
    for folder in _cgroup_folders("cpu"):
        quota = _numbers(folder / "cpu.max") or _numbers(folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us")
        if len(quota) == 2 and min(quota) > 0:
            limits.append(math.ceil(quota[0] / quota[1]))
    return int(min(limits))


def usable_memory() -> float:
    """In bytes."""
    by_slurm = min(_variable("SLURM_MEM_PER_NODE"), _variable("SLURM_MEM_PER_CPU") * _variable("SLURM_CPUS_ON_NODE"))
    limits = [psutil.virtual_memory().total, 2**20 * by_slurm]
    for folder in _cgroup_folders("memory"):
        limits += _numbers(folder / "memory.max") or _numbers(folder / "memory.limit_in_bytes")
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        if (address_space := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            limits.append(address_space - process.memory_info().vms)
    return float(min(limits))


def require_memory(n_bytes: float, what: str, way_round: str) -> None:
    """Refuse at once a request that cannot fit."""
    limit = usable_memory()
    if n_bytes > _USABLE_SHARE * limit:
        raise MemoryError(
            f"{what} needs about {n_bytes / 1e9:,.1f} GB, and this process may use {limit / 1e9:,.1f} GB. {way_round}"
        )


def _variable(name: str) -> float:
    """Infinite if it is not set, or 0, which to SLURM means all there is."""
    text = os.environ.get(name, "")
    return (int(text) if text.isdecimal() else 0) or math.inf


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """This process's group and all above it, of which any may set a limit, in both versions of cgroups."""
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if not controllers or controller in controllers.split(","):
            group = Path(path.lstrip("/"))
            yield from (_CGROUPS / controllers / each for each in (group, *group.parents))


def _numbers(*paths: Path) -> list[int]:
    try:
        return [int(word) for path in paths for word in path.read_text().split()]
    except (OSError, ValueError):  # absent, or "max"
        return []
