"""The laws that an event's `rng` offers. Each makes one draw, as a graph, and refuses what NumPy's `Generator` does.

A draw is a formula in standard normals and exponentials. Gamma variables and counts need a loop, so each is a node of
the kind "draw", which `_stages/samplers.py` replaces. Its operands are a rough stand-in that serves to verify a trace,
the exponential that is its own, and its parameters.
"""

from collections.abc import Iterator

from emsde._graph.functions import floor, maximum, minimum, select, sqrt
from emsde._graph.nodes import INFINITY, ONE, ZERO, Node, Vector, apply, make
from emsde._tracing.branches import require
from emsde._tracing.shapes import ShapeError

MOST_MARKS = 64
# This is NumPy's own limit on the mean of a Poisson variable.
_LARGEST_COUNT = 9.2233720064847e18


def demand(holds: Node, rule: str) -> None:
    """A broken rule is an error at once if it is known now, and otherwise fails the paths that break it."""
    if holds.is_zero:
        raise ShapeError(f"in rng, {rule}")
    require(holds, f"breaks a rule of rng: {rule}")


class Laws:
    def __init__(self, normals: Vector, exponentials: Vector) -> None:
        self._normals, self._exponentials = iter(normals), iter(exponentials)

    def normal(self, loc: Node, scale: Node) -> Node:
        demand(~(scale < 0), "the scale of a normal must not be negative")
        return _next_of(self._normals) * scale + loc

    def lognormal(self, mean: Node, sigma: Node) -> Node:
        return apply("exp", self.normal(mean, sigma))

    def exponential(self, scale: Node = ONE) -> Node:
        demand(~(scale < 0), "the scale of an exponential must not be negative")
        return _next_of(self._exponentials) * scale

    def uniform(self, low: Node = ZERO, high: Node = ONE) -> Node:
        demand((low <= high) & (high - low < INFINITY), "uniform needs finite ends with low <= high")
        share = 1 - apply("exp", -self.exponential())
        return share * high + (1 - share) * low

    def integers(self, low: Node, high: Node) -> Node:
        demand(low < high, "integers needs low < high")
        return minimum(low + floor(self.uniform() * (high - low)), high - 1)

    def pareto(self, a: Node) -> Node:
        demand(~(a <= 0), "pareto needs a > 0")
        return apply("expm1", self.exponential() / a)

    def weibull(self, a: Node) -> Node:
        demand(~(a < 0), "weibull needs a >= 0")
        return select(a <= 0, 0, self.exponential() ** (1 / a))

    def gamma(self, shape: Node, scale: Node) -> Node:
        demand(~(shape < 0) & ~(scale < 0), "the shape and the scale of a gamma must not be negative")
        return select(shape <= 0, 0, scale * apply("exp", self._log_gamma(shape)))

    def beta(self, a: Node, b: Node) -> Node:
        demand(~(a <= 0) & ~(b <= 0), "beta needs a > 0 and b > 0")
        return 1 / (1 + apply("exp", self._log_gamma(b) - self._log_gamma(a)))

    def standard_t(self, df: Node) -> Node:
        demand(~(df <= 0), "standard_t needs df > 0")
        return _next_of(self._normals) * sqrt(df / 2) * apply("exp", -self._log_gamma(df / 2) / 2)

    def poisson(self, lam: Node) -> Node:
        demand((lam >= 0) & (lam <= _LARGEST_COUNT), "poisson needs 0 <= lam < 9.2e18")
        return self._count(lam, ZERO)

    def binomial(self, n: Node, p: Node) -> Node:
        demand((n >= 0) & (p >= 0) & (p <= 1), "binomial needs n >= 0 and 0 <= p <= 1")
        odds = minimum(p, 1 - p) / maximum(p, 1 - p)
        rarer = minimum(self._count(n * odds, odds), n)
        return select(p <= 0.5, rarer, n - rarer)

    def _log_gamma(self, shape: Node) -> Node:
        """A shape below 1 is raised by 1, and the draw multiplied by U^(1 / shape). That may underflow, its log not."""
        own, raised = self.exponential(), select(shape < 1, shape + 1, shape)
        return apply("log", _looped("gamma", raised * own, own, raised)) - select(shape < 1, own / shape, 0)

    def _count(self, a: Node, b: Node) -> Node:
        """The count whose chances have the ratios P(k + 1) / P(k) = (a - b k) / (k + 1)."""
        own = self.exponential()
        return _looped("count", floor(a * own), own, a, b)


def _next_of(marks: Iterator[Node]) -> Node:
    mark = next(marks, None)
    if mark is None:
        raise ShapeError(f"an event's map draws over {MOST_MARKS} numbers of one kind, which is the limit")
    return mark


def _looped(law: str, stand_in: Node, own: Node, *parameters: Node) -> Node:
    return stand_in if own.is_constant else make("draw", (stand_in, own, *parameters), law)
