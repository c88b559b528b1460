"""A draw that is never negative, and has the mean 1 and any deviation: max(a + b Z, 0)^2 for a normal Z.

For a small deviation this is the quadratic branch of Andersen's scheme (J. Comput. Finance 11, 2008). For a large one
it has an atom at 0 and an exponential tail, as his other branch has. But it is continuous in Z and in the deviation,
which gradients and levels need.
"""

import math
from functools import cache

import numpy as np

from emsde._graph.functions import floor, maximum, minimum, select, sqrt
from emsde._graph.nodes import Node, apply, table

# Below the first deviation the clip is over six deviations of Z away, and a and b have a closed form.
_LEAST, _MOST, _ROWS = 0.3, 1e4, 4096


def clipped_square(deviation: Node, z: Node) -> Node:
    a_squared = sqrt(1 - minimum(deviation, _LEAST) ** 2 / 2)
    place = apply("log", minimum(maximum(deviation, _LEAST), _MOST) / _LEAST) * (_ROWS / math.log(_MOST / _LEAST))
    row = floor(place)
    a, b = (apply("take", row, values) + (place - row) * apply("take", row, rises) for values, rises in _tables())
    small = sqrt(a_squared) + deviation / sqrt(2 + 2 * a_squared) * z
    return maximum(select(deviation < _LEAST, small, a + b * z), 0) ** 2


@cache
def _tables() -> list[tuple[Node, Node]]:
    """For a and for b, the value in each row and the rise to the next. The logarithm of the deviation rises evenly."""
    ratio = np.linspace(7, -6, 16 * _ROWS)
    chance = np.array([math.erfc(-one / math.sqrt(2)) / 2 for one in ratio])
    density = np.exp(-(ratio**2) / 2) / math.sqrt(2 * math.pi)
    mean = (1 + ratio**2) * chance + ratio * density
    square = (3 + 6 * ratio**2 + ratio**4) * chance + (5 * ratio + ratio**3) * density
    wanted, reached = np.linspace(math.log(_LEAST), math.log(_MOST), _ROWS + 1), np.log(square / mean**2 - 1) / 2
    columns = [np.interp(wanted, reached, top / np.sqrt(mean)) for top in (ratio, 1)]
    return [(table(column), table(np.diff(column, append=column[-1]))) for column in columns]
