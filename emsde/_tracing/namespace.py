"""Makes a copy of a function that sees stand-ins in place of the things that it names.

Some code needs plain numbers: `math.sin`, an array of floats, an interpolator. A copy of the function gets a stand-in
for each, however it was imported. The function itself, its module and the libraries are never touched, so this is safe
beside other threads.
"""

from __future__ import annotations

import builtins
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from emsde._tracing.bytecode import globals_named
from emsde._tracing.ownership import Owns, is_own

_LONGEST_CONTAINER = 256


class Namespace(ABC):
    """Makes views of the user's own functions, objects and modules. `_library_value` makes those of all else."""

    def __init__(self, owns: Owns) -> None:
        self._owns = owns
        # Each entry keeps the original alive too, so that its id is not used again.
        self._copies: dict[int, tuple[object, object]] = {}
        self._builtins = vars(builtins) | {"__import__": lambda *args, **kwargs: self.view(__import__(*args, **kwargs))}

    def view(self, value: object) -> Any:
        """What the copy sees in place of the value."""
        if value is None or isinstance(value, int | float | str | np.generic | _Proxy):
            return value
        if id(value) not in self._copies:
            self._copies[id(value)] = value, self._new_view(value)
        return self._copies[id(value)][1]

    @abstractmethod
    def _library_value(self, value: Any) -> object: ...

    def _helper(self, original: Callable[..., object], copy: Callable[..., object]) -> Callable[..., object]:
        """What other functions call in place of one of the user's functions."""
        return copy

    def _new_view(self, value: object) -> object:
        if isinstance(value, FunctionType) and self._owns(value.__code__.co_filename):
            return self._copy(value, value)
        if isinstance(value, partial):
            return partial(self.view(value.func), *map(self.view, value.args), **self._container(value.keywords))
        if (
            isinstance(value, MethodType)
            and is_own(value.__self__, self._owns)
            and isinstance(value.__func__, FunctionType)
        ):
            return self._copy(value, value.__func__)
        if hasattr(value, "py_func") and type(value).__module__.startswith("numba"):
            return self.view(value.py_func)
        if isinstance(value, ModuleType) or (is_own(value, self._owns) and not isinstance(value, type | np.ndarray)):
            return self._holder(value)
        return self._library_value(value)

    def _holder(self, value: object) -> object:
        """What stands for a module, or for one of the user's objects."""
        return _Proxy(self, value)

    def _container(self, value: Any) -> Any:
        if len(value) > _LONGEST_CONTAINER:
            return value
        if isinstance(value, dict):
            return {key: self.view(entry) for key, entry in value.items()}
        return type(value)(map(self.view, value))

    def _copy(self, original: FunctionType | MethodType, function: FunctionType) -> Callable[..., object]:
        """The view of one of the user's functions, or of a method whose code is that function."""
        cells = tuple(CellType() for _ in function.__closure__ or ())
        scope = function.__globals__ | {"__builtins__": self._builtins}
        copy = FunctionType(function.__code__, scope, function.__name__, None, cells)
        bound = MethodType(copy, self.view(original.__self__)) if isinstance(original, MethodType) else copy
        # A function may name itself, so its view has to exist before its copy is filled in.
        helper = self._helper(original, bound)
        self._copies[id(original)] = original, helper
        for name in function.__globals__.keys() & globals_named(function.__code__):
            scope[name] = self.view(function.__globals__[name])
        for cell, own in zip(cells, function.__closure__ or (), strict=True):
            # A cell is empty until its variable is assigned.
            with suppress(ValueError):
                cell.cell_contents = self.view(own.cell_contents)
        copy.__defaults__ = tuple(map(self.view, function.__defaults__ or ()))
        copy.__kwdefaults__ = self._container(function.__kwdefaults__ or {})
        return helper


class _Proxy:
    """A module or an object whose attributes are seen through a namespace."""

    def __init__(self, namespace: Namespace, target: object) -> None:
        vars(self).update(_namespace=namespace, _target=target)

    def __getattr__(self, name: str) -> object:
        own = vars(self)
        return own.setdefault(name, own["_namespace"].view(getattr(own["_target"], name)))

    def __setattr__(self, name: str, value: object) -> None:
        # An assignment reaches only the proxy, so that no symbol is left in the user's object.
        vars(self)[name] = value

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self._target)


def _forward(name: str) -> Callable[..., object]:
    return lambda self, *args, **kwargs: self.__getattr__(name)(*args, **kwargs)


for _name in ("__call__", "__getitem__", "__iter__", "__len__", "__contains__"):
    setattr(_Proxy, _name, _forward(_name))
setattr(_Proxy, "__bool__", lambda self: bool(self._target))  # noqa: B010


def without_proxy(value: object) -> object:
    return value._target if type(value) is _Proxy else value
