"""Reads a diagonal diffusion of a large system as its diagonal, so that the full matrix is never made."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from emsde._interrupts import failure_ignored
from emsde._tracing.arguments import Arguments
from emsde._tracing.compiled import describe_pointer
from emsde._tracing.namespace import Namespace
from emsde._tracing.ownership import Owns, home_of
from emsde._tracing.purity import Purity
from emsde._tracing.signatures import wanted_parameters
from emsde._tracing.transport import for_workers
from emsde._tracing.trials import trial_samples
from emsde._tracing.verification import RunRegion
from emsde._types import Array


class _Diagonal:
    """Stands for a diagonal matrix in the operations that keep it diagonal. The others raise TypeError."""

    __array_ufunc__ = None

    def __init__(self, entries: Array) -> None:
        self.entries = entries

    def __mul__(self, factor: _Diagonal | Array | float) -> _Diagonal:
        if isinstance(factor, _Diagonal):
            return _Diagonal(self.entries * factor.entries)
        is_column = np.shape(factor) == (len(self.entries), 1)
        return _Diagonal(self.entries * (np.ravel(factor) if is_column else factor))

    __rmul__ = __mul__

    def __matmul__(self, other: object) -> _Diagonal:
        return self * other if isinstance(other, _Diagonal) else NotImplemented

    def __truediv__(self, divisor: Array | float) -> _Diagonal:
        return self * (1 / divisor)

    def __neg__(self) -> _Diagonal:
        return self * -1

    def __add__(self, other: object) -> _Diagonal:
        return _Diagonal(self.entries + other.entries) if isinstance(other, _Diagonal) else NotImplemented


class _DiagonalNamespace(Namespace):
    def __init__(self, dim: int, owns: Owns) -> None:
        super().__init__(owns)
        self._dim = dim

    def _library_value(self, value: Any) -> object:
        is_sparse = getattr(value, "__name__", "") in ("diags", "diags_array") and "scipy" in value.__module__
        if value is np.diag or is_sparse:
            return lambda v: (
                _Diagonal(v * 1 if hasattr(v, "shape") else np.array(v)) if self._is_diagonal(v) else value(v)
            )
        if value is np.eye or value is np.identity:
            return lambda size: _Diagonal(np.ones(size)) if size == self._dim else value(size)
        return value

    def _is_diagonal(self, entries: Array) -> bool:
        """Whether np.diag(entries) makes a diagonal matrix. A second axis holds paths, unless the array is square."""
        return len(entries) == self._dim and np.shape(entries)[1:] != (self._dim,)


class DiagonalOf:
    """The diagonal of a function's value. A call raises unless the value was built from np.diag, np.eye or the like."""

    def __init__(self, function: Callable[..., object], dim: int) -> None:
        self.__wrapped__, self._dim = function, dim
        self._view = _DiagonalNamespace(dim, home_of(function)).view(function)

    def __call__(self, *args: object, **kwargs: object) -> Array:
        value = self._view(*args, **kwargs)
        if not isinstance(value, _Diagonal):
            raise TypeError("diffusion gives a diagonal matrix at some points only; give one form everywhere")
        return cast(Array, value.entries)

    def __reduce__(self) -> tuple[object, ...]:
        return DiagonalOf, (for_workers(self.__wrapped__, "diffusion"), self._dim)


def as_diagonal(source: object, dim: int, arguments: Arguments, region: RunRegion | None) -> DiagonalOf | None:
    """The diagonal of a Python function, or None unless a trial call shows that it builds a diagonal matrix."""
    if callable(source) and describe_pointer(source) is None:
        sample = trial_samples(dim, region)[0]
        with failure_ignored(), np.errstate(all="ignore"):
            diagonal = DiagonalOf(source, dim)
            taken = arguments.only(wanted_parameters(source, "diffusion", arguments.values))
            with Purity(source, "diffusion", taken.values).no_draws():
                if np.shape(diagonal(sample[0], sample[1:], **taken.values)) == (dim,):
                    return diagonal
    return None
