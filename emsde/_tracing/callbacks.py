"""Python functions that the core calls back, on whole batches of paths where that gives the same numbers."""

import math
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import islice
from typing import Any

import numpy as np

from emsde._interrupts import is_from_signal_handler
from emsde._messages import brief
from emsde._tracing.arguments import Arguments, entry_names
from emsde._tracing.guards import is_guard
from emsde._tracing.outside import names_read
from emsde._tracing.shapes import LARGE, Role
from emsde._tracing.transport import for_workers
from emsde._types import Array
from emsde._validation import as_count

# The core calls back only with finite numbers, so an infinite parameter travels as this.
FOR_INFINITY = sys.float_info.max

_SMALLEST_BATCH = 8
# These functions may mix the paths of a batch. So if a small system's code names one, each batch is computed again in
# two halves, which must give the same values.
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


def _flat(value: object) -> Sequence[float] | Array:
    if isinstance(value, list | tuple):
        return [number for part in value for number in _flat(part)]
    return [value] if isinstance(value, float) else np.asarray(value).astype(float, casting="same_kind").ravel()


def _are_close(a: Sequence[float] | Array, b: Array) -> bool:
    is_close = np.abs(a - b) <= 1e-11 * np.abs(b) + 1e-14
    return bool(is_close.all() or (is_close | (a == b) | (np.isnan(a) & np.isnan(b))).all())


def _rows(value: object, count: int) -> list[Any]:
    """A batch's value as one row, or one number, for each output."""
    if isinstance(value, list | tuple):
        return [row for part in value for row in _rows(part, count)]
    array = np.asarray(value)
    return list(array.reshape(-1, count) if array.shape[-1:] == (count,) else array.ravel())


class PythonCallback:
    """A Python function as the core calls it: on rows of times, coordinates and parameters, for rows of outputs."""

    style = "python"

    def __init__(
        self,
        function: Callable[..., object],
        role: Role,
        arguments: Arguments,
        shape: tuple[int, ...],
        batched: bool | None,
        has_guards: bool = False,
    ) -> None:
        """With `has_guards`, a `raise` in the function fails the path, as it would in a trace, and not the run."""
        self._has_guards = has_guards
        self.function, self.role, self.is_condition = function, role.name, role.is_condition
        self.dim, self.shape = role.dim, shape
        # Float parameters come as rows, so that they can change with no new callback. The others are fixed here.
        fixed = arguments.settings | arguments.integers | arguments.arrays
        self.settings = {name: arguments.values[name] for name in fixed}
        self.shapes = {name: np.shape(value) for name, value in arguments.values.items() if name not in fixed}
        self._kinds = {name: arguments.kind(name) for name in self.shapes}
        self.parameter_names = [entry for name, shape in self.shapes.items() for entry in entry_names(name, shape)]
        self._first_numbers = [arguments.numbers[name] for name in self.parameter_names]
        self.inputs, self.outputs = 1 + self.dim + len(self.parameter_names), math.prod(shape)
        self.batched, self.trusted = batched is not False, batched is True
        self.batches, self.may_mix = 0, self.dim <= LARGE and not _REDUCTIONS.isdisjoint(names_read(function))

    def try_batch(self, samples: Array) -> None:
        """Finds out before any run whether batches give the same values, by checking every point of one."""
        points = np.hstack([samples, np.tile(self._first_numbers, (len(samples), 1))])
        batch = np.resize(points, (min(max(self.shape, default=0), 64) + 24, self.inputs))
        self.evaluate(batch.T, np.empty((self.outputs, len(batch))), checks=len(batch))

    def values_at(self, rows: Array) -> Array:
        return self(rows.shape[1], np.ascontiguousarray(rows).data)

    def __call__(self, count: int, inputs: bytearray | memoryview) -> Array:
        return np.ascontiguousarray(self.on_points(np.frombuffer(inputs).reshape(self.inputs, count)))

    def on_points(self, points: Array) -> Array:
        values = np.empty_like(points, shape=(self.outputs, points.shape[1]))
        if self.parameter_names and (np.abs(params := points[1 + self.dim :]) == FOR_INFINITY).any():
            params[:] = np.where(np.abs(params) == FOR_INFINITY, np.copysign(np.inf, params), params)
        self.batches += 1
        # Checks are rarer after the start, since one costs as much as a thousand lanes of a small system's batch.
        self.evaluate(points, values, int(self.batches < 64 or self.batches % 8 == 0 or self.dim > LARGE))
        return values

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"function": for_workers(self.function, self.role)}

    def evaluate(self, points: Array, values: Array, checks: int) -> None:
        """Fills `values`. A batch that is not trusted is compared with single calls at `checks` of its points."""
        count = points.shape[1]
        with np.errstate(all="ignore"):
            if self.trusted:
                self._at_once(points, values)
                return
            # If a batch or one of its halves were as long as an axis of the value, the two could be confused.
            is_unambiguous = {count, count // 2, count - count // 2}.isdisjoint(self.shape)
            if self.batched and count >= _SMALLEST_BATCH and is_unambiguous:
                if self._batch_passes(points, values, checks):
                    return
                self.batched = False
            for column, point in zip(values.T, points.T.copy(), strict=True):
                column[:] = self._at_point(point)

    def _batch_passes(self, points: Array, values: Array, checks: int) -> bool:
        """Whether a batch gives what single points do. Code for one point may mix the paths, as np.sum(x) does."""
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
            if not _are_close(self._at_point(points[:, k].copy()), values[:, k]):
                return False
        return True

    def _halves_agree(self, points: Array, values: Array) -> bool:
        again, half = np.empty_like(values), points.shape[1] // 2
        for part in (slice(half), slice(half, None)):
            self._at_once(points[:, part], again[:, part])
        return _are_close(again, values)

    def _call(self, t: object, x: Array, parameters: Iterable[Any]) -> object:
        given, entries = dict(self.settings), iter(parameters)
        for name, shape in self.shapes.items():
            own = list(islice(entries, math.prod(shape)))
            if shape:
                paths = x.shape[1:] if any(map(np.ndim, own)) else ()
                entry = np.reshape(np.broadcast_arrays(*own), (*shape, *paths))
            else:
                entry = own[0]
            given[name] = self._as_given(entry, self._kinds[name])
        value = self.function(t, x, **given)
        return False if value is None and self.is_condition else value

    def _as_given(self, value: Array, kind: str) -> object:
        """Turns the core's floats back into flags or integers. A trusted batch keeps floats, so `** -1` works."""
        if kind == "f" or (self.trusted and kind != "b"):
            return value
        value = value.astype(bool if kind == "b" else int)
        return value if value.ndim else value.item()

    def _at_once(self, points: Array, values: Array) -> None:
        """Calls the function on a whole batch. It may change its arguments, so it gets copies if checks follow."""
        shareable = points[0], *points[1 + self.dim :]
        t, *parameters = [row.copy() if (row != row[0]).any() else row[0] for row in shareable]
        x = points[1 : 1 + self.dim]
        value = self._call(t, x if self.trusted else x.copy(), parameters)
        if isinstance(value, np.ndarray) and value.shape[-1:] == values.shape[1:] and value.size == values.size:
            np.copyto(values, value.reshape(values.shape))
            return
        rows = _rows(value, points.shape[1])
        if len(rows) != self.outputs:
            raise ValueError(
                f"{self.role} gave {len(rows)} rows for a batch, not {self.outputs}; put the paths on the last axis"
            )
        for target, row in zip(values, rows, strict=True):
            np.copyto(target, row)

    def _at_point(self, point: Array) -> Sequence[float] | Array:
        x = point[1 : 1 + self.dim]
        try:
            value = self._call(point[0], as_point(x), point[1 + self.dim :])
        except Exception as error:
            if not (self._has_guards and is_guard(error)):
                raise
            value = None
        if value is None and self._has_guards:
            return np.full(self.outputs, np.nan)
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
