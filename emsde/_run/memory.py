"""Refuses an output that cannot fit, before any work is done."""

from collections.abc import Iterator
from contextlib import contextmanager

from emsde._run.resources import memory_limit

# Up to this many bytes, the limit is not looked up.
_ALWAYS_FITS = 2**26


class _TooLarge(MemoryError, ValueError):
    """An output that is too large is both a lack of memory and a wrong argument."""


@contextmanager
def room_for(size: int) -> Iterator[None]:
    """A context in which to allocate `size` bytes. The size is checked first, as the system may overcommit memory."""
    try:
        if size > _ALWAYS_FITS and size > memory_limit():
            raise MemoryError
        yield
    except MemoryError:
        raise _TooLarge(
            f"the output would take {size / 1e9:,.1f} GB, more memory than there is. Save fewer times with save_at, "
            "run fewer paths at a time with first_path, or use expectation, which stores none"
        ) from None
