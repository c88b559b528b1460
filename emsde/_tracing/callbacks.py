"""Python functions that the core calls back, on whole batches of paths where that gives the same numbers."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from emsde._interrupts import is_from_signal_handler
from emsde._messages import brief
from emsde._tracing.purity import names_read
from emsde._tracing.transport import for_workers
from emsde._types import Array
from emsde._validation import as_count

_SMALLEST_BATCH = 8
# Code that names one of these has every batch checked in full.
_REDUCTIONS = {
    *("sum", "prod", "mean", "average", "median", "std", "var", "norm", "dot", "vdot", "einsum", "cumsum", "size"),
    *("min", "max", "amin", "amax", "ptp", "argmin", "argmax", "any", "all", "sort", "argsort", "roll", "diff"),
}


@dataclass(frozen=True)
class BlackBox:
    """Asks that `function` be called during the run, and not traced.

    Args:
        function: A Python function `f(t, x, ...)`, or a compiled one.
        batched: True if it takes `x` as `(dim, n)`, False if only as one point. None finds out.
        shape: The shape of its value at one point, where that cannot be found by calling it.

    Example:
        >>> import math
        >>> model = emsde.Model(emsde.BlackBox(lambda t, x: math.gamma(x[0]), batched=False), 0)
        >>> emsde.simulate(model, 3, 1, steps=1).final
        array([[5.]])
    """

    function: Any
    _: KW_ONLY
    batched: bool | None = None
    shape: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        if self.shape is not None:
            object.__setattr__(self, "shape", tuple(as_count("shape", n) for n in np.atleast_1d(self.shape)))


def _flat(value: object) -> list[float]:
    if isinstance(value, list | tuple):
        return [number for part in value for number in _flat(part)]
    return (
        [value] if isinstance(value, float) else np.asarray(value).astype(float, casting="same_kind").ravel().tolist()
    )


def _rows(value: object, count: int) -> list[Any]:
    """A batch's value as one row, or one number, for each output."""
    if isinstance(value, list | tuple):
        return [row for part in value for row in _rows(part, count)]
    array = np.asarray(value)
    return list(array.reshape(-1, count) if array.shape[-1:] == (count,) else array.ravel())


class PythonCallback:
    """The core hands it rows of times, coordinates and parameters, and gets back a row for each output."""

    style = "python"

    def __init__(
        self,
        function: Callable[..., object],
        role: str,
        dim: int,
        names: Sequence[str],
        shape: tuple[int, ...],
        batched: bool | None,
    ) -> None:
        self.function, self.role, self.dim, self.names, self.shape = function, role, dim, names, shape
        self.inputs, self.outputs = 1 + dim + len(names), math.prod(shape)
        self.batched, self.trusted = batched is not False, batched is True
        self.batches, self.may_mix = 0, not _REDUCTIONS.isdisjoint(names_read(function))

    def __call__(self, count: int, inputs: bytearray) -> Array:
        values = np.empty((self.outputs, count))
        self.batches += 1
        # Checks are rarer after the start, since one costs as much as a thousand lanes of a batch.
        is_checked = self.batches < 64 or self.batches % 8 == 0
        self.evaluate(np.frombuffer(inputs).reshape(self.inputs, count), values, int(is_checked))
        return values

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"function": for_workers(self.function, self.role)}

    def evaluate(self, points: Array, values: Array, checks: int) -> None:
        count = points.shape[1]
        with np.errstate(all="ignore"):
            if self.trusted:
                return self._at_once(points, values)
            if (
                self.batched
                and count >= _SMALLEST_BATCH
                and {count, count // 2, count - count // 2}.isdisjoint(self.shape)
            ):
                if self._batch_passes(points, values, checks):
                    return None
                self.batched = False
            values.T[:] = [self._at_point(point) for point in points.T.copy()]
        return None

    def _batch_passes(self, points: Array, values: Array, checks: int) -> bool:
        """Code written for one point may run on a batch and mix the paths, as np.sum(x) does."""
        try:
            self._at_once(points, values)
            if self.may_mix and not self._halves_agree(points, values):
                return False
        except Exception as error:
            if is_from_signal_handler(error):
                raise
            # A true bug will show again on single points.
            return False
        for check in range(checks):
            k = (self.batches * 7919 + check) % points.shape[1]
            for one, many in zip(self._at_point(points[:, k].copy()), values[:, k].tolist(), strict=True):
                if not (math.isclose(one, many, rel_tol=1e-11, abs_tol=1e-14) or (one != one and many != many)):
                    return False
        return True

    def _halves_agree(self, points: Array, values: Array) -> bool:
        again, half = np.empty_like(values), points.shape[1] // 2
        for part in (slice(half), slice(half, None)):
            self._at_once(points[:, part], again[:, part])
        return np.allclose(again, values, rtol=1e-11, atol=1e-14, equal_nan=True)

    def _call(self, t: object, x: Array, parameters: Iterable[object]) -> object:
        return self.function(t, x, **dict(zip(self.names, parameters, strict=True)))

    def _at_once(self, points: Array, values: Array) -> None:
        """The function may change its arguments, so it gets copies if the points are needed again for checks."""
        t, *parameters = [
            row.copy() if (row != row[0]).any() else row[0] for row in (points[0], *points[1 + self.dim :])
        ]
        x = points[1 : 1 + self.dim]
        rows = _rows(self._call(t, x if self.trusted else x.copy(), parameters), points.shape[1])
        if len(rows) != self.outputs:
            raise ValueError(
                f"{self.role} gave {len(rows)} rows for a batch, not {self.outputs}; put the paths on the last axis"
            )
        for target, row in zip(values, rows, strict=True):
            np.copyto(target, row)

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

    def __round__(self, digits: int | None = None) -> float:
        return round(self.item(), digits)


def as_point(x: Array) -> Array:
    return x.view(_Number) if len(x) == 1 else x
