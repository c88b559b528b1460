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
    found: list[Reference] = []
    owns = owns or home_of(function, *(settings or {}).values())
    _add_from_function(function, settings or {}, owns, found, set(), _DEPTH)
    return found


def names_read(function: object) -> set[str]:
    return {name for reference in references(function) for name in reference.reads}


def _add_from_function(
    function: object,
    settings: Mapping[str, object],
    owns: Owns,
    found: list[Reference],
    seen: set[Hashable],
    depth: int,
) -> None:
    plain, owner, given = _unwrapped(function)
    if not isinstance(plain, FunctionType) or (plain, id(owner)) in seen:
        return
    # A library's function is read only if it is the one that the user passed.
    if seen and not owns(plain.__code__.co_filename):
        return
    seen.add((plain, id(owner)))
    code, reads = plain.__code__, code_reads(plain.__code__)
    readers: dict[str, Callable[[], object]] = {
        name: partial(plain.__globals__.get, name, _MISSING)
        for name in globals_named(code)
        if name in plain.__globals__
    }
    for name, cell in zip(code.co_freevars, plain.__closure__ or (), strict=True):
        readers[name] = partial(_contents, cell)
    arguments = code.co_varnames[: code.co_argcount]
    fixed = dict(zip(reversed(arguments), reversed(plain.__defaults__ or ()), strict=False))
    fixed |= plain.__kwdefaults__ or {}
    fixed |= zip(arguments, given.args if owner is None else (owner, *given.args), strict=False)
    fixed |= {**given.keywords, **settings}
    readers |= {name: partial(fixed.get, name) for name in fixed}
    # This entry has no value. It records the names in the code even if the function reads nothing from outside.
    found.append(Reference(plain.__name__, lambda: None, reads, False))

    waiting = deque((name, name, read, _DEPTH) for name, read in readers.items())
    while waiting and len(found) < _MOST_REFERENCES:
        name, last_part, read, room = waiting.popleft()
        value = read()
        found.append(Reference(name, read, reads, reads.get(last_part, True)))
        if depth and callable(value):
            _add_from_function(value, {}, owns, found, seen, depth - 1)
        if room:
            for suffix, key, reader in _members(value, reads, owns):
                waiting.append((name + suffix, key or last_part, partial(_read_member, read, reader), room - 1))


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
