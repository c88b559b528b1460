"""The identities, such as x + 0 = x, that are applied as each node is made.

A rule takes `f`, which applies an operation by name, and then the operands. It returns something simpler, or None.
If a commutative operation has a constant operand, that one comes first.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from emsde._graph.nodes import Node, Term

    Apply = Callable[..., Node]

_LARGEST_UNROLLED_POWER = 8


def _add(f: Apply, a: Node, b: Node) -> Term | None:
    if a.is_zero:
        return b
    if b.op == "negative":
        return a - b.args[0]
    if a.op == "negative":
        return b - a.args[0]
    return None


def _subtract(f: Apply, a: Node, b: Node) -> Term | None:
    if a is b:
        return 0
    if b.is_zero:
        return a
    if a.is_zero:
        return -b
    if b.op == "negative":
        return a + b.args[0]
    return None


def _multiply(f: Apply, a: Node, b: Node) -> Term | None:
    if a.is_zero:
        return 0
    if a.is_constant and a.value == 1:
        return b
    if a.is_constant and a.value == -1:
        return -b
    if b.op == "negative" and (a.is_constant or a.op == "negative"):
        return -a * b.args[0]
    if a is b:
        return f("square", a)
    return None


def _divide(f: Apply, a: Node, b: Node) -> Term | None:
    if a.is_zero:
        return 0
    # Only a power of two has an exact reciprocal.
    if b.is_constant and abs(math.frexp(b.value)[0]) == 0.5 and 1e-300 < abs(b.value) < 1e300:
        return a * (1 / b.value)
    return None


def _power(f: Apply, base: Node, exponent: Node) -> Term | None:
    if not exponent.is_constant:
        return None
    n = exponent.value
    if n == 0:
        return 1
    if n == 0.5:
        return f("sqrt", base)
    if not (abs(n) <= _LARGEST_UNROLLED_POWER and n.is_integer()):
        return None
    if n < 0:
        return 1 / base**-n
    if n % 2:
        return base * base ** (n - 1)
    return f("square", base ** (n / 2))


def _select(f: Apply, condition: Node, yes: Node, no: Node) -> Term | None:
    if condition.is_zero:
        return no
    if condition.is_constant or yes is no:
        return yes
    if condition.op == "logical_not":
        return f("select", condition.args[0], no, yes)
    if yes.op == "select" and yes.args[0] is condition:
        return f("select", condition, yes.args[1], no)
    if no.op == "select" and no.args[0] is condition:
        return f("select", condition, yes, no.args[2])
    if yes.is_boolean and no.is_boolean and yes.is_constant:
        return ~condition & no if yes.is_zero else condition | no
    if yes.is_boolean and no.is_boolean and no.is_constant:
        return condition & yes if no.is_zero else ~condition | yes
    return None


def _and(f: Apply, a: Node, b: Node) -> Term | None:
    if a.is_zero:
        return 0
    return b if a.is_constant or a is b else None


def _or(f: Apply, a: Node, b: Node) -> Term | None:
    if a.is_zero or a is b:
        return b
    return 1 if a.is_constant else None


RULES: dict[str, Callable[..., Term | None]] = {
    "add": _add,
    "subtract": _subtract,
    "multiply": _multiply,
    "divide": _divide,
    "power": _power,
    "select": _select,
    "logical_and": _and,
    "logical_or": _or,
    "logical_not": lambda f, a: a.args[0] if a.op == "logical_not" and a.args[0].is_boolean else None,
    "negative": lambda f, a: a.args[0] if a.op == "negative" else None,
    "square": lambda f, a: f("square", a.args[0]) if a.op in ("negative", "absolute") else None,
    "sqrt": lambda f, a: abs(a.args[0]) if a.op == "square" else None,
    "approximately": lambda f, a: a if a.op in ("variable", "item", "hold", "approximately") else None,
    "less": lambda f, a, b: 0 if a is b else None,
}
