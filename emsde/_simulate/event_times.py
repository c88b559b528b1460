"""The times at which events fired, from the records that the core keeps."""

from collections.abc import Sequence
from functools import cached_property
from typing import overload

import numpy as np

from emsde._run.resources import recent_memory_limit
from emsde._types import Array, Integers

# The core writes three numbers for each firing, and sorting them takes about as much again.
_BYTES_PER_FIRING = 64


class EventTimes(Sequence[Array]):
    """One array of times for each path. All of them are views of one flat array, which is sorted when first read."""

    def __init__(self, chunks: list[Array], number: int, counts: Integers) -> None:
        self._chunks, self._number, self._ends = chunks, number, np.r_[0, np.cumsum(counts)]

    @cached_property
    def _times(self) -> Array:
        """A path whose count is 0 gets no times, whatever was recorded for it."""
        records = np.concatenate([chunk[chunk[:, 1] == self._number] for chunk in self._chunks])
        paths = records[:, 0].astype(np.int64)
        order = np.argsort(paths, kind="stable")
        return records[order[np.diff(self._ends)[paths[order]] > 0], 2]

    def __len__(self) -> int:
        return len(self._ends) - 1

    @overload
    def __getitem__(self, path: int) -> Array: ...

    @overload
    def __getitem__(self, path: slice) -> list[Array]: ...

    def __getitem__(self, path: int | slice) -> Array | list[Array]:
        if isinstance(path, slice):
            return [self[k] for k in range(len(self))[path]]
        path = range(len(self))[path]
        return self._times[self._ends[path] : self._ends[path + 1]]

    def __repr__(self) -> str:
        return f"<{self._ends[-1]:,} event times on {len(self):,} paths>"


def room_for_records(other_bytes: int) -> int:
    """The most firings that can be recorded beside the rest of the output."""
    return max((recent_memory_limit() - other_bytes) // _BYTES_PER_FIRING, 1)
