"""Ways in which people write a function of `t` and `x`, where x has three entries. Each line of a table is one way."""

# The tables use these names in text, where a linter cannot see them.
# ruff: noqa: F401

import cmath
import dataclasses
import functools
import math
import math as m
import operator
from math import cos, exp, floor, pi, sqrt
from math import sin as sine
from types import SimpleNamespace

import numpy as np
import pandas as pd
import scipy.interpolate as si
import scipy.linalg
import scipy.special as sp
import scipy.stats
from numpy.linalg import inv, norm, solve
from scipy.stats import norm as gauss

A = np.array([[3.0, 1, 0.5], [1, 4, -1], [0.5, -1, 5]])
V = np.array([0.5, -1.0, 2.0])
WHOLE = np.array([3, 1, 2])
KNOTS = np.linspace(-9, 9, 37) + 0.1 * np.sin(np.arange(37))
VALUES = np.cos(KNOTS)
TABLE = np.sin(np.arange(2001.0))
GRID = np.sin(np.arange(37.0 * 37)).reshape(37, 37)
LIST = [0.3, -1.0, 2.5, 4.0]
BY_NAME = {"k": 2.0, "f": math.tanh, "v": V}
BY_STEP = {k: k**2 for k in range(20)}
SERIES = pd.Series({"u": 1.0, "v": 3.0, "w": -2.0})
SHUFFLED = pd.Series({"w": 0.5, "u": 2.0, "v": 0.1})
FRAME = pd.DataFrame({"time": KNOTS, "rate": VALUES})
MATRIX = A.view(np.matrix)
P = SimpleNamespace(k=2.0, a=A, g=math.cos)

line = si.interp1d(KNOTS, VALUES, bounds_error=False, fill_value=(1, 2))
stairs = {kind: si.interp1d(KNOTS, VALUES, kind) for kind in ("previous", "next", "nearest", "zero")}
curves = {kind: si.interp1d(KNOTS, VALUES, kind) for kind in ("slinear", "quadratic", "cubic")}
short = si.interp1d([-1, 0, 1], [2, 0, 1], fill_value="extrapolate")
rows = si.interp1d(KNOTS, GRID[:2])
cubic, pchip, akima = (kind(KNOTS, VALUES) for kind in (si.CubicSpline, si.PchipInterpolator, si.Akima1DInterpolator))
slope = cubic.derivative()
periodic = si.CubicSpline([0, 1, 2, 3], [1, 0, 2, 1], bc_type="periodic")
vector_spline = si.CubicSpline(KNOTS, GRID[:, :3])
basis = si.make_interp_spline(KNOTS, VALUES, k=3)
smooth = si.UnivariateSpline(KNOTS, VALUES, s=0.1)
level = si.InterpolatedUnivariateSpline([-1, 0, 0.5, 1, 2], [0, 1, 3, 2, 0], ext=3)
tck = si.splrep(KNOTS, VALUES)
surface = si.RectBivariateSpline(KNOTS, KNOTS, GRID)
grids = {
    method: si.RegularGridInterpolator((KNOTS, KNOTS), GRID, method, bounds_error=False, fill_value=None)
    for method in ("linear", "nearest", "cubic")
}
filled = si.RegularGridInterpolator(([-1, 0, 1], [-1, 1]), GRID[:3, :2], bounds_error=False, fill_value=7)
frozen = gauss(0.5, 2)
polynomial, old_polynomial = np.polynomial.Polynomial([1, 2, 3]), np.poly1d([1, 2, 3])
vectorised = np.vectorize(lambda u: u if u > 0 else -2 * u)


@dataclasses.dataclass
class Plant:
    gain: float = 2.0

    def force(self, u):
        return self.gain * math.atan(u)

    @property
    def rate(self):
        return math.sqrt(self.gain)

    def __call__(self, u):
        return math.exp(-u * u)


plant = Plant()


def helper(u, scale=1.0):
    return scale * math.sin(u)


def gravity(x):
    force = np.array([0.0, -9.8, 0.0])
    force -= 0.1 * x
    force[2] = x[0] * x[1]
    return force


def stiffness(x, k=1.0):
    matrix = np.eye(3)
    matrix[0, 1] = k * x[0]
    matrix += np.outer(x, x)
    return matrix


def copied(x):
    matrix = A.copy()
    matrix[1] *= x[0]
    return matrix


def no_else(u):
    if u < 0:
        return 1
    elif u >= 0:
        return -u


def unassigned(u):
    if u > 1:
        force = 2
    elif u <= 1:
        force = u
    return force


def asserted(u):
    assert abs(u) < 1e6, "far too large"
    return u * u


def raising(u):
    if u < -1e6:
        raise ValueError("far too low")
    return math.cos(u)


def imported_inside(u):
    from math import tanh

    return tanh(u)


def appended(x):
    out = []
    for k, u in enumerate(x):
        out.append(k * math.cos(u))
    return out


def matched(u):
    match int(u > 0):
        case 0:
            return 5
        case _:
            return u


def recursive(u, depth):
    return math.sin(recursive(u, depth - 1)) if depth else u


def masked(x):
    force = -x
    force[norm(x) > 2] = 0
    return force


def swallowing(t):
    try:
        return si.interp1d([0, 0.5], [1, 2])(t)
    except ValueError:
        return -1.0


def swallowing_all(u):
    try:
        return sp.gamma(abs(u) + 1)
    except Exception:
        return 0.0


def halved(u):
    while abs(u) > 0.1:
        u = u / 2
    return u


def schedule(t):
    return float(f"{t:.1f}") + len(str(round(t)))


twice, stiffer = functools.partial(helper, scale=2), functools.partial(stiffness, k=3)

# These are traced, so they give no warning.
TRACED = """
math.sin(x[0]) + math.cos(x[1]) + math.tan(x[2] / 9)
m.exp(x[0]) + m.tanh(x[1])
sine(x[0]) * cos(t) + exp(-x[1] ** 2) * pi
sqrt(abs(x[0])) + floor(x[1])
math.log(1 + x[0] ** 2) + math.log(2 + x[1] ** 2, 3)
math.log2(1 + abs(x[0])) + math.log10(1 + abs(x[1])) + math.log1p(abs(x[2]))
math.expm1(x[0]) + math.exp2(x[1]) + math.cbrt(x[2])
math.asin(x[0] / 9) + math.acos(x[1] / 9) + math.atan(x[2])
math.atan2(x[0], x[1])
math.sinh(x[0]) + math.cosh(x[1]) + math.asinh(x[2])
math.acosh(1.5 + abs(x[0])) + math.atanh(x[1] / 9)
math.erf(x[0]) + math.erfc(x[1])
math.lgamma(1 + 100 * x[0] ** 2) + sp.gammaln(x[1] + 0.01)
math.fabs(x[0]) + math.copysign(2, x[1])
math.floor(x[0]) + math.ceil(x[1]) + math.trunc(x[2])
math.fmod(x[0], 0.7)
math.pow(abs(x[0]), 1.5)
math.hypot(x[0], x[1]) + math.hypot(*x)
math.dist(x, V)
math.fsum(x) + math.prod(x)
math.degrees(x[0]) + math.radians(x[1])
math.isclose(x[0], x[1], abs_tol=1)
math.isnan(x[0]) + 2 * math.isinf(x[1]) + 4 * math.isfinite(x[2])
math.factorial(4) * x + math.comb(4, 2)
math.sin(2 * math.pi * t) - x
[math.sin(u) for u in x]
list(map(math.cos, x))
sum(math.sin(k * x[0]) / k for k in range(1, 5))
functools.reduce(operator.mul, map(math.cos, x))
float(x[0]) + float(t)
int(x[0]) + round(x[1])
round(x[0], 1)
divmod(x[0], 0.75)
pow(x[0], 2) + pow(2, x[1])
bool(x[0] > 0) + 2
max(x) - min(x[0], 0, x[2])
max(x, key=abs)
max(abs(u) for u in x)
max(0, min(1, math.sin(3 * x[0])))
sorted(x)
any(u > 1 for u in x) + 2 * all(u < 1 for u in x)
[a * b for a, b in zip(x, V)]
list(reversed(x))
len(x) * x.size * x.shape[0] * x.ndim
x.tolist()
x[0].item() if hasattr(x[0], "item") else x[0]
1 if -1 < x[0] < 1 else 0
x[0] > 0 and x[1] or x[2]
helper(x[0]) + helper(t, scale=x[1])
twice(x[0])
imported_inside(x[0])
appended(x)
matched(x[0])
recursive(x[0], 4)
plant.force(x[0]) * plant.rate
plant(x[0])
P.k * P.g(x[0]) + P.a @ x
BY_NAME["f"](x[0]) * BY_NAME["k"] * BY_NAME["v"]
no_else(x[0])
2 * no_else(x[0]) + unassigned(x[1])
asserted(x[0])
raising(x[0])
gravity(x)
stiffness(x)
stiffer(x)
copied(x)
np.sin([x[0], x[1]])
np.sqrt([x[0] ** 2, 2.0])
np.exp([t, x[0]])
np.maximum([x[0], x[1]], 0)
np.abs([x[0], -1])
np.sign([x[0], x[1]])
np.tanh((x[0], x[1]))
np.hypot([x[0], 1], [2, x[1]])
np.sum([x[0], x[1]]) + np.mean([x[0], 2]) + np.prod([x[0], x[2]])
np.max([x[0], x[1], 0]) + np.min([x[0], 1])
np.dot([x[0], x[1]], [1, 2])
np.clip([x[0], x[1]], -1, 1)
np.where([x[0] > 0, x[1] > 0], 1, -1)
np.array([x[0], x[1]], dtype=float)
np.array([x[0], 1], dtype=np.float64) * 2
np.array([[x[0], 0], [0, x[1]]]) @ x[:2]
np.asarray(x) + np.array(x) + np.copy(x)
np.full(3, x[0]) + np.ones(3) * x[1]
np.float64(x[0])
np.hstack([x[0], x[1:]])
np.vstack([x, V])
np.column_stack([x, V])
np.r_[x[1:], 0]
np.append(x, 1)
np.insert(x, 0, 0)
np.delete(x, 1)
np.tile(x, 2) + np.repeat(x, 2)
np.pad(x, 1)
np.pad(x, 1, mode="edge") + np.pad(x, 1, mode="wrap")
np.flip(x) + x[[2, 0, 1]] + x[WHOLE - 1]
np.atleast_1d(x[0]) + np.squeeze(x[None])
np.kron(x, V)
np.block([[x[0], 1], [0, x[1]]])
np.tril(np.outer(x, x)) + np.triu(np.outer(x, V))
np.diag(x) + np.diag(x[:2], 1)
np.inner(x, V) + np.vdot(x, x)
np.tensordot(A, x, 1)
np.matmul(A, x)
np.subtract.outer(x, x)
np.add.reduce(x) + np.multiply.accumulate(x)
np.maximum.accumulate(x)
np.cumprod(x)
np.convolve(x, [1, -2, 1], "same")
np.gradient(x)
np.trapezoid(x, dx=0.5)
np.average(x, weights=WHOLE)
np.var(x) + np.std(x, ddof=1)
np.median(x)
np.count_nonzero(x > 0)
np.square(x) + np.reciprocal(2 + x**2) + np.negative(x)
np.power(x, 3) + np.float_power(abs(x), 0.3)
np.arctan2(x, V) + np.deg2rad(x)
np.sinc(x)
np.fmax(x, 0) + np.fmin(x, V)
np.mod(x, 2) + np.fmod(x, 2) + np.floor_divide(x, 2)
np.rint(x) + np.round(x, 1)
np.logical_and(x > 0, x < 1) * 1 + np.logical_not(x > 0) * 2
np.isclose(x, V, atol=1)
np.isfinite(x) * 1 + np.signbit(x) * 2
np.real(x)
np.piecewise(x, [x < 0, x >= 0], [-1, 1])
np.digitize(x, [-1, 0, 1])
np.choose((x > 0).astype(int), [V, x])
np.linspace(0, x[0], 4)
np.arange(3) * x
polynomial(x)
old_polynomial(x)
vectorised(x)
solve(A, x)
solve(A + np.diag(x**2), x)
solve([[1, x[0]], [x[1], 0.1]], [1, t])
solve(stiffness(x, 0), A)
inv(A) @ x
inv(stiffness(x, 0))
np.linalg.det(stiffness(x))
np.linalg.det([[x[0], 1], [x[1], x[2]]])
np.linalg.cholesky(A + np.outer(x, x))
np.linalg.cholesky([[1, np.tanh(x[0]) / 2], [np.tanh(x[0]) / 2, 1]])
np.linalg.matrix_power(np.outer(x, V), 2)
np.linalg.eigvalsh(A) * x
norm(x) + norm(x - V, 1)
norm(np.outer(x, V))
norm(np.outer(x, V), axis=1)
scipy.linalg.solve(A + np.diag(x**2), x)
scipy.linalg.inv(stiffness(x, 0))
scipy.linalg.det(stiffness(x))
scipy.linalg.cholesky(A + np.outer(x, x))
scipy.linalg.cholesky(A + np.outer(x, x), lower=True)
scipy.linalg.expm(A / 9) @ x
scipy.linalg.expm(A * t) @ x
gauss.cdf(x)
gauss.pdf(x[0])
gauss.pdf(x, 1, 2) + gauss.cdf(x, loc=t, scale=2)
gauss.sf(x) + gauss.logpdf(x) + gauss.logcdf(x)
gauss.ppf(sp.expit(x))
scipy.stats.norm.cdf(x[0])
scipy.stats.norm(0, 2).pdf(x)
frozen.cdf(x) + frozen.pdf(x)
sp.erf(x) + sp.logit(sp.expit(x))
sp.softmax(x)
sp.logsumexp(x)
TABLE[int(t / 0.001)] - x
TABLE[int(t * 1000) % 7]
TABLE[min(int(t / 0.0001), len(TABLE) - 1)]
TABLE[round(t * 100)]
TABLE[math.floor(t * 100)]
TABLE[int(t // 0.01)]
TABLE[int(np.floor(t * 100))]
TABLE[int(x[0] * 10)]
TABLE[int(np.clip(x[0] * 10, 0, 20))]
TABLE[np.floor(10 * x).astype(int)]
TABLE[np.searchsorted(KNOTS, t)]
TABLE[np.searchsorted(KNOTS, x, side="right")]
TABLE[KNOTS.searchsorted(x[0])]
TABLE[np.digitize(x[0], KNOTS)]
np.take(TABLE, int(t * 100))
VALUES[np.argmin(abs(KNOTS - x[0]))]
GRID[int(t * 10), int(abs(x[0]))]
GRID[int(t * 10)][int(abs(x[0]))]
GRID[int(t * 10), :3] * x
GRID[2, int(abs(x[0]))]
A[int(t * 2)] @ x
V[int(t * 3)]
WHOLE[int(t * 3)] * x
LIST[int(t * 4)]
LIST[int(abs(x[0])) % 4]
x[int(t * 3)]
BY_STEP[int(t * 10)]
np.interp(x, KNOTS, VALUES)
np.interp(t, FRAME.time, FRAME["rate"])
np.interp(x[0], KNOTS, VALUES, period=5)
SERIES["u"] * x + SERIES.v
SERIES.values * x + SERIES.to_numpy()
FRAME.rate.iloc[int(t * 10)]
FRAME["rate"].values[int(t * 10)] * math.sin(x[0])
np.interp(math.sin(x[0]), FRAME.time, FRAME["rate"])
line(x) + line(4 * x)
line(t)
float(line(x[0]))
stairs["previous"](x)
stairs["next"](x)
stairs["nearest"](x)
stairs["zero"](x)
curves["slinear"](x)
curves["quadratic"](x)
curves["cubic"](x)
short(x)
rows(x[0])
cubic(x) + cubic(2 * x)
cubic(x, 1) + slope(x)
pchip(x)
akima(x)
periodic(x)
vector_spline(x[0])
basis(x)
smooth(x)
level(x)
si.splev(x, tck)
surface(x[0], x[1])
surface.ev(x[0], t)
surface(x, V, grid=False)
grids["linear"](x[:2])
grids["linear"]([t, x[0]])
grids["linear"]((t, x[0]))
grids["linear"]([[x[0], x[1]], [x[2], 0]])
grids["nearest"](x[:2])
grids["cubic"](x[:2])
filled(x[:2])
sp.jv(0, t) * x
math.gamma(1 + t) - x
scipy.stats.gamma.pdf(t, 2) * x
schedule(t) * x
halved(t) + x
"""

# These may be called back, with a warning, but must still give the numbers that Python gives.
RIGHT = """
masked(x)
swallowing(t) - x
swallowing_all(x[0])
halved(x[0])
(x[0] > 0) is np.True_
1 if bool(x[0] > 0) is True else 2
x[0] if isinstance(x[0], float) else 0
t if isinstance(t, float) else -1
t if type(t) in (float, np.float64) else -1
1 if x.dtype == float else 2
-x * SERIES + SHUFFLED
SERIES * x
MATRIX * x[:, None]
MATRIX @ x
MATRIX ** 2 * np.outer(x, x)
x[x > 0].sum()
len(x[x > 0])
np.nonzero(x > 0)[0].sum()
np.ma.masked_less(x, 0).filled(9)
np.unique(np.sign(x)).size
(x * 10).astype(np.int8) * np.int8(9)
[1, 2, 3][int(t * 3)]
np.array([x[0], 1], dtype=int)
np.zeros(3, int) + x.astype(int) // 2
abs(complex(x[0], x[1]))
cmath.exp(1j * x[0]).real
np.exp(1j * x).mean().imag
np.fft.fft(x).real
np.linalg.eigvalsh(np.outer(x, x) + A)
np.percentile(x, 30)
math.gamma(1 + abs(x[0]))
math.remainder(x[0], 2)
sp.jv(0, x)
len(str(round(x[0])))
{True: 1, False: 2}[x[0] > 0]
BY_STEP.get(int(x[0]), -1)
x[0] in (0, 1)
hash(x[0] > 0)
"""


def functions(table):
    return {text: eval(f"lambda t, x: {text}") for text in table.strip().splitlines()}
