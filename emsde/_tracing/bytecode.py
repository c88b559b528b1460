"""Reads from a function's bytecode which names it uses, and which it only updates."""

import dis
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise
from types import CodeType

_UPDATING_METHODS = ("append", "extend", "add", "update")
_OPERANDS_OF_A_TARGET = {"STORE_ATTR": 1, "STORE_SUBSCR": 2}


@lru_cache(maxsize=256)
def code_reads(code: CodeType) -> dict[str, bool]:
    """Maps each name or string that the code loads to whether it is used. Updating, as in `n += 1`, is no use."""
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
            reads |= {name: matters or reads.get(name, False) for name, matters in code_reads(inner).items()}
    return reads


def _names_in(instruction: dis.Instruction) -> list[str]:
    values = instruction.argval if isinstance(instruction.argval, tuple) else [instruction.argval]
    return [value for value in values if isinstance(value, str)]


def _targets(line: list[dis.Instruction]) -> Iterator[dis.Instruction]:
    """The instructions that name what one line updates. They are found by counting the operands on the stack."""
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
