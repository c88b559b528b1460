"""Rewrites a block for the tape's machine, which keeps one value in an accumulator and takes the others from memory."""

from collections.abc import Callable

from emsde import _core
from emsde._program.instructions import IN_LANES, LOOK_UPS, Block, Instruction, Value

# An opcode and its operands in memory.
Operation = tuple[str, tuple[Value, ...]]


def accumulator_code(block: Block, lasting_row_for: Callable[[Value], Value | None]) -> list[Operation]:
    """The block as opcodes. `lasting_row_for` gives a lasting row with a scalar in every lane, or None."""
    on_rows = block.rate >= IN_LANES
    instructions = _with_row_operands(block, lasting_row_for) if on_rows else list(block.instructions)
    code: list[Operation] = []
    held = None
    for op, result, operands in instructions:
        first = operands[0]
        if first != held:
            code.append(("load_scalar" if on_rows and first.is_scalar else "load", (first,)))
        if op != "copy":
            code.append((op, operands[1:]))
        code.append(("store", (result,)))
        held = first if op == "copy" else result
    # A temporary needs no store if it is only ever taken from the accumulator.
    read = {value for op, values in code if op != "store" for value in values}
    return [(op, values) for op, values in code if op != "store" or not values[0].is_temporary or values[0] in read]


def _with_row_operands(block: Block, lasting_row_for: Callable[[Value], Value | None]) -> list[Instruction]:
    """Only a few opcodes can read a scalar from memory. The others get a row that holds it in every lane."""
    done: list[Instruction] = []
    chain: list[Instruction] = []
    rows: dict[Value, Value] = {}

    def as_row(value: Value) -> Value:
        if not value.is_scalar:
            return value
        if value not in rows:
            # Negative numbers cannot clash with those of the block's own temporaries.
            rows[value] = lasting_row_for(value) or Value(block.rate, -1 - len(rows), True)
            if rows[value].is_temporary:
                # The copy goes before the present chain of instructions, so that it does not break the chain.
                done.append(Instruction("copy", rows[value], (value,)))
        return rows[value]

    for op, result, (first, *others) in block.instructions:
        if chain and first != chain[-1].result:
            done += chain
            chain = []
        if op in LOOK_UPS or not others:
            chain.append(Instruction(op, result, (first, *others)))
        elif others[0].is_scalar and f"{op}_scalar" in _core.OPCODES:
            chain.append(Instruction(f"{op}_scalar", result, (first, others[0], *map(as_row, others[1:]))))
        else:
            chain.append(Instruction(op, result, (first, *map(as_row, others))))
    return done + chain
