"""The nodes of expression graphs.

Equal expressions are one object, so a shared term is computed once and graphs compare by identity. Constants fold,
and the rules in `simplification.py` apply, as each node is made.
"""

from __future__ import annotations

import math
import operator
import os
import threading
import weakref
import zlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from emsde._graph.operations import COMMUTATIVE, LOGICAL, OPERATIONS
from emsde._graph.simplification import RULES

MAX_NODES = 500_000
# These fold to the same numbers as in NumPy, and far sooner.
_EXACT_IN_PYTHON: dict[str, Callable[..., float]] = {
    "add": operator.add, "subtract": operator.sub, "multiply": operator.mul, "negative": operator.neg,
}  # fmt: skip


class GraphTooLarge(ValueError):
    pass


class Node:
    """An operation on other nodes, or a leaf: a "constant", a "table" of doubles, or a "variable" named by `value`.

    Truth values are the numbers 0 and 1. `<` and its kin build nodes, but `==` tests for identity.
    """

    __slots__ = ("__weakref__", "args", "digest", "height", "is_boolean", "is_constant", "is_zero", "op", "value")
    __array_ufunc__ = None

    def __init__(self, op: str, args: tuple[Node, ...], value: Any) -> None:
        self.op, self.args, self.value = op, args, value
        self.is_constant = op == "constant"
        self.is_zero: bool = self.is_constant and value == 0
        self.height: int = 1 + max([arg.height for arg in args]) if args else 1
        # The digest orders the operands of sums, which decides how they round. It is the same in every process.
        label = op if op in ("call", "table") else f"{op}{value!r}"
        self.digest: int = hash((zlib.crc32(label.encode()), *[arg.digest for arg in args]))
        self.is_boolean: bool = (
            op in LOGICAL
            or (op == "constant" and value in (0, 1))
            or (op == "select" and args[1].is_boolean and args[2].is_boolean)
        )

    def __bool__(self) -> bool:
        raise TypeError("a graph node has no truth value")

    def __repr__(self) -> str:
        return f"<{self.op} {len(self.args) or self.value}>"

    def __add__(self, other: Term) -> Node:
        return apply("add", self, other)

    def __sub__(self, other: Term) -> Node:
        return apply("subtract", self, other)

    def __rsub__(self, other: Term) -> Node:
        return apply("subtract", other, self)

    def __mul__(self, other: Term) -> Node:
        return apply("multiply", self, other)

    def __truediv__(self, other: Term) -> Node:
        return apply("divide", self, other)

    def __rtruediv__(self, other: Term) -> Node:
        return apply("divide", other, self)

    def __pow__(self, other: Term) -> Node:
        return apply("power", self, other)

    def __neg__(self) -> Node:
        return apply("negative", self)

    def __abs__(self) -> Node:
        return apply("absolute", self)

    def __lt__(self, other: Term) -> Node:
        return apply("less", self, other)

    def __le__(self, other: Term) -> Node:
        return apply("less_equal", self, other)

    def __gt__(self, other: Term) -> Node:
        return apply("less", other, self)

    def __ge__(self, other: Term) -> Node:
        return apply("less_equal", other, self)

    def __and__(self, other: Term) -> Node:
        return apply("logical_and", self, other)

    def __or__(self, other: Term) -> Node:
        return apply("logical_or", self, other)

    def __invert__(self) -> Node:
        return apply("logical_not", self)

    __radd__, __rmul__ = __add__, __mul__


Term = Node | float
Vector = Sequence[Node]
# An array of nodes. NumPy has no type for the entries of an array of objects.
Nodes = NDArray[Any]

_nodes: weakref.WeakValueDictionary[Hashable, Node] = weakref.WeakValueDictionary()
_making = threading.RLock()
if hasattr(os, "register_at_fork"):
    # A forked child must not inherit the lock from a thread that it does not have.
    os.register_at_fork(before=_making.acquire, after_in_parent=_making.release, after_in_child=_making.release)
_ceiling: ContextVar[float] = ContextVar("ceiling", default=math.inf)


def most_nodes(dim: int) -> int:
    """The limit for the graphs of a model. A large one needs some nodes for each coordinate, whatever it computes."""
    return MAX_NODES + 16 * dim


@contextmanager
def bounded_growth(most: int = MAX_NODES) -> Iterator[None]:
    """Inside this, making more than that many new nodes raises GraphTooLarge."""
    token = _ceiling.set(min(_ceiling.get(), len(_nodes) + most))
    try:
        yield
    finally:
        _ceiling.reset(token)


def make(op: str, args: tuple[Node, ...] = (), value: Any = None) -> Node:
    """The node exactly as given, not simplified."""
    key = (op, args, value.hex() if op == "constant" else value)
    if (node := _nodes.get(key)) is not None:
        return node
    with _making:
        node = _nodes.get(key)
        if node is None:
            if len(_nodes) >= _ceiling.get():
                raise GraphTooLarge(
                    f"this needs a graph of over {MAX_NODES:,} operations, which is the limit; "
                    "simplify the model, or pass its function as emsde.BlackBox(function) with Euler()"
                )
            node = _nodes[key] = Node(op, args, value)
        return node


def apply(op: str, *terms: Term) -> Node:
    """The simplest node for an operation on the terms."""
    args = tuple([term if isinstance(term, Node) else constant(term) for term in terms])
    if args[0].is_constant and all(arg.op in ("constant", "table") for arg in args):
        if op in _EXACT_IN_PYTHON:
            return constant(_EXACT_IN_PYTHON[op](*[arg.value for arg in args]))
        values = [arg.value if arg.is_constant else np.frombuffer(arg.value) for arg in args]
        with np.errstate(all="ignore"):
            return constant(OPERATIONS[op].evaluate(*values))
    if op in COMMUTATIVE and _operand_order(args[0]) > _operand_order(args[1]):
        args = args[::-1]
    simpler = RULES[op](apply, *args) if op in RULES else None
    return make(op, args) if simpler is None else constant(simpler)


def _operand_order(node: Node) -> tuple[bool, int]:
    """A constant comes first. Other operands follow their digests, so that a + b and b + a are one node."""
    return not node.is_constant, node.digest


def constant(value: Term) -> Node:
    return value if isinstance(value, Node) else make("constant", (), float(value))


def table(values: ArrayLike) -> Node:
    return make("table", (), np.asarray(values, float).tobytes())


def table_of(entries: Vector) -> Node:
    """A table of graphs of the parameters. It is filled at run time, unless they are all constants."""
    if all(entry.is_constant for entry in entries):
        return table([entry.value for entry in entries])
    return make("entries", tuple(entries))


def variable(*name: str | int) -> Node:
    return make("variable", (), name)


def variables(name: str, count: int) -> tuple[Node, ...]:
    return tuple(variable(name, index) for index in range(count))


def state(dim: int) -> tuple[Node, ...]:
    return variables("x", dim)


def parameter(name: str) -> Node:
    return variable("parameter", name)


def local(number: int) -> Node:
    """A variable that a procedure assigns to. Its graph does not show what it depends on."""
    return variable("local", number)


def is_parameter(node: Node) -> bool:
    return node.op == "variable" and node.value[0] == "parameter"


def is_local(node: Node) -> bool:
    return node.op == "variable" and node.value[0] == "local"


ZERO, ONE, NAN, INFINITY = constant(0), constant(1), constant(math.nan), constant(math.inf)
TIME = variable("t")
