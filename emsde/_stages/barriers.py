"""The barriers of a stopping condition, and the Brownian bridge that each one's margin follows within a step.

Each comparison in a condition is a barrier. Within a step, its margin is taken to be a Brownian bridge with the noise
that it has at the step's start. A bridge of variance v from a to b on one side touches the barrier with chance
exp(-2 a b / v), that is, if a b < v E / 2 for a standard exponential E.

Each barrier has its own E, but they cannot all be independent: a path that touches x = 1.01 has touched x = 1. So with
several barriers, E = -log Phi(-Z), where Z is one vector of normals projected on the noise toward the barrier. Barriers
with independent noises get independent numbers, parallel ones the same, and opposite ones opposite. The order in which
they are written does not matter. If all the barriers are on one quantity, the same comes from a single E and from its
opposite, -log(1 - exp(-E)), which is cheaper.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from emsde._geometry.conditions import atoms, margin, simplified
from emsde._graph.equation import Equation
from emsde._graph.functions import any_of, dot, maximum, minimum, select, sqrt, total
from emsde._graph.nodes import ONE, ZERO, Node, Term, Vector, apply
from emsde._graph.traversal import is_opaque
from emsde._program.numbering import Streams
from emsde._program.procedure import ALIVE, Procedure, Stream
from emsde._stages.control import LENGTH, NEXT

# The core draws no exponential larger than this.
LARGEST_EXPONENTIAL = 36.1
# Barriers on one quantity draw their three numbers straight from these.
_OWN_STREAMS = [Stream(law, Streams.COINS + k) for k, law in enumerate(["exponential", "normal", "exponential"])]


class Barrier(NamedTuple):
    """One comparison, at the step's start. It has no margin if it can only be tested at grid times."""

    holds: Node
    margin: Node | None
    # The margin's noise for each column of the diffusion, and the variance that this gives it over the step.
    noise: list[Node]
    variance: Node

    @property
    def is_noisy(self) -> bool:
        return not self.variance.is_zero


class Draws(NamedTuple):
    """A barrier's random numbers for one step. The exponential decides whether it is touched, and the others when."""

    exponential: Node
    normal: Node
    uniform: Node


def passage_fraction(a: Node, b: Node, variance: Node, draws: Draws) -> Node:
    """When a bridge that starts a from a barrier and ends b from it first touches it, given that it does.

    The time before over the time after is inverse Gaussian, drawn by the method of Michael, Schucany and Haas. Without
    noise this is linear interpolation.
    """
    spread = variance * draws.normal**2 / 2
    root = a * b + spread + sqrt(spread * (spread + 2 * a * b))
    fraction = select(draws.uniform * (root + a * b) <= root, a * a / (a * a + root), root / (root + b * b))
    return select(root > 0, fraction, a > 0)


class Barriers:
    """The barriers of some conditions, over a step of length LENGTH from TIME.

    With `as_on_finer_grid`, the exponential of barriers on one quantity is made from the numbers that a grid twice as
    fine uses. Its law is the same, but the two grids then nearly always agree on whether a path stops.
    """

    def __init__(self, equation: Equation, conditions: Vector, as_on_finer_grid: bool = False) -> None:
        self.equation, self.conditions = equation, conditions
        # Crossings are found with the simplified conditions. The user's own spelling then decides whether they stop.
        self.logic = any_of(simplified(conditions))
        self.each = [self._barrier(atom) for atom in atoms([self.logic])]
        noisy = [barrier for barrier in self.each if barrier.is_noisy]
        # The quantity's direction must not depend on which barrier was written first.
        directions = [noisy[0].noise, [-entry for entry in noisy[0].noise]] if noisy else [[]]
        self._direction = min(
            directions, key=lambda noise: [(entry.is_constant and entry.value < 0, entry.digest) for entry in noise]
        )
        self._is_projected = any(_orientation(barrier.noise, self._direction) is None for barrier in noisy)
        self._is_alone = len(noisy) <= 1
        self._refined = noisy if as_on_finer_grid else []
        columns = enumerate(equation.columns)
        self._columns = {k: j for k, j in columns if any(not barrier.noise[k].is_zero for barrier in noisy)}

    @property
    def streams(self) -> list[Stream]:
        if not self._is_projected:
            return list(_OWN_STREAMS)
        return [_projected_stream(j, use) for j in self._columns.values() for use in range(3)]

    @property
    def calls_back(self) -> bool:
        return is_opaque([*self.conditions, *self.equation.noise_entries])

    def at(self, node: Node, t: Node, x: Vector) -> Node:
        return self.equation.moved([node], t, x)[0]

    def noise_of(self, margin: Node) -> list[Node]:
        return [self.equation.along([margin], column)[0] for column in self.equation.columns.values()]

    def noise_direction(self, noise: Vector) -> list[Node]:
        """How the state moves when the Brownian increments are `noise`."""
        direction = [ZERO] * len(self.equation.x)
        for column, increment in zip(self.equation.columns.values(), noise, strict=True):
            for i, entry in column.items():
                direction[i] += entry * increment
        return direction

    def has_flipped(self, barrier: Barrier, t: Node, x: Vector) -> Node:
        later = self.at(barrier.holds, t, x)
        return select(barrier.holds, ~later, later)

    @contextmanager
    def where_touched(self, code: Procedure, end: Vector) -> Iterator[list[Draws]]:
        """The body runs for the few lanes whose step to `end` may touch a barrier. It gets each barrier's numbers."""
        with code.when(ALIVE & self._may_touch(end, [LARGEST_EXPONENTIAL] * len(self.each))):
            first = self._draw_first(code, end)
            # -log Phi(-z) is costly, but it is never above this.
            bounds = [0.7 + maximum(z, 0) * (1 + z / 2) for z in first] if self._is_projected else first
            with code.when(self._may_touch(end, bounds), rarely=not self.calls_back):
                yield self._draw_rest(code, first)

    def draw(self, code: Procedure, end: Vector) -> list[Draws]:
        """The same numbers that `where_touched` gives, for all lanes."""
        return self._draw_rest(code, self._draw_first(code, end))

    def _barrier(self, atom: Node) -> Barrier:
        height = margin(atom)
        noise = [ZERO] * len(self.equation.columns) if height is None else self.noise_of(height)
        return Barrier(atom, height, noise, dot(noise, noise) * LENGTH)

    def _may_touch(self, end: Vector, exponentials: Sequence[Term]) -> Node:
        tests = []
        for barrier, exponential in zip(self.each, exponentials, strict=True):
            if barrier.margin is None:
                tests.append(self.has_flipped(barrier, NEXT, end))
            else:
                tests.append(barrier.margin * self.at(barrier.margin, NEXT, end) <= barrier.variance / 2 * exponential)
        return any_of(tests)

    def _draw_first(self, code: Procedure, end: Vector) -> list[Node]:
        """For each barrier, its exponential or the normal that this will be made from."""
        if self._is_projected:
            return self._projections(code, 0)
        own = self._from_halves(code, end) if self._refined else code.draw(_OWN_STREAMS[0])
        if self._is_alone:
            return [own] * len(self.each)
        (opposite,) = code.let([_opposite(own)])
        return [select(self._takes_own(barrier), own, opposite) for barrier in self.each]

    def _takes_own(self, barrier: Barrier) -> Node:
        """Whether the barrier takes the drawn exponential, and not its opposite. Those above the path do."""
        if self._is_alone:
            return ONE
        return ~barrier.holds if _orientation(barrier.noise, self._direction) == 1 else barrier.holds

    def _from_halves(self, code: Procedure, end: Vector) -> Node:
        """The exponential that takes the step as far toward its nearest barrier as the further of its halves goes.

        A bridge of variance v that moves by d has the minimum m = (d - sqrt(d^2 + 2 v E)) / 2, so E = 2 m (m - d) / v.
        """
        nearest, *others = (self._approach(code, barrier, end) for barrier in self._refined)
        for other in others:
            nearest = [select(other[0] < nearest[0], new, old) for new, old in zip(other, nearest, strict=True)]
        _, move, first, takes_own = nearest
        variance, lows = self._refined[0].variance, []
        for law, part in (("first_half_exponential", first), ("second_half_exponential", move - first)):
            exponential = code.draw(Stream(law, _OWN_STREAMS[0].number))
            exponential = select(takes_own, exponential, _opposite(exponential))
            lows.append((part - sqrt(part**2 + variance * exponential)) / 2)
        low = minimum(lows[0], first + lows[1])
        exponential = select(variance > 0, 2 * low * (low - move) / variance, 0)
        return code.let([select(takes_own, exponential, _opposite(exponential))])[0]

    def _approach(self, code: Procedure, barrier: Barrier, end: Vector) -> list[Node]:
        """How remote the barrier is, the moves away from it in the step and in its first half, and `_takes_own`."""
        height = ZERO if barrier.margin is None else barrier.margin
        later, side = self.at(height, NEXT, end), select(barrier.holds, 1, -1)
        bend = total(barrier.noise[k] * code.draw(Stream("midpoint", j)) for k, j in self._columns.items())
        move = side * (later - height)
        return [height * later, move, (move + side * bend * sqrt(LENGTH)) / 2, self._takes_own(barrier)]

    def _draw_rest(self, code: Procedure, first: list[Node]) -> list[Draws]:
        if not self._is_projected:
            normal, uniform = code.draw(_OWN_STREAMS[1]), apply("exp", -code.draw(_OWN_STREAMS[2]))
            return [Draws(exponential, normal, uniform) for exponential in first]
        exponentials = code.let(-apply("log", _chance_above(z)) for z in first)
        normals = self._projections(code, 1)
        uniforms = code.let(_chance_above(z) for z in self._projections(code, 2))
        return list(map(Draws, exponentials, normals, uniforms))

    def _projections(self, code: Procedure, use: int) -> list[Node]:
        normals = {k: code.draw(_projected_stream(j, use)) for k, j in self._columns.items()}
        projections = []
        for barrier in self.each:
            size = sqrt(dot(barrier.noise, barrier.noise))
            upward = total(barrier.noise[k] * normal for k, normal in normals.items()) / size
            projections.append(select(size > 0, select(barrier.holds, -upward, upward), 0))
        return code.let(projections)


def _orientation(noise: Vector, other: Vector) -> int | None:
    """1 if the two are the same graphs, and -1 if they are opposite."""
    if all(a is b for a, b in zip(noise, other, strict=False)):
        return 1
    return -1 if all((a + b).is_zero for a, b in zip(noise, other, strict=False)) else None


def _opposite(exponential: Node) -> Node:
    return -apply("log", 1 - apply("exp", -exponential))


def _projected_stream(column: int, use: int) -> Stream:
    return Stream("normal", Streams.PROJECTED_COINS + 3 * column + use)


def _chance_above(z: Node) -> Node:
    return 0.5 * apply("erfc", z * math.sqrt(0.5))
