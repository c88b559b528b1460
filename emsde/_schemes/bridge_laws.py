"""What a Brownian bridge is expected to do within a step, given its two ends a and b and its standard deviation s.

The formulas use the Mills ratio R(u) = Phi(-u) / phi(u). They hold for s = 0 too, where the bridge is a straight line.
Each one decides a side once, so that its derivative is right on the surface as well.
"""

from collections.abc import Sequence

from emsde._graph.functions import approximately, select
from emsde._graph.nodes import ZERO, Node, apply

# R(u) = v P(v) for v = 1 / (1 + u / 4), to 5e-6. These are the coefficients of P, fitted so that both ends are exact.
_MILLS = (
    0.25, 0.24999881698796922, 0.2344788311040209, 0.200783049778899, 0.17943488229343005, 0.030102253350018274,
    0.20250583936376965, -0.09398953556260672,
)  # fmt: skip
# How far `share_above(a, a, 1)` exceeds 1/2, to 4e-6, in powers of a / _REST_RANGE. Beyond that range the share is 1.
_AT_REST = (
    0.0, 3.008073464258768, -5.770245583940046, 0.2596969848209447, 8.04879225192992, 18.999139649583757,
    -95.85650816506644, 153.97294036368442, -127.18867403851992, 54.86753248619888, -9.840747412950284,
)  # fmt: skip
_REST_RANGE = 2.4
# The core draws no larger exponential, and a chance below exp(-this) is lost in rounding. Taking such a chance as 0
# spares the slow arithmetic of subnormal numbers.
LARGEST_EXPONENTIAL = 36.1


def _polynomial(coefficients: Sequence[float], x: Node) -> Node:
    result = ZERO
    for coefficient in reversed(coefficients):
        result = result * x + coefficient
    return result


def scaled_mills_ratio(distance: Node, s: Node) -> Node:
    """R(distance / s) / s."""
    inverse = 1 / (s + distance / 4)
    return inverse * _polynomial(_MILLS, s * inverse)


def chance_of_touching(a: Node, b: Node, s: Node) -> Node:
    """The chance that the bridge touches 0, if a and b are on one side of it."""
    if s.is_zero:
        return ZERO
    exponent = a * b * (-2 / s**2)
    is_felt = abs(exponent) < LARGEST_EXPONENTIAL
    return select(is_felt, apply("exp", select(is_felt, exponent, 0)), 0)


def _touches(a: Node, b: Node, s: Node) -> Node:
    return select(select(a >= 0, b >= 0, ~(b >= 0)), chance_of_touching(a, b, s), 1)


def share_above(a: Node, b: Node, s: Node) -> Node:
    """The expected share of the step that the bridge spends above 0. It is NaN if a, b and s are all 0."""
    side = select(a + b >= 0, 0.5, -0.5)
    # The share on the side opposite to a + b is touches (1 - |a + b| R(|a| + |b|)) / 2, with a and b in units of s.
    stray = _touches(a, b, s) * (side - (a + b) * 0.5 * scaled_mills_ratio(abs(a) + abs(b), s))
    return approximately((0.5 + side) - stray)


def side_covariance(a: Node, b: Node, s: Node) -> Node:
    """The covariance, over the step and the noise, of the bridge's height and of whether it is above 0."""
    distance = abs(a) + abs(b)
    return approximately(_touches(a, b, s) / 8 * (distance + (s**2 - (a + b) ** 2) * scaled_mills_ratio(distance, s)))


def share_at_rest(a: Node, s: Node) -> Node:
    """`share_above(a, a, s)` at a fraction of its cost."""
    u = abs(a) * (1 / (_REST_RANGE * s))
    return approximately(0.5 + select(a >= 0, 1, -1) * select(u >= 1, 0.5, _polynomial(_AT_REST, u)))


def share_before_touching(a: Node, b: Node, s: Node) -> Node:
    """The expected share of the step that passes before the bridge first touches 0 from a > 0, given that it does."""
    return approximately(a * scaled_mills_ratio(a + abs(b), s))
