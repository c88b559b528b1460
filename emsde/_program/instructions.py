"""Programs: typed lists of instructions, in which every choice that affects rounding has been made.

A back end that carries out each instruction as defined here gets the same bits as any other. The operations are those
of `_graph/operations.py`, and the following ones, for operands a, b, c and d:

    copy                    a
    subtract_from           b - a
    divide_into             b / a
    greater, greater_equal  a > b, a >= b
    add_product             a + b c, rounded once
    subtract_product        a - b c, rounded once
    multiply_add            a b + c, rounded once
    add_rounded_product     a + b c, rounded twice
    add_<comparison>        a + the comparison of b with c
    select_<comparison>     c where the comparison of a with b holds, else d

On an instruction set with no fused multiply-add, the products are all rounded twice.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple, Protocol

from emsde._program.procedure import Stream
from emsde._types import Array

# A value's type is its rate: whether it varies in time, between lanes, in neither way or in both. These are plain
# integers that combine with |, because arithmetic on an enum would take most of the compiler's time.
FIXED, IN_TIME, IN_LANES, FREE = 0, 1, 2, 3

# The second operand of these is a table.
LOOK_UPS = ("search", "take")


class Value(NamedTuple):
    """A lasting value has a place among the rows or the scalars. A temporary has a number, and lasts for one block."""

    rate: int
    place: int
    is_temporary: bool = False
    length: int = 1  # Only a table is longer than 1.

    @property
    def is_scalar(self) -> bool:
        """Whether all lanes share one number. Any other value is a row, with a number for each lane."""
        return self.rate < IN_LANES


class Instruction(NamedTuple):
    """Only a copy writes to a lasting value. Every other result is a new temporary."""

    op: str
    result: Value
    operands: tuple[Value, ...]


class Block(NamedTuple):
    """Instructions to carry out in order. All their results have the block's rate."""

    rate: int
    instructions: tuple[Instruction, ...]


class Skip(NamedTuple):
    """The body may be skipped if the condition is zero in every lane."""

    condition: Value
    body: tuple["Statement", ...]


class Pack(NamedTuple):
    """The body is needed only in the few lanes where the condition holds. It uses `rows` from outside."""

    condition: Value
    rows: tuple[Value, ...]
    body: tuple["Statement", ...]


class Loop(NamedTuple):
    """The body repeats while `running` holds in any lane, at most `limit` times."""

    running: Value
    limit: int
    body: tuple["Statement", ...]


class Call(NamedTuple):
    """A callback reads `input_count` rows from `inputs` on, and writes consecutive rows from `outputs` on."""

    callback: int
    inputs: Value
    input_count: int
    outputs: Value


class Draw(NamedTuple):
    """`result` takes the stream's numbers where the mask holds. A bridge first reads its time from `result`."""

    result: Value
    stream: Stream
    mask: Value


Statement = Block | Skip | Pack | Loop | Call | Draw


def length_of(statements: Iterable[Statement]) -> int:
    """The number of instructions, each counted once."""
    length = 0
    for statement in statements:
        if isinstance(statement, Block):
            length += len(statement.instructions)
        else:
            length += 1 if isinstance(statement, Call | Draw) else length_of(statement.body)
    return length


class Callback(Protocol):
    """Foreign code that the core calls. `_tracing` makes these."""

    style: str
    inputs: int
    outputs: int


class Program(NamedTuple):
    """Named sections of code, with the number of lasting rows and the first values of the lasting scalars.

    The section "setup" computes the values of rate FIXED, and "load" those of rate IN_LANES. The core itself
    reads only the first `public_rows` rows.
    """

    sections: Mapping[str, tuple[Statement, ...]]
    rows: int
    public_rows: int
    scalars: Array
    callbacks: tuple[Callback, ...]
