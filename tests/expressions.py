"""Random expressions, and the numbers on which arithmetic is most likely to go wrong."""

import operator

import numpy as np
import scipy.special
from hypothesis import strategies as st

SPECIAL = np.array(
    [0, 1, 0.5, 2, 3, 1e-320, 2.3e-308, 1e-20, 700, 709.7, 710, 745, 746, 1e6, 1e22, 1.7e308, np.inf, np.nan]
)
SPECIAL = np.r_[SPECIAL, -SPECIAL]

SMOOTH = [
    np.sin,
    np.cos,
    np.tanh,
    np.abs,
    operator.neg,
    np.arctan,
    scipy.special.erf,
    lambda a: np.exp(-a * a),
    lambda a: a**3 / 9,
]
SMOOTH += [lambda a: np.sqrt(1 + a * a), lambda a: np.log(2 + np.sin(a)), lambda a: (1 + abs(a)) ** 0.3, np.sign]
BINARY = [
    operator.add,
    operator.sub,
    operator.mul,
    np.minimum,
    np.maximum,
    min,
    max,
    lambda a, b: a / (1 + b * b),
    lambda a, b: 1.0 * (a < b),
]
TERNARY = [
    lambda a, b, c: b if a > 0.1 else c,
    lambda a, b, c: np.where(a <= b, b, c),
    lambda a, b, c: a * b + c,
    lambda a, b, c: a - b * c,
]


@st.composite
def programs(draw):
    """Straight-line code, in which later values reuse earlier ones. The first five are t, k and x."""
    lines = []
    for size in range(5, 5 + draw(st.integers(1, 9))):
        arity = draw(st.sampled_from([1, 2, 2, 3]))
        operand = st.one_of(
            st.integers(0, size - 1), st.integers(size - 3, size - 1), st.sampled_from([0.0, 1.0, -1.0, 0.37, 2.0])
        )
        lines.append((draw(st.sampled_from([SMOOTH, BINARY, TERNARY][arity - 1])), draw(st.tuples(*[operand] * arity))))
    return lines


def coefficients(lines):
    """A drift and a diffusion for three coordinates."""

    def values(t, x, k=0.7):
        known = [t, k, *x]
        for function, operands in lines:
            known.append(function(*[known[operand] if isinstance(operand, int) else operand for operand in operands]))
        return [np.tanh(value) for value in known[-6:]]

    def drift(t, x, k=0.7):
        return values(t, x, k)[3:]

    def diffusion(t, x, k=0.7):
        return np.array(values(t, x, k)).reshape(3, 2)

    return drift, diffusion
