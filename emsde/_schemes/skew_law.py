"""One unit of time of skew Brownian motion, which leaves 0 upward with the chance p, from a start a >= 0.

Its end has the density phi(y - a) + (2 p - 1) phi(y + a) above 0, and 2 (1 - p) phi(y - a) below.
"""

import math

from emsde._graph.functions import maximum, minimum, normal_tail, select, sqrt
from emsde._graph.nodes import Node, apply
from emsde._program.procedure import Procedure

_NEWTON_STEPS = 40


def skew_end(code: Procedure, a: Node, p: Node, z: Node) -> Node:
    """The end that has the same quantile as the normal z. So it is continuous in all three, and is a + z if p = 1/2.

    The tail beyond the end is a sum of normal tails. Its logarithm is concave, so Newton's method is safe on it.
    """
    (is_below,) = code.let([normal_tail(-z) < 2 * (1 - p) * normal_tail(a)])
    direct, mirrored, target = code.let(
        [~is_below, select(is_below, 2 - 2 * p, 2 * p - 1), normal_tail(select(is_below, -z, z))]
    )
    farthest = a + abs(z) + 0.7
    size, running = code.declare([maximum(abs(a + z), 0.1), 1])
    with code.loop(running, _NEWTON_STEPS):
        tail = direct * normal_tail(size - a) + mirrored * normal_tail(size + a)
        density = direct * _density(size - a) + mirrored * _density(size + a)
        moved = minimum(maximum(size + apply("log", tail / target) * tail / maximum(density, 1e-300), 0), farthest)
        code.assign([size, running], [moved, abs(moved - size) > 1e-6])
    return select(is_below, -size, size)


def local_time(a: Node, p: Node, y: Node, exponential: Node) -> Node:
    """A draw of the time L at 0, given the end y. It is scaled so that the mean of |y| - a - L is 0.

    Given a touch, L exceeds l with the chance exp(-((a + |y| + l)^2 - (a + |y|)^2) / 2).
    """
    ratio, way = apply("exp", -2 * a * maximum(y, 0)), a + abs(y)
    touch = select(y > 0, 2 * p * ratio / (1 + (2 * p - 1) * ratio), 1)
    return sqrt(way**2 + 2 * maximum(exponential + apply("log", touch), 0)) - way


def _density(z: Node) -> Node:
    return apply("exp", -z * z / 2) / math.sqrt(2 * math.pi)
