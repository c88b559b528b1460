"""What NumPy's and SciPy's ufuncs mean on single nodes, by name."""

import math
import sys
from collections.abc import Callable
from functools import partial

from emsde._graph.functions import as_condition, equal, floor, maximum, minimum, select, sqrt, total
from emsde._graph.nodes import INFINITY, ONE, ZERO, Node, apply
from emsde._graph.operations import OPERATIONS
from emsde._tracing.branches import note_sum_of_flags, refuse

LARGEST = sys.float_info.max


def _is_nan(x: Node) -> Node:
    return ~equal(x, x)


def _sign(x: Node) -> Node:
    return select(x > 0, 1, select(x < 0, -1, x))


def _ceil(x: Node) -> Node:
    return -floor(-x)


def _round_half_even(x: Node) -> Node:
    below = floor(x)
    is_odd = floor(below / 2) < below / 2
    return below + select(is_odd, x - below >= 0.5, x - below > 0.5)


def _remainder(a: Node, b: Node) -> Node:
    rest = apply("fmod", a, b)
    return select(rest * _sign(b) < 0, rest + b, rest)


def _add(a: Node, b: Node) -> Node:
    if a.is_boolean and b.is_boolean and not (a.is_constant or b.is_constant):
        note_sum_of_flags(a + b)
    return a + b


def _normal_quantile(p: Node) -> Node:
    """A rough formula from Abramowitz and Stegun (26.2.23), and two of Halley's steps, which give full precision."""
    tail = minimum(p, 1 - p)
    t = sqrt(-2 * apply("log", tail))
    z = (2.515517 + t * (0.802853 + t * 0.010328)) / (1 + t * (1.432788 + t * (0.189269 + t * 0.001308))) - t
    for _ in range(2):
        step = (UFUNCS["ndtr"](z) - tail) * math.sqrt(2 * math.pi) * apply("exp", z * z / 2)
        z = z - step / (1 + z * step / 2)
    z = select(equal(tail, 0), -INFINITY, z)
    return select(p < 0.5, z, -z)


def _log_normal_cdf(z: Node) -> Node:
    """Below -30 the chance nears underflow, and seven terms of Mills's series (A & S 26.2.12) give full precision."""
    series = ONE
    for k in range(13, 0, -2):
        series = 1 - k / (z * z) * series
    far = apply("log", series / (-z * math.sqrt(2 * math.pi))) - z * z / 2
    tail = UFUNCS["ndtr"](select(z < 0, z, -z))
    return select(z < -30, far, select(z < 0, apply("log", tail), apply("log1p", -tail)))


def _log_gamma(x: Node) -> Node:
    """Stirling's series (A & S 6.1.41) eight further on, good to 1e-13. Euler's reflection serves for x < 0."""
    y = select(x < 0, 1 - x, x)
    z, series = y + 8, ZERO
    for coefficient in (-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12):
        series = coefficient + series / (z * z)
    shift = total(apply("log", (y + k) * (y + k + 1)) for k in range(0, 8, 2))
    value = (z - 0.5) * apply("log", z) - z + math.log(2 * math.pi) / 2 + series / z - shift
    reflected = apply("log", math.pi / apply("sin", math.pi * (x - floor(x)))) - value
    return select(abs(x) < INFINITY, select(x < 0, reflected, value), x)


def _log_add_exp(a: Node, b: Node) -> Node:
    # The clip keeps the gap between two equal infinities from being NaN.
    return maximum(a, b) + apply("log1p", apply("exp", -abs(UFUNCS["clip"](a, -LARGEST, LARGEST) - b)))


def _bitwise(op: str, *operands: Node) -> Node:
    if not all(operand.is_boolean for operand in operands):
        refuse("applies &, | or ~ to a number", "brackets round each comparison, as in (x[0] > 0) & (x[1] < 1)")
    return UFUNCS[op](*operands)


UFUNCS: dict[str, Callable[..., Node]] = {
    **{name: partial(apply, name) for name in OPERATIONS if name not in ("select", "search", "take", "hold")},
    "add": _add,
    "ndtri": _normal_quantile,
    "log_ndtr": _log_normal_cdf,
    "gammaln": _log_gamma,
    "logit": lambda p: apply("log", p / (1 - p)),
    "xlogy": lambda x, y: select(equal(x, 0), 0, x * apply("log", y)),
    "radians": lambda x: x * (math.pi / 180),
    "degrees": lambda x: x * (180 / math.pi),
    "signbit": lambda x: (x < 0) | (1 / x < 0),
    "positive": lambda x: x,
    "conjugate": lambda x: x,
    "real": lambda x: x,
    "fabs": abs,
    "reciprocal": lambda x: 1 / x,
    "float_power": lambda a, b: a**b,
    "hypot": lambda a, b: sqrt(a * a + b * b),
    "exp2": lambda x: apply("power", 2, x),
    "logaddexp": _log_add_exp,
    "arctanh": lambda x: 0.5 * (apply("log1p", x) - apply("log1p", -x)),
    "arccosh": lambda x: apply("arcsinh", sqrt(x - 1) * sqrt(x + 1)),
    "deg2rad": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
    "expit": lambda x: 1 / (1 + apply("exp", -x)),
    "ndtr": lambda x: 0.5 * apply("erfc", -x * math.sqrt(0.5)),
    "greater": lambda a, b: a > b,
    "greater_equal": lambda a, b: a >= b,
    "not_equal": lambda a, b: ~equal(a, b),
    "isnan": _is_nan,
    "isinf": lambda x: equal(abs(x), INFINITY),
    "isfinite": lambda x: abs(x) < INFINITY,
    "logical_and": lambda a, b: as_condition(a) & as_condition(b),
    "logical_or": lambda a, b: as_condition(a) | as_condition(b),
    "logical_xor": lambda a, b: select(as_condition(a), ~as_condition(b), as_condition(b)),
    "logical_not": lambda x: ~as_condition(x),
    "bitwise_and": partial(_bitwise, "logical_and"),
    "bitwise_or": partial(_bitwise, "logical_or"),
    "bitwise_xor": partial(_bitwise, "logical_xor"),
    "invert": partial(_bitwise, "logical_not"),
    "sign": _sign,
    "copysign": lambda a, b: select(b < 0, -abs(a), abs(a)),
    "heaviside": lambda x, at_zero: select(x > 0, 1, select(x < 0, 0, at_zero + x)),
    "clip": lambda x, low, high: minimum(maximum(x, low), high),
    "fmax": lambda a, b: select((a < b) | _is_nan(a), b, a),
    "fmin": lambda a, b: select((b < a) | _is_nan(a), b, a),
    "ceil": _ceil,
    "trunc": lambda x: select(x < 0, _ceil(x), floor(x)),
    "rint": _round_half_even,
    "remainder": _remainder,
    "floor_divide": lambda a, b: floor((a - _remainder(a, b)) / b + 0.5),
}
