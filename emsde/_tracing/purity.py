"""Notices when a call draws random numbers, or changes outside state that it also reads."""

import dis
import functools
import sys
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice, pairwise
from types import CodeType, FunctionType, MethodType, ModuleType

import numpy as np

_DEPTH = 3
_SAMPLE = 64
_UPDATING_METHODS = ("append", "extend", "add", "update")
_OPERANDS_OF_A_TARGET = {"STORE_ATTR": 1, "STORE_SUBSCR": 2}


@functools.lru_cache(maxsize=256)
def _reads(code: CodeType) -> dict[str, bool]:
    """Each name or string that the code loads, and whether for more than to update it, as `count += 1` does."""
    lines: dict[int | None, list[dis.Instruction]] = defaultdict(list)
    for instruction in dis.get_instructions(code):
        lines[instruction.positions and instruction.positions.lineno].append(instruction)
    reads: dict[str, bool] = {}
    for line in lines.values():
        updated = {name for instruction in _targets(line) for name in _names_in(instruction)}
        for instruction in line:
            if "LOAD" in instruction.opname:
                for name in _names_in(instruction):
                    reads[name] = reads.get(name, False) or name not in updated
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            reads |= {name: matters or reads.get(name, False) for name, matters in _reads(inner).items()}
    return reads


def _names_in(instruction: dis.Instruction) -> list[str]:
    values = instruction.argval if isinstance(instruction.argval, tuple) else [instruction.argval]
    return [value for value in values if isinstance(value, str)]


def _targets(line: list[dis.Instruction]) -> Iterator[dis.Instruction]:
    """The instructions of one line that say what it updates. They are found by the stack, not by their columns."""
    is_augmented = any(a.opname == "SWAP" and b.opname in _OPERANDS_OF_A_TARGET for a, b in pairwise(line))
    for at, instruction in enumerate(line):
        operands = 0
        if instruction.opname.startswith("STORE"):
            yield instruction
            operands = 0 if is_augmented else _OPERANDS_OF_A_TARGET.get(instruction.opname, 0)
        elif instruction.opname in ("LOAD_METHOD", "LOAD_ATTR") and instruction.argval in _UPDATING_METHODS:
            operands = 1
        elif is_augmented and instruction.opname == "COPY" and line[at - 1].opname != "COPY":
            # An augmented assignment loads its target first, and copies it.
            operands = instruction.argval
        for earlier in reversed(line[:at]):
            if operands <= 0:
                break
            yield earlier
            operands -= dis.stack_effect(earlier.opcode, earlier.arg)


def _code_and_owner(function: object) -> tuple[object, object]:
    if isinstance(function, functools.partial):
        return _code_and_owner(function.func)
    if isinstance(function, MethodType):
        return function.__func__, function.__self__
    return (function, None) if isinstance(function, FunctionType) else (type(function).__call__, function)


def _variables(function: FunctionType) -> dict[str, object]:
    code = function.__code__
    found = {name: function.__globals__[name] for name in _reads(code) if name in function.__globals__}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not yet assigned
            found[name] = cell.cell_contents
    defaults = zip(reversed(code.co_varnames[: code.co_argcount]), reversed(function.__defaults__ or ()), strict=False)
    return found | dict(defaults) | (function.__kwdefaults__ or {})


def _members(holder: object, names: dict[str, bool]) -> dict[str, object]:
    if isinstance(holder, dict | ModuleType):
        return {name: holder[name] for name in names if isinstance(holder, dict) and name in holder}
    inherited = {name: value for kind in reversed(type(holder).__mro__) for name, value in vars(kind).items()}
    found = {name: inherited[name] for name in names if name in inherited}
    found = {
        name: MethodType(value, holder) if isinstance(value, FunctionType) else value for name, value in found.items()
    }
    return found | {name: value for name, value in getattr(holder, "__dict__", {}).items() if name in names}


def _scopes(function: object, depth: int = _DEPTH) -> Iterator[tuple[dict[str, object], dict[str, bool]]]:
    """The outside values that the function names, by dotted name, with its reads; then the same for its helpers."""
    plain, owner = _code_and_owner(function)
    if not isinstance(plain, FunctionType):
        return
    reads, named = _reads(plain.__code__), _variables(plain) | getattr(function, "keywords", {})
    for prefix, holder in [("self", owner), *named.items()]:
        named |= {f"{prefix}.{name}": value for name, value in _members(holder, reads).items()}
    yield named, reads
    for value in named.values():
        if depth and getattr(_code_and_owner(value)[0], "__globals__", None) is plain.__globals__:
            yield from _scopes(value, depth - 1)


def names_read(function: object) -> set[str]:
    return {name for _, reads in _scopes(function) for name in reads}


def _generator_state(value: object) -> object:
    random, numpy_random = sys.modules.get("random"), sys.modules.get("numpy.random")
    if random and isinstance(value, random.Random) and not isinstance(value, random.SystemRandom):
        return hash(value.getstate()[1])
    if numpy_random and isinstance(value, numpy_random.Generator):
        return repr(value.bit_generator.state)
    if numpy_random and isinstance(value, numpy_random.RandomState):
        _, keys, *position = value.get_state()
        return keys.tobytes(), position
    return None


def _shared_generators(names: set[str]) -> Iterator[tuple[str, object]]:
    """Only if the code names them, since another thread may be drawing."""
    if "random" in names and "random" in sys.modules:
        yield "the random module", sys.modules["random"]._inst
    if names & {"random", "rvs"} and "numpy.random" in sys.modules:
        yield "np.random", np.random.mtrand._rand


def _plain_parts(name: str, value: object, reads: dict[str, bool]) -> Iterator[tuple[str, object]]:
    """Numbers and flags, but not what a cache or a scratch array of symbols holds."""
    if isinstance(value, int | float | str | np.number | np.bool_):
        yield name, repr(value)
    elif isinstance(value, np.ndarray) and value.dtype != object:
        yield name, value.flat[:_SAMPLE].tobytes()
    elif isinstance(value, list | dict):
        if isinstance(value, list):
            yield f"len({name})", len(value)
        for key, entry in islice(value.items() if isinstance(value, dict) else enumerate(value), _SAMPLE):
            if isinstance(entry, int | float | str) and reads.get(str(key), True):
                yield f"{name}[{key!r}]", repr(entry)


def snapshot(function: object) -> dict[str, object]:
    """What must stay the same from call to call, under a description of its changing."""
    scopes, state = list(_scopes(function)), dict[str, object]()
    generators = list(_shared_generators({name for _, reads in scopes for name in reads}))
    for named, reads in scopes:
        for name, value in named.items():
            generators.append((name, getattr(value, "__self__", value)))
            if isinstance(value, ModuleType) and value.__name__ in ("random", "numpy.random"):
                generators += _shared_generators({"random"})
            if reads.get(name.rpartition(".")[2]):
                state |= {f"keeps state in `{part}`": now for part, now in _plain_parts(name, value, reads)}
    found = {name: now for name, value in generators if (now := _generator_state(value)) is not None}
    return state | {f"draws random numbers from `{name}`": now for name, now in found.items()}


def impurity(before: dict[str, object], after: dict[str, object]) -> str | None:
    """What was missing before is a cache being filled."""
    return next((what for what, state in before.items() if after.get(what, state) != state), None)
