"""Refuses an output that cannot fit, before any work is done."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_ALWAYS_FITS = 2**26


class _TooLarge(MemoryError, ValueError):
    """Both a lack of memory and a wrong argument."""


def _memory_limit() -> int:
    limits = [2**62]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for container_limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path(container_limit).read_text()))
    return min(limits)


@contextmanager
def room_for(size: int) -> Iterator[None]:
    """Allocate inside this. The system may promise more than it has, so the size is also checked first."""
    try:
        if size > _ALWAYS_FITS and size > _memory_limit():
            raise MemoryError
        yield
    except MemoryError:
        raise _TooLarge(
            f"the output would take {size / 1e9:,.1f} GB, more memory than there is. Save fewer times with save_at, "
            "run fewer paths at a time with first_path, or use expectation, which stores none"
        ) from None
