"""A task is work on a range of paths that can be cut into chunks. A job is one, and so is an estimator's sampling."""

from typing import Protocol, Self, TypeVar

from emsde._run.job import OnProgress

# What running a task gives.
Product = TypeVar("Product", covariant=True)

WAIT_SECONDS = 0.1

_BLOCK = 64
# A chunk of this cost takes about half a millisecond, which repays handing it to a thread.
_WORTH_A_THREAD = 2**23


class PathError(RuntimeError, FloatingPointError):
    """A path turned NaN or infinite in an estimator, where leaving it out would bias the result.

    Example:
        >>> model = emsde.Model(lambda t, x: np.log(x), 0)
        >>> emsde.expectation(
        ...     model, -1, 1, payoff=lambda t, x: x, steps=4, paths=2
        ... )  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        emsde...PathError: a path turned NaN or infinite with 4 steps, ...
    """


class Task(Protocol[Product]):
    @property
    def paths(self) -> int: ...

    @property
    def cost(self) -> int: ...

    @property
    def calls_python(self) -> bool: ...

    def part(self, first: int, last: int) -> Self: ...

    def run(self, on_progress: OnProgress) -> Product: ...


def chunk_size(task: Task[object], least_cost: int = _WORTH_A_THREAD) -> int:
    """The paths in a chunk. This depends on the task alone, so that sums over chunks do not depend on who runs them."""
    if task.calls_python:
        return 8192
    worthwhile = least_cost // task.cost
    # Lanes are refilled from within a chunk, so it should be large; but few paths must still spread over the cores.
    size = max(worthwhile, min(task.paths // 4, max(task.paths // 16, 1024), 2048))
    chunk = _BLOCK
    while chunk < min(size, 16384):
        chunk *= 2
    return chunk


class _Cancelled(Exception):
    pass


class Monitor:
    """How far the chunks under way have come, and whether they should go on. Pickling makes a fresh one."""

    def __init__(self) -> None:
        self.under_way: dict[int, float] = {}
        self.cancelled = False

    def __reduce__(self) -> tuple[object, ...]:
        return Monitor, ()

    def paths_under_way(self) -> float:
        return sum(self.under_way.copy().values())

    def note(self, number: int, paths_done: float) -> None:
        if self.cancelled:
            raise _Cancelled
        self.under_way[number] = paths_done
