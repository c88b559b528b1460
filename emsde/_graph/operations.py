"""Each operation's value, derivative and inverse. Its vector code is in `_native/vector`, under the same name.

In the formulas, y is the operation's result, and f(name, ...) applies another operation.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from emsde._types import Floats

if TYPE_CHECKING:
    from emsde._graph.nodes import Node, Term


class Operation(NamedTuple):
    # This works on numbers and on arrays.
    evaluate: Callable[..., Floats]
    # This gives the partial derivatives from (f, y, x, ...). It is None if they are 0, or if calculus.py has a rule.
    slopes: Callable[..., tuple[Term, ...]] | None = None
    # This gives x from (f, y). Only increasing functions have it, so that inequalities can be solved with it too.
    inverse: Callable[..., Node] | None = None


_ERF_SLOPE = 2 / math.sqrt(math.pi)

OPERATIONS = {
    "add": Operation(np.add, lambda f, y, a, b: (1, 1)),
    "subtract": Operation(np.subtract, lambda f, y, a, b: (1, -1)),
    "multiply": Operation(np.multiply, lambda f, y, a, b: (b, a)),
    "divide": Operation(np.divide, lambda f, y, a, b: (1 / b, -y * (1 / b))),
    "negative": Operation(np.negative, lambda f, y, x: (-1,)),
    "square": Operation(np.square, lambda f, y, x: (2 * x,)),
    "sqrt": Operation(np.sqrt, lambda f, y, x: (0.5 / y,), lambda f, y: y * abs(y)),
    "cbrt": Operation(np.cbrt, lambda f, y, x: (1 / (3 * y * y),), lambda f, y: y**3),
    "power": Operation(np.power, lambda f, y, a, b: (b * a ** (b - 1), y * f("log", a))),
    "exp": Operation(np.exp, lambda f, y, x: (y,), lambda f, y: f("log", y)),
    "expm1": Operation(np.expm1, lambda f, y, x: (y + 1,), lambda f, y: f("log1p", y)),
    "log": Operation(np.log, lambda f, y, x: (1 / x,), lambda f, y: f("exp", y)),
    "log1p": Operation(np.log1p, lambda f, y, x: (1 / (1 + x),), lambda f, y: f("expm1", y)),
    "log2": Operation(np.log2, lambda f, y, x: (1 / (math.log(2) * x),), lambda f, y: f("power", 2, y)),
    "log10": Operation(np.log10, lambda f, y, x: (1 / (math.log(10) * x),), lambda f, y: f("power", 10, y)),
    "sin": Operation(np.sin, lambda f, y, x: (f("cos", x),)),
    "cos": Operation(np.cos, lambda f, y, x: (-f("sin", x),)),
    "tan": Operation(np.tan, lambda f, y, x: (1 + y * y,)),
    "arcsin": Operation(np.arcsin, lambda f, y, x: (1 / f("sqrt", 1 - x * x),)),
    "arccos": Operation(np.arccos, lambda f, y, x: (-1 / f("sqrt", 1 - x * x),)),
    "arctan": Operation(np.arctan, lambda f, y, x: (1 / (1 + x * x),), lambda f, y: f("tan", y)),
    "arctan2": Operation(np.arctan2, lambda f, y, a, b: (b / (a * a + b * b), -a / (a * a + b * b))),
    "sinh": Operation(np.sinh, lambda f, y, x: (f("cosh", x),), lambda f, y: f("arcsinh", y)),
    "cosh": Operation(np.cosh, lambda f, y, x: (f("sinh", x),)),
    "tanh": Operation(np.tanh, lambda f, y, x: (1 - y * y,), lambda f, y: 0.5 * f("log", (1 + y) / (1 - y))),
    "arcsinh": Operation(np.arcsinh, lambda f, y, x: (1 / f("sqrt", 1 + x * x),), lambda f, y: f("sinh", y)),
    "erf": Operation(np.vectorize(math.erf, otypes=[float]), lambda f, y, x: (_ERF_SLOPE * f("exp", -x * x),)),
    "erfc": Operation(np.vectorize(math.erfc, otypes=[float]), lambda f, y, x: (-_ERF_SLOPE * f("exp", -x * x),)),
    "absolute": Operation(np.absolute, lambda f, y, x: (f("select", x < 0, -1, 1),)),
    "fmod": Operation(np.fmod, lambda f, y, a, b: (1, -f("floor", (a - y) / b + 0.5))),
    "floor": Operation(np.floor),
    "hold": Operation(lambda x: x),
    "approximately": Operation(lambda x: x, lambda f, y, x: (1,)),
    "search": Operation(lambda x, table: np.where(np.isnan(x), 0, np.maximum(table.searchsorted(x, "right") - 1, 0))),
    "take": Operation(lambda place, table: table[np.where((place >= 0) & (place < len(table)), place, 0).astype(int)]),
    "minimum": Operation(np.minimum),
    "maximum": Operation(np.maximum),
    "select": Operation(np.where),
    "less": Operation(np.less),
    "less_equal": Operation(np.less_equal),
    "equal": Operation(np.equal),
    "logical_and": Operation(np.logical_and),
    "logical_or": Operation(np.logical_or),
    "logical_not": Operation(np.logical_not),
}

COMPARISONS = frozenset({"less", "less_equal", "equal"})
LOGICAL = COMPARISONS | {"logical_and", "logical_or", "logical_not"}
COMMUTATIVE = frozenset({"add", "multiply", "equal", "logical_and", "logical_or"})
