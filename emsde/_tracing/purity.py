"""Notices when a call draws random numbers or changes state that it also reads."""

import dis
import functools
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from emsde._tracing.symbols import Scalar

_DEPTH = 3
_SAMPLE = 64


def _generator_state(value: Any) -> Any:
    random, numpy_random = sys.modules.get("random"), sys.modules.get("numpy.random")
    if random and isinstance(value, random.Random) and not isinstance(value, random.SystemRandom):
        return hash(value.getstate()[1])
    if numpy_random and isinstance(value, numpy_random.Generator):
        return repr(value.bit_generator.state)
    if numpy_random and isinstance(value, numpy_random.RandomState):
        _, keys, *position = value.get_state()
        return keys.tobytes(), position
    return None


def _contents(value: Any, depth: int = 2) -> Any:
    if isinstance(value, Scalar):
        return value.node
    if isinstance(value, int | float | str | np.number):
        return repr(value)
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.flat[:_SAMPLE].tobytes()
    if isinstance(value, list | dict | set | np.ndarray) and depth:
        entries = value.values() if isinstance(value, dict) else value.flat if isinstance(value, np.ndarray) else value
        return len(entries), [_contents(entry, depth - 1) for entry, _ in zip(entries, range(_SAMPLE), strict=False)]
    return None


@functools.lru_cache(maxsize=256)
def _reads(code: CodeType) -> Counter[str]:
    reads = Counter(
        instruction.argval
        for instruction in dis.get_instructions(code)
        if instruction.opname
        in ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_ATTR", "LOAD_METHOD", "LOAD_FAST", "LOAD_FAST_BORROW")
    )
    return sum((_reads(inner) for inner in code.co_consts if isinstance(inner, CodeType)), reads)


def _variables(function: FunctionType) -> dict[str, Any]:
    code = function.__code__
    found = {name: function.__globals__[name] for name in _reads(code) if name in function.__globals__}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not yet assigned
            found[name] = cell.cell_contents
    defaults = zip(reversed(code.co_varnames[: code.co_argcount]), reversed(function.__defaults__ or ()), strict=False)
    return found | dict(defaults) | (function.__kwdefaults__ or {})


def _reachable(function: Any, depth: int = _DEPTH) -> Iterator[tuple[str, Any, int]]:
    """Each outside value that the function names, and how often its code reads that name."""
    owner = None
    if isinstance(function, functools.partial):
        yield from ((name, value, 0) for name, value in function.keywords.items())
        function = function.func
    if isinstance(function, MethodType):
        owner, function = function.__self__, function.__func__
    elif not isinstance(function, FunctionType):
        owner, function = function, type(function).__call__
    if not isinstance(function, FunctionType):
        return
    reads, named = _reads(function.__code__), _variables(function)
    for holder in (owner, *named.values()):
        if not isinstance(holder, ModuleType):
            named = {name: value for name, value in getattr(holder, "__dict__", {}).items() if name in reads} | named
    for name, value in named.items():
        yield name, value, reads[name]
        if depth and isinstance(value, FunctionType) and value.__globals__ is function.__globals__:
            yield from _reachable(value, depth - 1)


def snapshot(function: Any) -> dict[str, Any]:
    """What must stay the same from call to call, by description.

    A name read only once, as in `calls.append(t)` or `count += 1`, cannot also shape the result.
    """
    state: dict[str, Any] = {}
    if any(isinstance(value, ModuleType) for _, value, _ in _reachable(function)):
        if "random" in sys.modules:
            state["draws from `random`"] = _generator_state(sys.modules["random"]._inst)
        if "numpy.random" in sys.modules:
            state["draws from `np.random`"] = _generator_state(np.random.mtrand._rand)
    for name, value, reads in _reachable(function):
        state[f"draws random numbers from `{name}`"] = _generator_state(value)
        if reads > 1:
            state[f"keeps state in `{name}`"] = _contents(value)
    return state


def impurity(before: dict[str, Any], after: dict[str, Any]) -> str | None:
    return next((what for what, state in before.items() if after.get(what) != state), None)
