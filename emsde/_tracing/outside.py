"""The values from outside that a function names: globals, closure variables, and what it reads from those.

A trace freezes these values. So emsde must notice if a call changes them, or if they have changed since the trace.
"""

import inspect
import operator
from collections import deque
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from functools import cached_property, partial
from types import CellType, FunctionType, MethodType
from typing import Any, NamedTuple

import numpy as np

from emsde._tracing.bytecode import code_reads, globals_named
from emsde._tracing.ownership import Owns, home_of, is_own

# Helpers of helpers, and attributes of attributes, are followed this deep.
_DEPTH = 4
_MOST_REFERENCES = 2000
_LONG_LIST = 1000
_MISSING = object()


class Reference(NamedTuple):
    name: str
    read: Callable[[], Any]
    # The `code_reads` of the function that names this value.
    reads: Mapping[str, bool]
    is_used: bool


def references(
    function: object, settings: Mapping[str, object] | None = None, owns: Owns | None = None
) -> list[Reference]:
    """The values that the function names, and those that the user's helpers name. `owns` defaults to its home."""
    owns = owns or home_of(function, *(settings or {}).values())
    search = _Search(owns, {})
    search.add(function, settings or {}, _DEPTH)
    if len(search.seen) > 1:
        # An object may be passed to a helper, which reads attributes that its caller never names.
        everywhere = {name: True for one in search.found for name, is_used in one.reads.items() if is_used}
        search = _Search(owns, everywhere)
        search.add(function, settings or {}, _DEPTH)
    return search.found


def names_read(function: object) -> set[str]:
    return {name for reference in references(function) for name in reference.reads}


class _Search:
    def __init__(self, owns: Owns, read_elsewhere: dict[str, bool]) -> None:
        self._owns, self._read_elsewhere = owns, read_elsewhere
        self.found: list[Reference] = []
        self.seen: set[Hashable] = set()

    def add(self, function: object, settings: Mapping[str, object], depth: int) -> None:
        plain, owner, given = _unwrapped(function)
        if not isinstance(plain, FunctionType) or (plain, id(owner)) in self.seen:
            return
        # A library's function is read only if it is the one that the user passed.
        if self.seen and not self._owns(plain.__code__.co_filename):
            return
        self.seen.add((plain, id(owner)))
        reads = self._read_elsewhere | code_reads(plain.__code__)
        # This entry has no value. It records the names in the code even if the function reads nothing from outside.
        self.found.append(Reference(plain.__name__, lambda: None, reads, False))
        for base in type(owner).__mro__[1:] if depth and "super" in reads else ():
            for method in (vars(base)[name] for name in reads if isinstance(vars(base).get(name), FunctionType)):
                self.add(MethodType(method, owner), {}, depth - 1)

        readers = _readers(plain, given.args if owner is None else (owner, *given.args), {**given.keywords, **settings})
        waiting = deque((name, name, read, _DEPTH) for name, read in readers.items())
        while waiting and len(self.found) < _MOST_REFERENCES:
            name, last_part, read, room = waiting.popleft()
            value = read()
            self.found.append(Reference(name, read, reads, reads.get(last_part, True)))
            if depth and callable(value):
                self.add(value, {}, depth - 1)
            if room:
                for suffix, key, reader in _members(value, reads, self._owns):
                    waiting.append((name + suffix, key or last_part, partial(_read_member, read, reader), room - 1))


def _readers(
    plain: FunctionType, args: tuple[object, ...], named: Mapping[str, object]
) -> dict[str, Callable[[], object]]:
    """How to read each global, each closure variable, and each argument that is fixed beforehand."""
    code, scope = plain.__code__, plain.__globals__
    readers: dict[str, Callable[[], object]] = {
        name: partial(scope.get, name, _MISSING) for name in globals_named(code) if name in scope
    }
    for name, cell in zip(code.co_freevars, plain.__closure__ or (), strict=True):
        readers[name] = partial(_contents, cell)
    arguments = code.co_varnames[: code.co_argcount]
    fixed = dict(zip(reversed(arguments), reversed(plain.__defaults__ or ()), strict=False))
    fixed |= {**(plain.__kwdefaults__ or {}), **dict(zip(arguments, args, strict=False)), **named}
    return readers | {name: partial(fixed.get, name) for name in fixed}


def _unwrapped(function: object) -> tuple[object, object, "partial[object]"]:
    """The plain function, the object that it is a method of, and the arguments that were fixed beforehand."""
    given = function if isinstance(function, partial) else partial(print)
    function = function.func if isinstance(function, partial) else function
    if isinstance(function, MethodType):
        return function.__func__, function.__self__, given
    if isinstance(function, FunctionType):
        return function, None, given
    return getattr(type(function), "__call__", None), function, given  # noqa: B004


def _contents(cell: CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:
        return _MISSING


def _read_member(read_holder: Callable[[], object], reader: Callable[[Any], object]) -> object:
    try:
        return reader(read_holder())
    except (AttributeError, LookupError, TypeError):
        return _MISSING


def _members(holder: object, names: Collection[str], owns: Owns) -> Iterator[tuple[str, str, Callable[[Any], object]]]:
    """The entries and attributes that the code may read: how each is written, its name, and how to get it."""
    if isinstance(holder, dict):
        keys = [key for key in holder if key in names] if len(holder) < 1000 else []
        yield from ((f"[{key!r}]", key, operator.itemgetter(key)) for key in keys)
    elif isinstance(holder, list | tuple) and not hasattr(holder, "_fields"):
        objects = [k for k, entry in enumerate(holder[:16]) if not isinstance(entry, int | float | str)]
        yield from ((f"[{k}]", "", operator.itemgetter(k)) for k in objects)
    elif is_own(holder, owns):
        for name in names:
            member = inspect.getattr_static(holder, name, _MISSING)
            # Reading a property would run the user's code, so its function is followed instead.
            if isinstance(member, property) and member.fget:
                yield f".{name}", name, partial(MethodType, member.fget)
            elif member is not _MISSING and not isinstance(member, cached_property):
                yield f".{name}", name, operator.attrgetter(name)


class Watch:
    """Remembers the outside values of a function, to tell later which of them has changed."""

    def __init__(self, function: object, settings: Mapping[str, object], owns: Owns) -> None:
        self._watched = []
        for name, read, _, is_used in references(function, settings, owns):
            value = read()
            if is_used and not isinstance(value, MethodType):
                self._watched.append((name, read, value, _content(value)))

    def changed(self) -> list[str]:
        names = []
        for name, read, value, content in self._watched:
            now = read()
            if (now is not value) if content is None else not _are_equal(_content(now, copies=False), content):
                names.append(name)
        # If an object has been replaced, its attributes say more exactly what is different.
        return [name for name in names if not any(other.startswith((f"{name}.", f"{name}[")) for other in names)]


def _content(value: Any, copies: bool = True) -> object:
    """What a mutable value holds, or None for a value that can only be replaced."""
    if isinstance(value, list) and len(value) > _LONG_LIST and isinstance(value[0], int | float):
        return list(value) if copies else value
    if isinstance(value, list | dict | set):
        entries = value.items() if isinstance(value, dict) else enumerate(value)
        return [(key, entry) for key, entry in entries if isinstance(entry, int | float | str | np.number)]
    if hasattr(type(value), "to_numpy"):
        value = value.to_numpy()
    if isinstance(value, np.ndarray) and value.dtype != object:
        return np.array(value) if copies else value
    return None


def _are_equal(a: object, b: object) -> bool:
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return a.shape == b.shape and (bool((a == b).all()) or a.tobytes() == b.tobytes())
    return type(a) is type(b) and a == b
