"""Each stand-in against the library's own function, on generated arguments, with no verification to fall back on."""

import math
import operator
import random
import warnings

import numpy as np
import pytest
from scipy import interpolate, linalg, special, stats

from emsde._graph.evaluation import evaluate
from emsde._graph.nodes import parameter, state
from emsde._tracing.array_functions import ARRAY_FUNCTIONS
from emsde._tracing.libraries import interpolators, stand_ins
from emsde._tracing.symbols import to_nodes, to_symbols
from emsde._tracing.ufuncs import UFUNCS

pytestmark = pytest.mark.once
# Knots lie on the halves, so points often fall exactly on one.
HALVES = np.arange(-6, 7) / 2
EXTREMES = [-np.inf, np.inf, -45.0, 45.0, 1e-9]


class Draws(random.Random):
    def numbers(self, *shape, extremes=()):
        pools = [
            [self.uniform(-4, 4), self.uniform(-1, 1), *self.choices([*HALVES, *extremes * 2], k=2)]
            for _ in range(math.prod(shape))
        ]
        return np.reshape([self.choice(pool) for pool in pools], shape)

    def smooth(self, *shape):
        return np.reshape([self.uniform(-2, 2) for _ in range(math.prod(shape))], shape)

    def knots(self, count=7, repeats=False):
        return np.sort(self.choices(HALVES[3:-3], k=count) if repeats else self.sample(list(HALVES), count))

    def heights(self, *shape, gaps=()):
        values = self.smooth(*shape)
        values.flat[self.randrange(values.size)] = self.choice([1, 1, *gaps])
        return values

    def of(self, *options):
        return self.choice(options)

    def some(self, **options):
        """Each option is left out, or takes one of its values."""
        return {name: self.choice(values) for name, values in options.items() if self.random() < 0.6}

    def positive_definite(self):
        root = self.smooth(3, 3)
        return root @ root.T + np.eye(3) + self.smooth(3, 3) / 10


def case(point, function, *others, **named):
    return point, function, lambda f, x: f(x, *others, **named)


def spread(point, function, **named):
    return point, function, lambda f, x: f(*x, **named)


def interp1d(d):
    kind = d.of("linear", "linear", "linear", "nearest", "nearest-up", "previous", "next", "zero", "quadratic", "cubic")
    knots = d.knots(repeats=kind not in ("zero", "quadratic", "cubic") and d.of(False, True))
    heights = d.heights(*d.of((7,), (2, 7)), gaps=[np.nan])
    ends = d.of({}, {"fill_value": "extrapolate"}, {"bounds_error": False, **d.some(fill_value=[3, (1, 2)])})
    return case(d.numbers(2), interpolate.interp1d(knots, heights, kind, **ends))


def polynomial(d):
    kind, axis = (
        d.of(interpolate.CubicSpline, interpolate.PchipInterpolator, interpolate.Akima1DInterpolator),
        d.of(0, 1),
    )
    spline = kind(d.knots(), d.smooth(*[(7, 2), (2, 7)][axis]), axis=axis)
    return case(d.numbers(2), spline, **d.some(nu=[1, 2, 4], extrapolate=[True, False, "periodic"]))


def b_spline(d):
    spline = interpolate.make_interp_spline(d.knots(), d.smooth(*d.of((7,), (7, 2))), k=d.of(1, 2, 3))
    return case(d.numbers(2), spline, **d.some(nu=[1, 2], extrapolate=[True, False, "periodic"]))


def splev(d):
    tck = interpolate.splrep(d.knots(), d.smooth(7), k=d.of(3, 4))
    curve = interpolate.splprep(d.smooth(2, 7), u=d.knots(), s=0)[0]
    arguments = d.of((tck, d.of(0, 1, 2), d.of(0, 1, 2, 3)), (curve, d.of(0, 1)), (interpolate.BSpline(*tck), 1))
    return case(d.numbers(3), interpolate.splev, *arguments)


def univariate(d):
    spline = interpolate.UnivariateSpline(d.knots(), d.smooth(7), s=0, ext=d.of(0, 1, 2, 3))
    return case(d.numbers(2), spline, **d.some(nu=[1, 2], ext=[0, 1, "const", "zeros"]))


def bivariate(d):
    spline = interpolate.RectBivariateSpline(d.knots(), d.knots(6), d.smooth(7, 6))
    function, options = d.of((spline, d.some(grid=[True, False])), (spline.ev, {}))
    return spread(np.sort(d.numbers(2, 2)), function, **options, **d.some(dx=[1, 2], dy=[1]))


def grid_arguments(d):
    options = {"method": d.of("linear", "nearest", "cubic"), **d.some(bounds_error=[False], fill_value=[None, 2])}
    values = d.heights(5, 4, *d.of((), (2,)), gaps=[] if options["method"] == "cubic" else [np.nan])
    return (d.knots(5)[:: d.of(1, -1)], d.knots(4)), values, options


def on_a_grid(d):
    axes, values, options = grid_arguments(d)
    grid, form = interpolate.RegularGridInterpolator(axes, values, **options), d.of(tuple, list, operator.pos)
    named = d.some(nu=[(1, 0)]) if grid.method == "cubic" else d.some(method=["linear", "nearest"])
    return d.numbers(*d.of((2,), (2, 2))) / 2, grid, lambda f, x: f(form(x), **named)


def interpn(d):
    axes, values, options = grid_arguments(d)
    return d.numbers(2) / 2, interpolate.interpn, lambda f, x: f(axes, values, x, **options)


def normal(d):
    method = d.of("pdf", "logpdf", "cdf", "logcdf", "sf", "logsf", "ppf", "isf")
    frozen = getattr(stats.norm(**d.some(loc=[1], scale=[0.5])), method)
    free = d.numbers(3, extremes=[-45.0, 45.0]) + np.array([0, 0, 0.01])
    return d.of(case(d.numbers(4, extremes=EXTREMES), frozen), spread(free, getattr(stats.norm, method)))


def interp(d):
    count = d.of(7, 40)
    knots = d.of(d.knots(count, repeats=True), np.linspace(-2, 17.5, count))
    options = d.some(left=[5], right=[-5]) if d.of(0, 1, 1) else {"period": 23}
    return case(d.numbers(4), np.interp, knots, d.heights(count, gaps=[np.nan, np.inf]), **options)


def solve(d):
    right, options = (
        d.smooth(3),
        d.some(transposed=[True], lower=[True], assume_a=["gen", "sym", "pos"], check_finite=[0]),
    )
    return case(d.positive_definite(), linalg.solve, right, **options)


def full(d):
    dtype = d.of(float, int)
    return d.numbers(2), np.full, lambda f, x: f((3, 2), x, dtype)


def searchsorted(d):
    edges, side = d.knots(d.of(7, 600), repeats=True), d.of("left", "right")
    return d.numbers(4), np.searchsorted, lambda f, x: f(edges, x, side)


def along(function, **options):
    return lambda d: case(d.numbers(2, 3), function, **d.some(axis=[0, 1, -1], **options))


def like(function, *others):
    return lambda d: case(d.numbers(3), function, *others, **d.some(shape=[(2, 2)], dtype=[float, int]))


def of_matrix(function, **options):
    return lambda d: case(d.positive_definite(), function, **d.some(**options))


def of_numbers(function, *counts):
    return lambda d: spread(d.numbers(d.choice(counts)), function)


def elementwise(function):
    # These two may give NaN for an infinity, and either fails a path.
    is_touchy = function in (np.floor_divide, np.power, np.float_power)
    return lambda d: spread(
        d.numbers(function.nin, 6, extremes=[] if is_touchy else EXTREMES) + 0.1 * is_touchy, function
    )


CASES = {
    "interp1d": interp1d,
    "PPoly": polynomial,
    "BSpline": b_spline,
    "UnivariateSpline": univariate,
    "BivariateSpline": bivariate,
    "RegularGridInterpolator": on_a_grid,
    "scipy.interpolate.splev": splev,
    "scipy.interpolate.interpn": interpn,
    "scipy.stats.norm": normal,
    "scipy.linalg.solve": solve,
    "scipy.linalg.inv": of_matrix(linalg.inv, check_finite=[False]),
    "scipy.linalg.det": of_matrix(linalg.det, check_finite=[False]),
    "scipy.linalg.cholesky": of_matrix(linalg.cholesky, lower=[True, False]),
    "scipy.linalg.norm": lambda d: case(d.numbers(3), linalg.norm, **d.some(ord=[1, 3, np.inf], check_finite=[0])),
    "scipy.special.softmax": along(special.softmax),
    "scipy.special.logsumexp": along(special.logsumexp),
    **{
        f"math.{name}": of_numbers(getattr(math, name), 1 + (name in ("atan2", "copysign", "fmod", "pow")))
        for name in stand_ins._NUMPY_NAMES
    },
    "math.log": of_numbers(math.log, 1, 2),
    "math.hypot": of_numbers(math.hypot, 1, 2, 3),
    "math.dist": lambda d: spread(d.numbers(2, 3), math.dist),
    "math.fsum": lambda d: case(d.numbers(3), math.fsum),
    "math.isclose": lambda d: spread(
        d.numbers(2, extremes=EXTREMES[:2] * 9), math.isclose, **d.some(rel_tol=[0.7], abs_tol=[1])
    ),
    "builtins.min": of_numbers(min, 2, 3),
    "builtins.max": of_numbers(max, 2, 3),
    "numpy.array": lambda d: case(d.numbers(3), np.array, **d.some(dtype=[float, int, bool], ndmin=[2])),
    "numpy.asarray": lambda d: case(d.numbers(3), np.asarray, **d.some(dtype=[float, int, bool])),
    "numpy.full": full,
    "where": lambda d: spread(d.numbers(3, 4), np.where),
    "select": lambda d: (d.numbers(3, 4), np.select, lambda f, x: f([x[0] > 0, x[1] > 0], [x[2], 1], 7)),
    "choose": lambda d: (d.numbers(3, 4), np.choose, lambda f, x: f((x[0] > 0) * 1, [x[1], x[2]])),
    "piecewise": lambda d: (d.numbers(4), np.piecewise, lambda f, x: f(x, [x > 0, x > 1], [np.sin, 2, np.negative])),
    "clip": lambda d: spread(d.numbers(3, 4, extremes=EXTREMES), np.clip),
    "interp": interp,
    "searchsorted": searchsorted,
    "digitize": lambda d: case(
        d.numbers(4), np.digitize, d.knots(repeats=True)[:: d.of(1, -1)], **d.some(right=[0, 1])
    ),
    "isclose": lambda d: spread(
        d.numbers(2, 6, extremes=[*EXTREMES, np.nan]), np.isclose, **d.some(rtol=[0, 0.7], atol=[1])
    ),
    "nan_to_num": lambda d: case(
        d.numbers(6, extremes=[*EXTREMES, np.nan]), np.nan_to_num, **d.some(nan=[3], copy=[True])
    ),
    "sinc": lambda d: case(d.numbers(4), np.sinc),
    "solve": lambda d: case(d.positive_definite(), np.linalg.solve, d.smooth(*d.of((3,), (3, 2)))),
    "inv": of_matrix(np.linalg.inv),
    "det": of_matrix(np.linalg.det),
    "cholesky": of_matrix(np.linalg.cholesky),
    "norm": lambda d: case(d.numbers(2, 3), np.linalg.norm, d.of(None, 0, 1, 3, np.inf), d.of(0, 1), d.of(False, True)),
    **{f.__name__: lambda d, f=f: case(d.numbers(4), f, **d.some(decimals=[0, 1, -1])) for f in (np.round, np.around)},
    **{f.__name__: along(f) for f in (np.median, np.sort, np.argmin, np.argmax, np.count_nonzero)},
    "argsort": lambda d: case(d.numbers(2, 3), np.argsort, d.of(0, 1), "stable"),
    **{f.__name__: like(f) for f in (np.zeros_like, np.ones_like)},
    "full_like": like(np.full_like, 2.5),
}
BITWISE = {"bitwise_and", "bitwise_or", "bitwise_xor", "invert"}
for name in UFUNCS.keys() - BITWISE:
    if isinstance(ufunc := getattr(np, name, getattr(special, name, None)), np.ufunc):
        CASES[f"ufunc {name}"] = elementwise(ufunc)


def test_every_stand_in_has_a_case():
    names = {*stand_ins._FUNCTIONS, *interpolators._RULES, *[function.__name__ for function in ARRAY_FUNCTIONS]}
    assert names - CASES.keys() == {"empty_like"}


@pytest.mark.parametrize("name", sorted(CASES))
def test_a_stand_in_agrees_with_its_original(name):
    for seed in range(40):
        require_agreement(name, *CASES[name](Draws(seed)))


def require_agreement(name, point, function, call):
    try:
        with warnings.catch_warnings(action="ignore"):
            expected = np.array(call(function, point.copy()), float)
    except (ValueError, ZeroDivisionError):
        return
    # The state is always finite, and a parameter need not be.
    leaves = state(point.size) if np.isfinite(point).all() else [parameter(f"p{k}") for k in range(point.size)]
    with np.errstate(all="ignore"):
        nodes = to_nodes(
            call(stand_ins.stand_in_for(function) or function, to_symbols(np.reshape(leaves, point.shape)))
        )
    values = evaluate(nodes.flat, dict(zip(leaves, point.flat, strict=True)), 1)
    found = np.reshape([values[node] for node in nodes.flat], nodes.shape)
    if name == "interp1d":
        # Beyond a repeated knot at the end, versions of SciPy differ between an infinity and NaN.
        found, expected = (np.where(np.isinf(values), np.nan, values) for values in (found, expected))
    assert found.shape == expected.shape
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-17 if "ndtr" in name or "stats" in name else 1e-10)


def test_the_private_attributes_that_are_read():
    """If one of these goes, tracing falls back with a warning. This test says which."""
    x, y = [0, 1, 2, 3], [1.0, 3, 2, 5]
    line = interpolate.interp1d(x, y, bounds_error=False, fill_value=(-1, -2))
    assert (line._kind, line._extrapolate, line._fill_value_below, line._fill_value_above) == ("linear", False, -1, -2)
    assert line._call.__name__ == "_call_linear_np"
    assert interpolate.interp1d(x, [np.nan, *y[1:]], "cubic")._call.__name__ == "_call_nan_spline"
    assert interpolate.interp1d(x, y, "cubic")._spline.k == interpolate.UnivariateSpline(x, y)._eval_args[2] == 3
    assert list(interpolate.RegularGridInterpolator([x], y, "cubic")._spline.k) == [3]
    assert type(stats.norm).__name__ == type(stats.norm().dist).__name__ == "norm_gen"
    assert np.roll._implementation(y, 1).tolist() == [5, 1, 3, 2]
    assert np.random.rand.__self__ is np.random.mtrand._rand and random.random.__self__ is random._inst
