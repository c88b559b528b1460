"""Work on a range of paths that can be cut into chunks, and a way to watch and cancel it."""

from collections.abc import Callable, Iterator
from typing import Any, Protocol, Self, TypeVar

from emsde._run.job import OnPulse

Value = TypeVar("Value", covariant=True)
Report = Callable[[float], None]  # takes the number of paths done

WAIT_SECONDS = 0.1

_BLOCK = 64
_WORTH_A_THREAD = 2**23  # in the units of `cost`: about half a millisecond


class Task(Protocol[Value]):
    @property
    def paths(self) -> int: ...

    @property
    def cost(self) -> int: ...

    @property
    def calls_python(self) -> bool: ...

    def part(self, first: int, last: int) -> Self: ...

    def run(self, on_pulse: OnPulse) -> Value: ...


def chunk_size(task: Task[Any]) -> int:
    """It depends on the task alone, so sums over chunks do not depend on who runs them."""
    if task.calls_python:
        return 8192
    worthwhile = _WORTH_A_THREAD // task.cost
    # Lanes are refilled from within a chunk, so it should be large; but few paths must still spread over the cores.
    size = max(worthwhile, min(task.paths // 4, max(task.paths // 16, 1024), 2048))
    return min(_BLOCK << (max(size - 1, 0) // _BLOCK).bit_length(), 16384)


def parts(task: Task[Value], size: int) -> Iterator[Task[Value]]:
    return (task.part(first, min(first + size, task.paths)) for first in range(0, task.paths, size))


class _Cancelled(Exception):
    pass


class Watch:
    """How far the chunks under way have come, and whether they should go on. In another process it is a blank."""

    def __init__(self) -> None:
        self.under_way: dict[int, float] = {}
        self.cancelled = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Watch, ()

    def paths_under_way(self) -> float:
        return sum(self.under_way.copy().values())

    def note(self, number: int, paths_done: float) -> None:
        if self.cancelled:
            raise _Cancelled
        self.under_way[number] = paths_done
