"""What to call in place of a library's function when some of its arguments are symbols."""

import math
import operator
import sys
from collections.abc import Callable
from functools import partial, reduce
from types import MethodType
from typing import Any, cast

import numpy as np
from numpy.typing import DTypeLike

from emsde._graph.functions import dot, maximum, select, sqrt
from emsde._graph.nodes import ONE, ZERO, Node, Nodes, apply
from emsde._tracing.array_functions import each, is_within
from emsde._tracing.branches import refuse
from emsde._tracing.libraries.interpolators import interpolator_rule, splev
from emsde._tracing.linear_algebra import cholesky, determinant, inverse, solve
from emsde._tracing.literals import as_plain
from emsde._tracing.symbols import Scalar, Tensor, to_nodes, to_symbols
from emsde._tracing.ufuncs import UFUNCS

StandIn = Callable[..., object]

_NUMPY_NAMES = {
    **{name: name for name in dir(math) if name in UFUNCS and name != "remainder"},
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    "pow": "power",
    "lgamma": "gammaln",
}


def _on_numbers(rule: Callable[..., Node]) -> StandIn:
    """A stand-in for a function of `math`, which gives a number even for an array of one."""
    return lambda *values: Scalar(rule(*[to_nodes(value).item() for value in values]))


def _on_nodes(rule: Callable[..., Nodes]) -> StandIn:
    return lambda *values, **named: to_symbols(
        rule(*map(to_nodes, values), **{k: to_nodes(v) for k, v in named.items()})
    )


def _logarithm(x: Node, base: Node | None = None) -> Node:
    return apply("log", x) if base is None else apply("log", x) / apply("log", base)


def _is_close(a: object, b: object, *, rel_tol: float = 1e-9, abs_tol: float = 0.0) -> object:
    def rule(u: Node, v: Node, relative: Node, absolute: Node) -> Node:
        return is_within(u, v, maximum(relative * maximum(abs(u), abs(v)), absolute))

    return _on_numbers(rule)(a, b, rel_tol, abs_tol)


def _solve(
    a: object, b: object, lower: bool = False, *, assume_a: str | None = None, transposed: bool = False
) -> object:
    matrix = to_nodes(a)
    if assume_a in ("sym", "symmetric", "her", "hermitian", "pos", "positive definite"):
        half = matrix if lower else matrix.T
        matrix = np.where(np.tri(len(matrix), dtype=bool), half, half.T)
    elif assume_a not in (None, "gen", "general"):
        refuse(f"solves with assume_a={assume_a!r}", "a general or a symmetric matrix")
    return to_symbols(solve(matrix.T if transposed else matrix, to_nodes(b)))


def _with_hints(stand_in: StandIn) -> StandIn:
    """Drops the options that only save time. Any other that the stand-in lacks makes it fail, and not guess."""
    hints = "check_finite", "overwrite_a", "overwrite_b"
    return lambda *values, **named: stand_in(*values, **{k: v for k, v in named.items() if k not in hints})


def _softmax(x: Tensor, axis: int | None = None) -> object:
    weights = np.exp(x - np.max(x, axis, keepdims=True))
    return weights / np.sum(weights, axis, keepdims=True)


def _log_sum_exp(a: Tensor, axis: int | None = None) -> object:
    top = np.nan_to_num(np.max(a, axis, keepdims=True))
    return np.log(np.sum(np.exp(a - top), axis)) + np.sum(top, axis)


def _array(
    object: object, dtype: DTypeLike | None = None, *, copy: bool = True, order: str = "K", ndmin: int = 0
) -> object:
    return to_symbols(np.array(to_nodes(object), ndmin=ndmin)).astype(dtype or float)


def _full(shape: tuple[int, ...], fill_value: object, dtype: DTypeLike | None = None) -> object:
    return _array(to_symbols(np.broadcast_to(to_nodes(fill_value), shape)), dtype)


def _extreme(builtin: StandIn, is_better: Callable[[Node, Node], Node]) -> StandIn:
    """Python's min or max as a chain of selections. Branching would double the runs with each comparison."""

    def stand_in(*values: Any, **options: object) -> object:
        if options:
            return builtin(*values, **options)
        nodes = [to_nodes(value).item() for value in (values[0] if len(values) == 1 else values)]
        return Scalar(reduce(lambda best, node: select(is_better(node, best), node, best), nodes))

    return stand_in


def _interpn(points: object, values: object, xi: object, *options: object, **named: object) -> object:
    given = dict(zip(("method", "bounds_error", "fill_value"), options, strict=False)) | named
    grid = sys.modules["scipy.interpolate"].RegularGridInterpolator(as_plain(points), as_plain(values), **given)
    return np.atleast_1d(cast(StandIn, stand_in_for(grid))(xi))  # type: ignore[call-overload]


_FUNCTIONS: dict[str, StandIn] = {
    **{f"math.{name}": _on_numbers(UFUNCS[ufunc]) for name, ufunc in _NUMPY_NAMES.items()},
    "math.log": _on_numbers(_logarithm),
    "math.hypot": _on_numbers(lambda *sides: sqrt(dot(sides, sides))),
    "math.dist": lambda p, q: np.linalg.norm(to_symbols(to_nodes(p)) - to_symbols(to_nodes(q))),
    "math.fsum": sum,
    "math.isclose": _is_close,
    "builtins.min": _extreme(min, operator.lt),
    "builtins.max": _extreme(max, operator.gt),
    "numpy.array": _array,
    "numpy.asarray": lambda a, dtype=None, **_: a if dtype is None or np.dtype(dtype).kind == "f" else a.astype(dtype),
    "numpy.full": _full,
    "scipy.linalg.solve": _with_hints(_solve),
    "scipy.linalg.inv": _with_hints(_on_nodes(inverse)),
    "scipy.linalg.det": _with_hints(_on_nodes(determinant)),
    "scipy.linalg.norm": _with_hints(np.linalg.norm),
    "scipy.linalg.cholesky": _with_hints(lambda a, lower=False: to_symbols(cholesky(to_nodes(a), upper=not lower))),
    "scipy.special.softmax": _softmax,
    "scipy.special.logsumexp": _log_sum_exp,
    "scipy.interpolate.interpn": _interpn,
    "scipy.interpolate.splev": lambda *values, **named: to_symbols(splev(*values, **named)),
}
_MODULES = {path.rpartition(".")[0] for path in _FUNCTIONS}


def _normal(method: str, x: Node, loc: Node = ZERO, scale: Node = ONE) -> Node:
    # SciPy gives NaN for a negative scale. A comparison would do that too, but would pass for a jump.
    scale = sqrt(scale) * sqrt(scale) if not scale.is_constant or scale.value < 0 else scale
    if method in ("ppf", "isf"):
        return loc + scale * (1 if method == "ppf" else -1) * UFUNCS["ndtri"](x)
    z = (x - loc) / scale
    if method in ("pdf", "logpdf"):
        log_density = -0.5 * z * z - apply("log", scale * math.sqrt(2 * math.pi))
        return log_density if method == "logpdf" else apply("exp", log_density)
    return UFUNCS["log_ndtr" if method.startswith("log") else "ndtr"](z if method.endswith("cdf") else -z)


def _method_of_normal(function: MethodType) -> StandIn | None:
    owner: Any = function.__self__
    is_normal = type(getattr(owner, "dist", owner)).__name__ == "norm_gen"
    if not is_normal or function.__name__ not in ("pdf", "logpdf", "cdf", "logcdf", "sf", "logsf", "ppf", "isf"):
        return None

    def stand_in(x: object, loc: object = 0, scale: object = 1) -> object:
        return _on_nodes(partial(each, partial(_normal, function.__name__)))(x, loc, scale)

    is_frozen = hasattr(owner, "dist")
    return (lambda x: stand_in(x, *owner.args, **owner.kwds)) if is_frozen else stand_in


def stand_in_for(function: object) -> StandIn | None:
    if rule := interpolator_rule(function):
        return lambda *values, **named: to_symbols(rule(*values, **named))
    if isinstance(function, MethodType) and type(function.__self__).__module__.startswith("scipy."):
        if function.__name__ == "ev" and (bivariate := stand_in_for(function.__self__)):
            return lambda xi, yi, dx=0, dy=0: bivariate(xi, yi, dx, dy, grid=False)
        return _method_of_normal(function)
    name = str(getattr(function, "__name__", ""))
    for module in _MODULES:
        if f"{module}.{name}" in _FUNCTIONS and getattr(sys.modules.get(module), name, None) is function:
            return _FUNCTIONS[f"{module}.{name}"]
    return None
