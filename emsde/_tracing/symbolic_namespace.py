"""The namespace in which a function is traced a second time, if it could not be traced as it is written."""

from __future__ import annotations

import operator
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from emsde._graph.nodes import TIME, Node
from emsde._graph.traversal import depends
from emsde._interrupts import is_from_signal_handler
from emsde._tracing.array_functions import each
from emsde._tracing.branches import Untraceable, refuse
from emsde._tracing.guards import is_guard
from emsde._tracing.libraries.stand_ins import stand_in_for
from emsde._tracing.literals import LookupList, as_plain, as_traceable, symbols_in
from emsde._tracing.namespace import Namespace, without_proxy
from emsde._tracing.ownership import Owns
from emsde._tracing.symbols import Integer, Scalar, to_nodes, to_symbols
from emsde._tracing.tables import depends_on_state
from emsde._tracing.time_calls import call_in_time
from emsde._tracing.ufuncs import UFUNCS
from emsde._types import Array


class _NumberType(type):
    """The type of the stand-ins for `float` and `int`, which must still work in isinstance and as a dtype."""

    plain: type

    def __call__(cls, value: object = 0, *others: object) -> object:
        if not symbols_in(value):
            return cls.plain(value, *others)
        node = to_nodes(value).item()
        if issubclass(cls.plain, float):
            return Scalar(node)
        return Integer(node if node.is_boolean else UFUNCS["trunc"](node))

    def __instancecheck__(cls, value: object) -> bool:
        if isinstance(value, Scalar):
            return isinstance(value, Integer) == (cls.plain is int)
        return isinstance(value, cls.plain)


_NUMBER_TYPES = {
    kind.__name__: _NumberType(kind.__name__, (), {"plain": kind, "dtype": np.dtype(kind)}) for kind in (float, int)
}
_FLOAT64 = _NumberType("float64", (), {"plain": np.float64, "dtype": np.dtype(float)})


def _on_nodes(function: Callable[..., object]) -> Callable[..., Node]:
    return lambda *nodes: to_nodes(function(*map(Scalar, nodes))).item()


@dataclass
class TraceMemo:
    """What all runs of one function share."""

    # The functions that failed on arguments of the time alone.
    called_in_time: set[Hashable] = field(default_factory=set)
    # Attributes and items of library objects, each with its owner. pandas would make a new column for each access.
    parts: dict[Hashable, tuple[object, object]] = field(default_factory=dict)

    def part_of(self, owner: object, key: str, read: Callable[[Any, str], object]) -> object:
        if (id(owner), key, read) not in self.parts:
            self.parts[id(owner), key, read] = owner, read(owner, key)
        return self.parts[id(owner), key, read][1]


class SymbolicNamespace(Namespace):
    def __init__(self, memo: TraceMemo, trial: Mapping[Node, Array], owns: Owns) -> None:
        super().__init__(owns)
        self.memo, self._trial = memo, trial
        self._builtins |= _NUMBER_TYPES | {"min": self._extreme(min), "max": self._extreme(max)}

    def _extreme(self, builtin: Callable[..., object]) -> Callable[..., object]:
        wrapped = self._library_function(builtin)
        return lambda *values, **options: wrapped(*(values if len(values) > 1 else [list(values[0])]), **options)

    def _library_value(self, value: Any) -> object:
        package = type(value).__module__.partition(".")[0]
        if isinstance(value, np.ndarray):
            return as_traceable(value)
        if type(value) in (list, tuple) and value and _is_table(value):
            return LookupList(value)
        if type(value) is dict:
            return _Dictionary(self, value)
        if type(value) in (list, tuple):
            return self._container(value)
        if value is np.float64:
            return _FLOAT64
        if isinstance(value, np.vectorize) and not (value.signature or value.excluded):
            return lambda *values: to_symbols(each(_on_nodes(self.view(value.pyfunc)), *map(to_nodes, values)))
        if isinstance(value, type) and not value.__module__.startswith("scipy."):
            return value
        if isinstance(value, np.ufunc):
            return _Ufunc(value, self._library_function(value))
        if package in ("scipy", "pandas", "xarray") and not isinstance(value, type):
            return _LibraryObject(self, value)
        return self._library_function(value) if callable(value) else value

    def _library_function(self, function: Callable[..., object]) -> Callable[..., object]:
        stand_in = stand_in_for(function) or function

        def on_symbols(*args: object, **kwargs: object) -> object:
            if getattr(function, "__module__", None) != "builtins":
                args = tuple(map(_list_as_tensor, args))
            return stand_in(*args, **kwargs)

        tried = self._helper(function, on_symbols)

        def call(*args: object, **kwargs: object) -> object:
            if symbols_in([args, kwargs]):
                return tried(*args, **kwargs)
            result = function(*as_plain([*map(without_proxy, args)]), **as_plain(kwargs))
            return self.view(result) if type(result).__module__.startswith("scipy.") else as_traceable(result)

        return call

    def _helper(self, original: Callable[..., object], copy: Callable[..., object]) -> Callable[..., object]:
        name = getattr(original, "__name__", None)
        key = (id(original.__self__), name) if hasattr(original, "__self__") else id(original)

        def call(*args: object, **kwargs: object) -> object:
            symbols = symbols_in([args, kwargs])
            if not symbols or depends_on_state(symbols):
                return copy(*args, **kwargs)
            if key in self.memo.called_in_time:
                return call_in_time(original, [*map(without_proxy, args)], kwargs, self._trial)
            try:
                return copy(*args, **kwargs)
            except Exception as error:
                if is_guard(error, self._owns) or is_from_signal_handler(error):
                    raise
                # If parameters alone are in the way, they can be settings. Otherwise the next trace calls back.
                if not isinstance(error, Untraceable) and not depends(symbols, [TIME]):
                    refuse(f"calls {name}, which needs plain numbers", "NumPy's functions", symbols)
                if not getattr(error, "parameters", None):
                    self.memo.called_in_time.add(key)
                raise

        return call


def _is_table(values: Sequence[object]) -> bool:
    if isinstance(values[0], list | tuple):
        return all(
            isinstance(row, list | tuple) and len(row) == len(values[0]) > 0 and _is_table(row) for row in values
        )
    return isinstance(values, list) and all(issubclass(kind, int | float) for kind in set(map(type, values)))


def _list_as_tensor(value: object) -> object:
    """Turns a list with symbols into a `Tensor`, because NumPy does not look for symbols inside a list."""
    if isinstance(value, list) and symbols_in(value):
        with suppress(ValueError):
            return to_symbols(to_nodes(value))
    return value


class _Ufunc(NamedTuple):
    ufunc: np.ufunc
    call: Callable[..., object]

    def __call__(self, *args: object, **kwargs: object) -> object:
        return self.ufunc(*args, **kwargs) if "out" in kwargs else self.call(*args, **kwargs)

    def __getattr__(self, name: str) -> object:
        return getattr(self.ufunc, name)


class _Dictionary(dict[object, object]):
    """A copy of a dict, in which a key that depends on the time is looked up once a step."""

    def __init__(self, namespace: SymbolicNamespace, original: dict[object, object]) -> None:
        super().__init__(namespace._container(original))
        self._look_up = namespace._library_function(original.__getitem__)

    def __getitem__(self, key: object) -> object:
        return self._look_up(key) if symbols_in(key) else super().__getitem__(key)


class _LibraryObject:
    """An interpolator, a distribution or a labelled array. Calls and look-ups on it go through the namespace."""

    def __init__(self, namespace: SymbolicNamespace, target: Any) -> None:
        self._namespace, self._target = namespace, target

    def __getattr__(self, name: str) -> object:
        return self._namespace.view(self._namespace.memo.part_of(self._target, name, getattr))

    def __call__(self, *args: object, **kwargs: object) -> object:
        return self._namespace._library_function(self._target)(*args, **kwargs)

    def __getitem__(self, key: object) -> object:
        if isinstance(key, str):
            return self._namespace.view(self._namespace.memo.part_of(self._target, key, operator.getitem))
        return self._namespace._library_function(self._target.__getitem__)(key)

    def __len__(self) -> int:
        return len(self._target)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        """Drops the labels. If they mattered, the trace fails its verification."""
        return np.asarray(self._target, dtype)
