"""The cores and the memory that this process may use. Docker and SLURM limit both through Linux's control groups."""

import ctypes
import math
import os
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")


def available_cores() -> int:
    return min(_cores_in_affinity(), _quota_in_cores())


def recent_available_cores() -> int:
    """`available_cores`, with the quota read at most once a second, since reading it takes longer than a small run."""
    return min(_cores_in_affinity(), _quota_during(int(time.monotonic())))


def memory_limit() -> int:
    limits = [2**62]
    if sys.platform == "win32":
        # MEMORYSTATUSEX starts with its own size in bytes, and its second word is the physical memory.
        status = (ctypes.c_uint64 * 8)(64)
        if ctypes.windll.kernel32.GlobalMemoryStatusEx(status):
            limits.append(status[1])
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for folder in _control_groups("memory"):
        limits += _numbers_in(folder / "memory.max") + _numbers_in(folder / "memory.limit_in_bytes")
    return min(limits)


def recent_memory_limit() -> int:
    """`memory_limit`, read at most once a second."""
    return _memory_during(int(time.monotonic()))


def _cores_in_affinity() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@lru_cache(maxsize=1)
def _quota_during(second: int) -> int:
    return _quota_in_cores()


@lru_cache(maxsize=1)
def _memory_during(second: int) -> int:
    return memory_limit()


def _quota_in_cores() -> int:
    cores = 2**31
    for folder in _control_groups("cpu"):
        in_version_1 = _numbers_in(folder / "cpu.cfs_quota_us") + _numbers_in(folder / "cpu.cfs_period_us")
        quota_and_period = _numbers_in(folder / "cpu.max") or in_version_1
        if len(quota_and_period) == 2 and min(quota_and_period) > 0:
            cores = min(cores, math.ceil(quota_and_period[0] / quota_and_period[1]))
    return cores


def _lines_of(file: Path) -> list[str]:
    try:
        return file.read_text().splitlines()
    except (OSError, ValueError):
        return []


def _numbers_in(file: Path) -> list[int]:
    """The integers in a file. There are none if it is missing, or says "max" for no limit."""
    try:
        return [int(word) for line in _lines_of(file) for word in line.split()]
    except ValueError:
        return []


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's group and of the groups above it, since each of their limits applies."""
    groups = {}
    for line in _lines_of(_PROCESS / "cgroup"):
        _, controllers, group = line.split(":", 2)
        if not controllers:
            groups["cgroup2"] = PurePosixPath(group)
        elif controller in controllers.split(","):
            groups["cgroup"] = PurePosixPath(group)
    for line in _lines_of(_PROCESS / "mountinfo"):
        fields = line.split()
        root, mount_point, kind, options = fields[3], Path(fields[4]), fields[fields.index("-") + 1], fields[-1]
        if kind in groups and (kind == "cgroup2" or controller in options.split(",")):
            # A container may have only its own group mounted, in which case that is the root.
            inside = groups[kind].relative_to(root) if groups[kind].is_relative_to(root) else PurePosixPath()
            yield from (mount_point / folder for folder in (inside, *inside.parents))
