"""The law of a number that has noise of its own, from its conditional law over each path's last step.

Move the step's end along that noise until the number is a. The step's drift, averaged over the bridge to that end, is
then explicit, and so is the normal z(a) that leads there. With W(a) the weight that the path would have there,

    density = W(a) phi(z) z'(a),    chance = W [Y <= a] + W(a) (Phi(z) - [Y <= a]).

The chance's second term has the mean 0, and makes it continuous. The average keeps the kink at a jump of the drift.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from emsde._estimators.distributions.law import LIMIT, POINT, Kind, Law
from emsde._estimators.values import Reader
from emsde._geometry.jump_sizes import finite_or
from emsde._geometry.jumps import piecewise
from emsde._geometry.probing import Probe
from emsde._geometry.switches import steps_in
from emsde._graph.calculus import derivative, derivatives
from emsde._graph.equation import Equation
from emsde._graph.functions import maximum, normal_density, normal_tail, select, sqrt, total
from emsde._graph.linear import difference, is_plus_or_minus
from emsde._graph.nodes import ONE, TIME, ZERO, Node, Vector, is_parameter, parameter, variable, variables
from emsde._graph.solving import peel
from emsde._graph.traversal import depends, is_opaque, substitute
from emsde._model.dynamics import Dynamics, cached
from emsde._problem.jobs import path_traits
from emsde._program.procedure import Procedure
from emsde._run.job import Job, Outcome
from emsde._schemes.averaging import Averaging
from emsde._stages.barrier import Barrier, barriers_of_union
from emsde._stages.control import LENGTH
from emsde._stages.halves import halving
from emsde._stages.last_step import LastStep
from emsde._stages.stage import Stage, Step
from emsde._stages.survival import PAID_AT_STOPS, WEIGHT, weight_if_ending_at
from emsde._stages.value import Value
from emsde._tape.function import PairFunction
from emsde._types import Array

# The noise is judged over a step of this share of the span. It must be at least the second share of the law's scale,
# or a few paths would carry the density at each point.
_STEP, _LEAST_NOISE = 1 / 64, 1 / 100
# Solving for a point and putting the solution back may lose this many times its slack.
_SLACKS = 1e5
_IS_HALVED, _FIRST_HALF = variable("is halved"), variable("first half")


@dataclass(frozen=True, kw_only=True)
class Conditional(Law):
    is_smoothed = True

    def suits(self, samples: Array) -> bool:
        """Whether the last step's law is as above. The samples are the ends of pilot paths that have not stopped."""
        problem, equation = self.problem, self.problem.equation
        if is_opaque([self.of, self.where, *equation.coefficients]) or (solved := _solved(equation, self.of)) is None:
            return False
        has_other_moves = problem.walls or problem.after_step or any(one.rate is None for one in problem.triggers)
        if has_other_moves or problem.scheme.halvings or path_traits(problem).allows_stiff_steps:
            return False
        if problem.conditions and not (self.weighted().is_weighted and all(map(self._ends_in_an_atom, self._barriers))):
            return False
        rate, h = equation.variance_rate(solved[0]), _STEP * (problem.end - problem.start)
        if not len(samples) or steps_in([rate], equation.moving):
            return False
        nodes = [equation.variance_rate(self.of), rate, equation.variance_rate(rate)]
        own, rate_, rate_of_rate = Probe(nodes, len(equation.x), problem.first_params)(samples).T
        is_steady = (rate_ > 0) & (rate_of_rate * h <= rate_**2)
        return bool(is_steady.all() and np.sqrt(np.median(own) * h) >= _LEAST_NOISE * self.points.survey.scale)

    @cached_property
    def _barriers(self) -> list[Barrier]:
        return barriers_of_union(self.problem.equation, self.problem.conditions) or []

    def _ends_in_an_atom(self, barrier: Barrier) -> bool:
        """Whether the paths that stop at the barrier all have one number, or do not count."""
        equation = self.problem.equation
        left_out = barriers_of_union(equation, [~self.where]) or []
        if any(difference(barrier.distance, one.distance).is_zero for one in left_out):
            return True
        own, others = equation.slopes_of(self._linear), equation.slopes_of(barrier.distance)
        is_parallel = own.keys() == others.keys() and (len(own) == 1 or own == others)
        return is_parallel and not depends([self.of, barrier.distance], [TIME])

    @property
    def _linear(self) -> Node:
        return (_solved(self.problem.equation, self.of) or (self.of,))[0]

    @property
    def _obstacles(self) -> tuple[str, ...]:
        edges = piecewise([self.where], self.problem.dynamics.dim).margins
        is_sound = all(is_plus_or_minus(edge, [one.distance for one in self._barriers]) for edge in edges)
        return () if is_sound else ("where has an edge that is no barrier of the stop",)

    @property
    def _paid_at_stops(self) -> tuple[Node, ...]:
        """For each barrier, the mass that counts there, and that times the number."""
        masses = [barrier.holds & self.where for barrier in self._barriers]
        return tuple(node for mass in masses for node in (mass, select(mass, self.of, 0)))

    def _observers(self, is_coarser: bool) -> tuple[Stage, ...]:
        return (LastStep(self._linear, halving(is_coarser, self.is_mirrored)),)

    def _valuers(self) -> tuple[Value, ...]:
        return ()

    @property
    def _observed(self) -> Vector:
        equation = self.problem.equation
        stops = [*WEIGHT.variables, *variables(PAID_AT_STOPS, len(self._paid_at_stops))] if self.is_weighted else []
        return [*self._observers(False)[0].slots(equation)[0].variables, *equation.x, *stops]

    def reader(self) -> Reader:
        problem = self.problem
        names = tuple(problem.shared), tuple(problem.varying)
        law = _law(problem.dynamics, self.of, self.where, problem.conditions, self.directions, *names)
        shared = np.tile(list(problem.shared.values()), (len(self.points.at), 1))
        return _LawReader(law, np.column_stack([self.points.at, self.points.limits, shared]))


class _LawReader(NamedTuple):
    law: PairFunction
    scalars: Array

    @property
    def calls_python(self) -> bool:
        return False

    def __call__(self, job: Job, outcome: Outcome) -> Array:
        paths = outcome.saved[:, 0] if job.varying is None else np.hstack([outcome.saved[:, 0], job.varying])
        values = self.law(paths, self.scalars).reshape(len(self.scalars), -1, len(Kind), job.paths)
        return values.swapaxes(0, 1).reshape(-1, job.paths)


def _solved(equation: Equation, of: Node) -> tuple[Node, Node, Node] | None:
    """A linear function of the state, its value where the number is POINT, and the sign of the number's slope in it."""
    left, right, sign = of, POINT, ONE
    while depends(equation.slopes_of(left).values(), equation.x) or steps_in([left], equation.x):
        if (peeled := peel(left, POINT, lambda node: not depends([node], equation.x))) is None:
            return None
        left, right = peeled.left, substitute([peeled.right], {POINT: right})[0]
        sign *= peeled.direction or select(derivative([peeled.right], {POINT: ONE})[0] < 0, -1, 1)
    return left, right, sign


@cached
def _law(
    dynamics: Dynamics,
    of: Node,
    where: Node,
    conditions: tuple[Node, ...],
    directions: tuple[Node | None, ...],
    shared: tuple[str, ...],
    varying: tuple[str, ...],
) -> PairFunction:
    """Its inputs are what `Conditional` observes. In the graphs, the time and the state are the last step's start."""
    equation = dynamics.equation
    barriers, end = barriers_of_union(equation, conditions) or [], variables("end", dynamics.dim)
    step = Step((), equation, Procedure(), TIME, LENGTH, TIME + LENGTH, {}, ZERO, end)
    step = replace(step, weight_before=variable("weight before"), barriers=barriers)
    stops = variables("stops", 1 + 2 * len(barriers)) if conditions else ()
    outputs, inputs = (
        _at_point(step, of, where, stops or [ONE]),
        [TIME, LENGTH, step.weight_before, *step.x, _IS_HALVED, _FIRST_HALF, *end, *stops],
    )
    tangents = [variables(f"tangent {k}", len(inputs)) for k in range(len(directions))]
    moves = [
        dict(zip(inputs, row, strict=True)) | ({seed: ONE} if seed is not None and is_parameter(seed) else {})
        for seed, row in zip(directions, tangents, strict=True)
    ]
    outputs += [finite_or(slope, 0) for slopes in derivatives(outputs, moves) for slope in slopes]
    inputs += [*[name for row in tangents for name in row], *map(parameter, varying)]
    return PairFunction(inputs, [POINT, LIMIT, *map(parameter, shared)], outputs)


def _at_point(step: Step, of: Node, where: Node, stops: Vector) -> list[Node]:
    """The kinds at POINT. `stops` are the weight at the end, and what was paid at the barriers."""
    weight, *paid = stops
    z, moved = _normal_that_leads_to(step, of)
    (reached, counts_there), (linear, target, sign) = step.at_next([of, where], moved), _solved_at_end(step, of)
    # No end gives a point that is out of the number's range, as a negative one is for a root.
    is_in_range = abs(reached - POINT) <= _SLACKS * (LIMIT - POINT)
    at_point = select(counts_there & is_in_range, weight_if_ending_at(step, moved), 0)
    if not depends([z, at_point], step.end):
        # The first half's normal is then independent of both, and may be taken as known.
        z = select(_IS_HALVED, math.sqrt(2) * z - _FIRST_HALF, z)
    # The number itself may be undefined at an end that does not count.
    z, is_before = sign * z, sign * (step.at_next([linear], step.end)[0] - target) <= 0
    (rise,), (value, counts) = derivative([z], {POINT: ONE}), step.at_next([of, where], step.end)
    at_end, is_below = select(counts, weight, 0), select(at_point > 0, is_before, value <= POINT)
    smoothing = finite_or(at_point * (normal_tail(-z) - is_before), 0)
    atoms = list(zip(paid[::2], paid[1::2], strict=True))
    below = at_end * is_below + smoothing + total(select(size <= LIMIT * mass, mass, 0) for mass, size in atoms)
    excess = select(at_end > 0, at_end * maximum(value - POINT, 0), 0)
    excess += total(select(size <= LIMIT * mass, 0, size - POINT * mass) for mass, size in atoms)
    return [below, at_end + total(paid[::2]) - below, finite_or(at_point * normal_density(z) * rise, 0), excess]


def _solved_at_end(step: Step, of: Node) -> list[Node]:
    return substitute(_solved(step.equation, of) or (), {TIME: step.next})


def _normal_that_leads_to(step: Step, of: Node) -> tuple[Node, Vector]:
    """The step's normal along the number's noise that takes it to POINT, and the end that this leads to."""
    equation, x, h, middle = step.equation, step.x, step.h, step.t + step.h / 2
    (linear, target, _), at_middle = _solved_at_end(step, of), equation.at(middle, x)
    slopes, rate = equation.slopes_of(linear), at_middle.variance_rate(linear)
    gap = target - substitute([linear], dict(zip(x, step.end, strict=True)))[0]
    moved = [u + gap * (entry / rate) for u, entry in zip(step.end, at_middle.way_of_noise(linear), strict=True)]
    if len(slopes) == 1:
        ((i, slope),) = slopes.items()
        moved[i] = (target - substitute([linear], {x[i]: ZERO})[0]) / slope
    drift = piecewise([equation.drift[i] if i in slopes else ZERO for i in range(len(x))], len(x))
    averaging = Averaging(equation, drift, step.t, x, h)
    shares = averaging.shares(drift.margins, averaging.deviations(drift.margins, moved), moved)
    averaged = averaging.blend(drift, shares, middle, x)
    return (target - linear - h * total(slope * averaged[i] for i, slope in slopes.items())) * (
        1 / sqrt(rate * h)
    ), moved
