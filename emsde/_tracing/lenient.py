"""A second try at tracing, in which a function's `np.array` and `np.zeros` make arrays that can hold symbols."""

import dis
from collections.abc import Callable
from types import FunctionType, MethodType

import numpy as np
from numpy.typing import DTypeLike

from emsde._tracing.symbols import to_nodes, to_symbols


def _is_float(dtype: DTypeLike | None) -> bool:
    return dtype is None or np.dtype(dtype) == np.float64


def _converting(convert: Callable[..., object]) -> Callable[..., object]:
    def wrapper(values: object, dtype: DTypeLike | None = None) -> object:
        nodes = to_nodes(values)
        is_traced = _is_float(dtype) and not all(node.is_constant for node in nodes.flat)
        if is_traced and convert is np.asarray and isinstance(values, np.ndarray):
            return values
        return to_symbols(nodes) if is_traced else convert(values, dtype)

    return wrapper


def _filling(fill: Callable[..., object]) -> Callable[..., object]:
    return lambda shape, dtype=None: to_symbols(to_nodes(fill(shape))) if _is_float(dtype) else fill(shape, dtype)


class _NumPy:
    array, asarray = staticmethod(_converting(np.array)), staticmethod(_converting(np.asarray))
    zeros = empty = staticmethod(_filling(np.zeros))
    ones = staticmethod(_filling(np.ones))

    def __getattr__(self, name: str) -> object:
        return getattr(np, name)


def with_lenient_numpy(function: object) -> Callable[..., object] | None:
    """A copy of the function that sees the stand-in, or None. The function itself and NumPy are not touched."""
    if isinstance(function, MethodType):
        copy = with_lenient_numpy(function.__func__)
        return copy and MethodType(copy, function.__self__)
    if not isinstance(function, FunctionType):
        return None
    original = function.__globals__
    aliases = [name for name, value in original.items() if value is np]
    if not aliases or not _can_be_copied(function):
        return None
    scope = original | dict.fromkeys(aliases, _NumPy())
    for name, helper in original.items():
        if isinstance(helper, FunctionType) and helper.__globals__ is original and _can_be_copied(helper):
            scope[name] = _copy(helper, scope)
    return _copy(function, scope)


def _can_be_copied(function: FunctionType) -> bool:
    return all(instruction.opname != "STORE_GLOBAL" for instruction in dis.get_instructions(function))


def _copy(function: FunctionType, scope: dict[str, object]) -> FunctionType:
    copy = FunctionType(function.__code__, scope, function.__name__, function.__defaults__, function.__closure__)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy
