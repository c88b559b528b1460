"""Graph nodes. Equal expressions are one object, and constants fold as nodes are made."""

from __future__ import annotations

import math
import os
import threading
import weakref
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import reduce
from typing import Any

import numpy as np

from emsde._graph.operations import COMMUTATIVE, LOGICAL, OPERATIONS

MAX_NODES = 500_000
_LARGEST_UNROLLED_POWER = 8


class GraphTooLarge(ValueError):
    pass


class Node:
    """An operation on other nodes, or a leaf: a "constant", a "table" of doubles, or a "variable" named by `value`.

    Truth values are 0 and 1. `<` and its kin build nodes, but `==` is identity.
    """

    __slots__ = ("__weakref__", "args", "digest", "height", "is_boolean", "op", "value")
    __array_ufunc__ = None

    def __init__(self, op: str, args: tuple[Node, ...], value: Any) -> None:
        self.op, self.args, self.value = op, args, value
        self.height: int = 1 + max([arg.height for arg in args], default=0)
        # The same in every process, so that operand order, and with it rounding, is too.
        label = op if op in ("call", "table") else f"{op}{value!r}"
        self.digest: int = hash((zlib.crc32(label.encode()), *[arg.digest for arg in args]))
        self.is_boolean: bool = (
            op in LOGICAL
            or (op == "constant" and value in (0, 1))
            or (op == "select" and args[1].is_boolean and args[2].is_boolean)
        )

    @property
    def is_constant(self) -> bool:
        return self.op == "constant"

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

_nodes: weakref.WeakValueDictionary[tuple[Any, ...], Node] = weakref.WeakValueDictionary()
_making = threading.RLock()
if hasattr(os, "register_at_fork"):
    # A child must not inherit the lock from a thread that it does not have.
    os.register_at_fork(before=_making.acquire, after_in_parent=_making.release, after_in_child=_making.release)
_ceiling: ContextVar[float] = ContextVar("ceiling", default=math.inf)


@contextmanager
def bounded_growth() -> Iterator[None]:
    """Refuses to make more than MAX_NODES new nodes."""
    token = _ceiling.set(min(_ceiling.get(), len(_nodes) + MAX_NODES))
    try:
        yield
    finally:
        _ceiling.reset(token)


def make(op: str, args: tuple[Node, ...] = (), value: Any = None) -> Node:
    """The node as given, not simplified."""
    key = (op, args, value.hex() if op == "constant" else value)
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


def constant(value: Term) -> Node:
    return value if isinstance(value, Node) else make("constant", (), float(value))


def table(values: Any) -> Node:
    return make("table", (), np.asarray(values, float).tobytes())


def variable(*name: str | int) -> Node:
    return make("variable", (), name)


def variables(name: str, count: int) -> tuple[Node, ...]:
    return tuple(variable(name, index) for index in range(count))


ZERO, ONE, NAN, INFINITY = constant(0), constant(1), constant(math.nan), constant(math.inf)
TIME = variable("t")


def state(dim: int) -> tuple[Node, ...]:
    return variables("x", dim)


def parameter(name: str) -> Node:
    return variable("parameter", name)


def is_zero(node: Node) -> bool:
    return node.is_constant and node.value == 0


def apply(op: str, *terms: Term) -> Node:
    args = tuple([constant(term) for term in terms])
    if all(arg.op in ("constant", "table") for arg in args):
        with np.errstate(all="ignore"):
            return constant(OPERATIONS[op].evaluate(*[arg.value for arg in args]))
    if op in COMMUTATIVE and (not args[0].is_constant, args[0].digest) > (not args[1].is_constant, args[1].digest):
        args = args[::-1]
    simpler = _SIMPLIFY[op](*args) if op in _SIMPLIFY else None
    return make(op, args) if simpler is None else simpler


def undone(op: str, result: Node) -> Node | None:
    """The argument at which an increasing operation gives `result`; None for any other operation."""
    inverse = OPERATIONS[op].inverse if op in OPERATIONS else None
    return inverse(apply, result) if inverse else None


def select(condition: Term, yes: Term, no: Term) -> Node:
    return apply("select", condition, yes, no)


def sqrt(x: Term) -> Node:
    return apply("sqrt", x)


def maximum(*terms: Term) -> Node:
    return constant(reduce(lambda a, b: apply("maximum", a, b), terms))


def minimum(*terms: Term) -> Node:
    return constant(reduce(lambda a, b: apply("minimum", a, b), terms))


def total(terms: Iterable[Term]) -> Node:
    return reduce(Node.__add__, terms, ZERO)


def dot(a: Iterable[Node], b: Iterable[Node]) -> Node:
    return total(u * v for u, v in zip(a, b, strict=True))


def any_of(conditions: Iterable[Node]) -> Node:
    return reduce(Node.__or__, conditions, ZERO)


def as_condition(node: Node) -> Node:
    return node if node.is_boolean else ~apply("equal", node, 0)


def _add(a: Node, b: Node) -> Node | None:
    if is_zero(a):
        return b
    if b.op == "negative":
        return a - b.args[0]
    return b - a.args[0] if a.op == "negative" else None


def _subtract(a: Node, b: Node) -> Node | None:
    if a is b or is_zero(b):
        return ZERO if a is b else a
    if is_zero(a):
        return -b
    return a + b.args[0] if b.op == "negative" else None


def _multiply(a: Node, b: Node) -> Node | None:
    if a.is_constant and a.value in (0, 1, -1):
        return ZERO if a.value == 0 else b if a.value == 1 else -b
    if b.op == "negative" and (a.is_constant or a.op == "negative"):
        return -a * b.args[0]
    return apply("square", a) if a is b else None


def _divide(a: Node, b: Node) -> Node | None:
    if is_zero(a):
        return ZERO
    inverts_exactly = b.is_constant and abs(math.frexp(b.value)[0]) == 0.5 and 1e-300 < abs(b.value) < 1e300
    return a * (1 / b.value) if inverts_exactly else None


def _power(base: Node, exponent: Node) -> Node | None:
    if not exponent.is_constant:
        return None
    n = exponent.value
    if n in (0, 0.5):
        return sqrt(base) if n else ONE
    if not (abs(n) <= _LARGEST_UNROLLED_POWER and n.is_integer()):
        return None
    if n < 0:
        return 1 / base**-n
    return base * base ** (n - 1) if n % 2 else apply("square", base ** (n / 2))


def _select(condition: Node, yes: Node, no: Node) -> Node | None:
    if condition.is_constant or yes is no:
        return no if is_zero(condition) else yes
    if condition.op == "logical_not":
        return select(condition.args[0], no, yes)
    if yes.op == "select" and yes.args[0] is condition:
        return select(condition, yes.args[1], no)
    if no.op == "select" and no.args[0] is condition:
        return select(condition, yes, no.args[2])
    if yes.is_boolean and no.is_boolean and yes.is_constant:
        return condition | no if yes is ONE else ~condition & no
    if yes.is_boolean and no.is_boolean and no.is_constant:
        return ~condition | yes if no is ONE else condition & yes
    return None


def _and(a: Node, b: Node) -> Node | None:
    return ZERO if is_zero(a) else b if a.is_constant or a is b else None


def _or(a: Node, b: Node) -> Node | None:
    return b if is_zero(a) or a is b else ONE if a.is_constant else None


# Each returns a simpler node, or None. A constant operand of a commutative operation comes first.
_SIMPLIFY: dict[str, Callable[..., Node | None]] = {
    "add": _add,
    "subtract": _subtract,
    "multiply": _multiply,
    "divide": _divide,
    "power": _power,
    "select": _select,
    "logical_and": _and,
    "logical_or": _or,
    "logical_not": lambda a: a.args[0] if a.op == "logical_not" and a.args[0].is_boolean else None,
    "negative": lambda a: a.args[0] if a.op == "negative" else None,
    "square": lambda a: apply("square", a.args[0]) if a.op in ("negative", "absolute") else None,
    "sqrt": lambda a: abs(a.args[0]) if a.op == "square" else None,
    "less": lambda a, b: ZERO if a is b else None,
}
