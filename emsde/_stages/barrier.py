"""The barrier, on which stops, survival weights, walls and saves between grid times are all policies.

A barrier is the edge of a set, given by a signed distance. Within a step that distance is taken to be a Brownian
bridge. One of variance v from a to b, on one side, touches the barrier with the chance exp(-2 a b / v), that is, if
a b < v E / 2 for a standard exponential E. Each policy has its own rule for v and its own streams for E.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from emsde._geometry.conditions import margin, simplified
from emsde._geometry.jump_sizes import finite_or
from emsde._graph.calculus import gradient
from emsde._graph.equation import Equation
from emsde._graph.functions import dot, select, sqrt, total
from emsde._graph.linear import is_plus_or_minus
from emsde._graph.nodes import ONE, TIME, ZERO, Node, Term, Vector
from emsde._graph.operations import COMPARISONS
from emsde._graph.traversal import depends
from emsde._program.procedure import Procedure, Stream
from emsde._schemes.bridge_laws import chance_of_touching, share_before_touching

# A policy that only moves the state ignores a touch whose chance is below exp(-this), which is 2e-9. One that decides
# whether a path stops may be asked about rarer events, so it goes on to `bridge_laws.LARGEST_EXPONENTIAL`.
REMOTE = 20
# This many steps of Newton's method bring a nearby place onto a curved barrier.
NEWTON_STEPS = 4


class Bridge(NamedTuple):
    """A barrier's distance over a step, from a to b."""

    a: Node
    b: Node
    variance: Node

    def touches(self, exponential: Term) -> Node:
        return self.a * self.b < self.variance / 2 * exponential

    def may_touch(self, largest_exponential: Term) -> Node:
        """Unlike `touches`, this also holds for a bridge with no noise that starts or ends on the barrier."""
        return self.a * self.b <= self.variance / 2 * largest_exponential

    def lowest(self, exponential: Node) -> Node:
        """The least value. It is below 0 for just those exponentials for which the bridge `touches`."""
        a, b, variance = self
        return (a + b - (abs(b - a) if variance.is_zero else sqrt((b - a) ** 2 + 2 * variance * exponential))) / 2

    @property
    def chance(self) -> Node:
        """The chance of a touch, if both ends are on one side."""
        return chance_of_touching(self.a, self.b, sqrt(self.variance))

    @property
    def mean_moment(self) -> Node:
        """The expected share of the step that passes before the first touch, given that there is one."""
        return finite_or(share_before_touching(self.a, self.b, sqrt(self.variance)), 0)

    def moment(self, normal: Node, uniform: Node) -> Node:
        """A draw of the share of the step that passes before the first touch, given that there is one.

        The time before over the time after is inverse Gaussian, drawn by the method of Michael, Schucany and Haas.
        Without noise this is linear interpolation.
        """
        a, b, spread = abs(self.a), abs(self.b), self.variance * normal**2 / 2
        root = a * b + spread + sqrt(spread * (spread + 2 * a * b))
        fraction = select(uniform * (root + a * b) <= root, a * a / (a * a + root), root / (root + b * b))
        return select(root > 0, fraction, a > 0)


class Touch(NamedTuple):
    """What a wall has decided for the barrier of a stop that runs along it, since the two see one excursion."""

    # Whether the wall was near enough to decide, and whether the barrier was then touched.
    is_decided: Node
    is_touched: Node
    # The state in which the step would have ended without that wall's push.
    free_end: Vector


@dataclass(frozen=True)
class Barrier:
    """The edge of the set where `holds` is true. The distance is negative in that set.

    A place is a time followed by a state, and a way is a direction in which to move a place.
    """

    equation: Equation
    holds: Node
    distance: Node

    @staticmethod
    def of(equation: Equation, comparison: Node) -> Barrier:
        """An equality or a black box has no distance, so it gets 0 and can be tested only at grid times."""
        return Barrier(equation, comparison, -margin(comparison))

    @property
    def is_located(self) -> bool:
        return not self.distance.is_zero

    @property
    def comparison(self) -> Node:
        return self.holds.args[0] if self.holds.op == "logical_not" else self.holds

    @property
    def side(self) -> Node:
        """The sign that makes the distance positive where the path now is."""
        return select(self.holds, -1, 1)

    @cached_property
    def noise(self) -> dict[int, Node]:
        """The diffusion of the distance, by columns, without its zeros."""
        return self.equation.noise_of(self.distance)

    @cached_property
    def variance_rate(self) -> Node:
        return total(entry**2 for entry in self.noise.values())

    @cached_property
    def speed(self) -> Node:
        """How fast the time and the drift move the distance."""
        return dot(self.slopes, [ONE, *self.equation.drift])

    @property
    def here(self) -> list[Node]:
        return [TIME, *self.equation.x]

    @cached_property
    def slopes(self) -> list[Node]:
        return gradient(self.distance, self.here)

    @property
    def normal_way(self) -> list[Node]:
        """Along the gradient in the state. The time moves only for a barrier that does not depend on the state."""
        in_state = self.slopes[1:]
        return self.slopes if all(slope.is_zero for slope in in_state) else [ZERO, *in_state]

    @property
    def noisy_way(self) -> list[Node]:
        """The way that noise moves the state, given that it moves the distance by its variance rate."""
        return [ZERO, *self.equation.way_of_noise(self.distance)]

    def coincides_with(self, other: Barrier) -> bool:
        """Whether the two have the same distance, or opposite ones."""
        return self.is_located and is_plus_or_minus(self.distance, [other.distance])

    def at(self, nodes: Vector, place: Vector) -> list[Node]:
        return self.equation.moved(nodes, place[0], place[1:])

    def distance_at(self, place: Vector) -> Node:
        return self.at([self.distance], place)[0]

    def bridge(self, end: Vector, h: Node) -> Bridge:
        """The bridge from here to the place `end`, over a step of length h, with the noise that it has here."""
        return Bridge(self.distance, self.distance_at(end), self.variance_rate * h)

    def bend(self, code: Procedure) -> Node:
        """The noise of the distance in the step's first half less that in its second, for a step of length 1."""
        return total(entry * code.draw(Stream("midpoint", j)) for j, entry in self.noise.items())

    def steepness(self, way: Vector, place: Vector) -> Node:
        return dot(self.at(self.slopes, place), way)

    def landing(self, place: Vector, way: Vector, target: Term = 0, slope_at: Vector = ()) -> list[Node]:
        """One step of Newton's method along `way`, toward the distance `target`. It is exact for a flat barrier.

        The slope is that at the place itself, unless another is given. Where it vanishes, the place stays as it is.
        """
        amount = finite_or((target - self.distance_at(place)) / self.steepness(way, slope_at or place), 0)
        return [u + amount * entry for u, entry in zip(place, way, strict=True)]

    def foot(self, place: Vector, target: Term = 0) -> list[Node]:
        """A place near the given one that has the distance `target`, found along the normal."""
        for _ in range(NEWTON_STEPS if depends(self.slopes, self.here) else 1):
            place = self.landing(place, self.at(self.normal_way, place), target)
        return list(place)


def signed_barriers(equation: Equation, conditions: Vector) -> list[Barrier]:
    """The located barriers of any conditions, each turned so that crossing it can only help them to hold."""
    found, seen, pending = [], set(), [(condition, True) for condition in simplified(conditions)]
    while pending:
        node, is_true = signed = pending.pop(0)
        if signed in seen:
            continue
        seen.add(signed)
        if node.op in COMPARISONS:
            found.append(Barrier.of(equation, node) if is_true else Barrier(equation, ~node, margin(node)))
        elif node.op == "select":
            pending += [(node.args[0], not is_true), *[(arg, is_true) for arg in node.args]]
        elif node.is_boolean:
            pending += [(arg, is_true != (node.op == "logical_not")) for arg in node.args]
    return [barrier for barrier in found if barrier.is_located]


def barriers_of_union(equation: Equation, conditions: Vector) -> list[Barrier] | None:
    """The barriers of the sets whose union the conditions describe, or None if they are no such union."""
    found, pending = [], [(condition, True) for condition in simplified(conditions, splits_parameters=False)]
    while pending:
        node, is_true = pending.pop(0)
        if node.op == "logical_not":
            pending.append((node.args[0], not is_true))
        elif node.op == ("logical_or" if is_true else "logical_and"):
            pending += [(arg, is_true) for arg in node.args]
        elif node.op in COMPARISONS and (barrier := Barrier.of(equation, node)).is_located:
            found.append(barrier if is_true else Barrier(equation, ~node, -barrier.distance))
        elif not node.is_constant:
            return None
    return list(dict.fromkeys(found))
