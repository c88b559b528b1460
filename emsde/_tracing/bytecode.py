"""Reads from a function's bytecode which names it uses, and which it only updates.

Opcodes change with each Python. So this asks only whether an instruction loads or stores, and where its source is.
"""

import dis
from collections import defaultdict
from collections.abc import Iterator
from functools import cache, lru_cache
from types import CodeType

_UPDATING_METHODS = ("append", "extend", "add", "update")
_SAMPLE = """
def sample(t, x, log, rate):
    calls[:] += 1
    notes.count += 1
    log.append(t)
    out[place] = y = 2; z = rate
    return y * z * scale.size
"""


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _instructions(inner)


@lru_cache(maxsize=256)
def globals_named(code: CodeType) -> list[str]:
    loads = [one for one in _instructions(code) if one.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
    return list(dict.fromkeys(one.argval for one in loads))


def numbers_in(code: CodeType) -> list[float]:
    return [one.argval for one in _instructions(code) if "LOAD" in one.opname and type(one.argval) in (int, float)]


@lru_cache(maxsize=256)
def code_reads(code: CodeType) -> dict[str, bool]:
    """Maps each name or string that the code loads to whether it is used. Updating, as in `n += 1`, is no use.

    On a Python whose bytecode is misread, nothing counts as used. Then no change is reported, rather than a false one.
    """
    return _reads(code) if _is_understood() else dict.fromkeys(_reads(code), False)


@cache
def _is_understood() -> bool:
    reads = _reads(compile(_SAMPLE, "<sample>", "exec"))
    return not any(map(reads.get, ("calls", "count", "log"))) and all(map(reads.get, ("scale", "size")))


def _reads(code: CodeType) -> dict[str, bool]:
    lines: dict[int | None, list[dis.Instruction]] = defaultdict(list)
    for instruction in _instructions(code):
        lines[instruction.positions and instruction.positions.lineno].append(instruction)
    targets = [list(_in_targets(line)) for line in lines.values()]
    changed = {name for parts in targets for name, is_changed in parts if is_changed}
    reads: dict[str, bool] = {}
    for line, parts in zip(lines.values(), targets, strict=True):
        updated = changed.intersection(name for name, _ in parts)
        for instruction in line:
            if "LOAD" in instruction.opname:
                for name in _names_in(instruction):
                    reads[name] = reads.get(name, False) or name not in updated
    return reads


def _names_in(instruction: dis.Instruction) -> list[str]:
    values = instruction.argval if isinstance(instruction.argval, tuple) else [instruction.argval]
    return [value for value in values if isinstance(value, str)]


def _in_targets(line: list[dis.Instruction]) -> Iterator[tuple[str, bool]]:
    """The names within what a line updates, and whether each is changed. In `out[k] = 1`, out is and k is not."""
    for update in line:
        is_call = "LOAD" in update.opname and "CONST" not in update.opname and update.argval in _UPDATING_METHODS
        if not (is_call or update.opname.startswith("STORE")):
            continue
        is_local = "FAST" in update.opname
        yield from ((name, True) for name in _names_in(update) if not is_local)
        start, end = _columns(update)
        for part in line:
            first, last = _columns(part)
            # Without columns, all that such a line names is taken to be updated.
            is_within = start <= first <= last <= end
            if is_local:
                is_within = 0 < end == last and start == first and "CLEAR" not in part.opname
            if "LOAD" in part.opname and part is not update and is_within:
                yield from ((name, first == start or "CONST" in part.opname) for name in _names_in(part))


def _columns(instruction: dis.Instruction) -> tuple[int, int]:
    """Where the instruction's source starts and ends, or zeros if Python keeps no columns."""
    place = instruction.positions
    return (place and place.col_offset) or 0, (place and place.end_col_offset) or 0
