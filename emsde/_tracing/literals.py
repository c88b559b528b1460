"""Arrays of plain numbers that a traced function makes or reads, in forms that also work with symbols.

A small array of floats becomes a `Constants`, so that symbols can be assigned into it. Others become a `Lookup`,
which can be indexed by symbols.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from emsde._graph.nodes import Node
from emsde._tracing.symbols import Scalar, Tensor, indexed, to_nodes, to_symbols

_LARGEST_LITERAL = 1024


def as_traceable(value: object) -> object:
    if type(value) is np.ndarray and value.ndim and value.dtype.kind in "biuf":
        is_literal = value.dtype == float and value.size <= _LARGEST_LITERAL
        return to_symbols(to_nodes(value)).view(Constants) if is_literal else value.view(Lookup)
    if type(value) is tuple:
        return tuple(map(as_traceable, value))
    return value


def symbols_in(value: object) -> list[Node]:
    """The nodes in some arguments that are not constants."""
    if isinstance(value, Scalar):
        return [] if value.node.is_constant else [value.node]
    if isinstance(value, np.ndarray):
        return [node for entry in value.flat for node in symbols_in(entry)] if value.dtype == object else []
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple) and not isinstance(value, LookupList):
        return [node for entry in value for node in symbols_in(entry)]
    return []


def as_plain(value: Any) -> Any:
    """Arguments with no symbols in them, as ordinary numbers and arrays."""
    if isinstance(value, Scalar):
        return np.float64(value.node.value)
    if isinstance(value, Tensor):
        return np.array([node.value for node in to_nodes(value).flat]).reshape(value.shape)
    if isinstance(value, Lookup):
        return value.view(np.ndarray)
    if type(value) is dict:
        return {key: as_plain(entry) for key, entry in value.items()}
    return type(value)(map(as_plain, value)) if type(value) in (list, tuple) else value


class Constants(Tensor):
    """A float array that can take symbols. Until it holds one, NumPy works on it as on the floats themselves."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: object, **options: object) -> object:
        if "out" in options or symbols_in(inputs):
            return super().__array_ufunc__(ufunc, method, *inputs, **options)
        return as_traceable(getattr(ufunc, method)(*as_plain(inputs), **options))

    def astype(self, dtype: object, *_: object, **__: object) -> Any:
        return super().astype(dtype) if symbols_in(self) else as_traceable(as_plain(self).astype(dtype))

    def __getitem__(self, key: object) -> Any:
        entry = super().__getitem__(key)
        return as_plain(entry) if isinstance(entry, Scalar) and entry.node.is_constant else entry


class Lookup(np.ndarray):
    def __getitem__(self, key: object) -> Any:
        if symbols_in(key):
            return indexed(self.view(np.ndarray), key)
        return super().__getitem__(as_plain(key))

    def __array_wrap__(self, result: Any, *_: object) -> Any:
        plain = result.view(np.ndarray)
        return as_traceable(plain) if plain.ndim else plain[()]


class LookupList(list[Any]):
    """A list of numbers, or of rows of numbers, that can be indexed by symbols."""

    def __getitem__(self, key: Any) -> Any:
        if symbols_in(key):
            return indexed(np.array(self), key)
        entry = super().__getitem__(key)
        return LookupList(entry) if isinstance(entry, list) else entry
