"""Python functions that the core calls back, on whole batches of paths where that gives the same numbers."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from emsde._tape.function import Array
from emsde._validation import as_count, brief

_SMALLEST_BATCH = 8


@dataclass(frozen=True)
class BlackBox:
    """Asks that `function` be called during the run, and not traced.

    Args:
        function: A Python function `f(t, x, ...)`, or a compiled one.
        batched: True if it takes `x` as `(dim, n)`, False if only as one point. None finds out.
        shape: The shape of its value at one point, where that cannot be found by calling it.
    """

    function: Any
    _: KW_ONLY
    batched: bool | None = None
    shape: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        if self.shape is not None:
            object.__setattr__(self, "shape", tuple(as_count("shape", n) for n in np.atleast_1d(self.shape)))


def _flat(value: Any) -> list[float]:
    if isinstance(value, list | tuple):
        return [number for part in value for number in _flat(part)]
    return (
        [value] if isinstance(value, float) else np.asarray(value).astype(float, casting="same_kind").ravel().tolist()
    )


def _rows(value: Any, count: int) -> list[Any]:
    """A batch's value as one row, or one number, for each output."""
    if isinstance(value, list | tuple):
        return [row for part in value for row in _rows(part, count)]
    array = np.asarray(value)
    return list(array.reshape(-1, count) if array.shape[-1:] == (count,) else array.ravel())


class PythonCallback:
    """The core hands it rows of times, coordinates and parameters, and rows to fill."""

    style = "python"

    def __init__(
        self,
        function: Callable[..., Any],
        role: str,
        dim: int,
        names: Sequence[str],
        shape: tuple[int, ...],
        batched: bool | None,
    ) -> None:
        self.function, self.role, self.dim, self.names, self.shape = function, role, dim, names, shape
        self.inputs, self.outputs = 1 + dim + len(names), math.prod(shape)
        self.batched, self.trusted = batched is not False, batched is True
        self.calls = 0

    def __call__(self, inputs: memoryview, outputs: memoryview) -> None:
        points = np.frombuffer(inputs).reshape(self.inputs, -1).copy()
        np.frombuffer(outputs)[:] = self.evaluate(points).ravel()

    def evaluate(self, points: Array, checks: int = 1) -> Array:
        count = points.shape[1]
        with np.errstate(all="ignore"):
            if self.trusted:
                return self._at_once(points)
            if self.batched and count >= _SMALLEST_BATCH and count not in self.shape:
                values = self._checked_batch(points, checks)
                if values is not None:
                    return values
                self.batched = False
            return np.array([self._at_point(point) for point in points.T.copy()]).T

    def _checked_batch(self, points: Array, checks: int) -> Array | None:
        """Code written for one point may run on a batch and mix the paths, as np.sum(x) does."""
        try:
            values = self._at_once(points.copy())
        except Exception:  # a true bug shows again on single points
            return None
        for _ in range(checks):
            self.calls += 1
            k = self.calls * 7919 % points.shape[1]
            for one, many in zip(self._at_point(points[:, k].copy()), values[:, k].tolist(), strict=True):
                if not (math.isclose(one, many, rel_tol=1e-11, abs_tol=1e-14) or (one != one and many != many)):
                    return None
        return values

    def _call(self, t: Any, x: Array, parameters: Sequence[Any]) -> Any:
        return self.function(t, x, **dict(zip(self.names, parameters, strict=True)))

    def _at_once(self, points: Array) -> Array:
        t, *parameters = [row[0] if row.min() == row.max() else row for row in (points[0], *points[1 + self.dim :])]
        rows = _rows(self._call(t, points[1 : 1 + self.dim], parameters), points.shape[1])
        if len(rows) != self.outputs:
            raise ValueError(
                f"{self.role} gave {len(rows)} rows for a batch, not {self.outputs}; put the paths on the last axis"
            )
        values = np.empty((self.outputs, points.shape[1]))
        for target, row in zip(values, rows, strict=True):
            np.copyto(target, row)
        return values

    def _at_point(self, point: Array) -> list[float]:
        x = point[1 : 1 + self.dim]
        value = self._call(point[0], as_point(x), point[1 + self.dim :])
        if value is None or len(numbers := _flat(value)) != self.outputs:
            raise ValueError(
                f"{self.role} returned {brief(value)} at x = {x}; it must have shape {self.shape} everywhere"
            )
        return numbers


class _Number(np.ndarray):
    """A vector of length 1 that also passes for a number, since with dim 1 both `x` and `x[0]` work."""

    def __float__(self) -> float:
        return float(self.item())

    def __int__(self) -> int:
        return int(self.item())


def as_point(x: Array) -> Array:
    return x.view(_Number) if len(x) == 1 else x
