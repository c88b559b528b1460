"""The traits that a problem's own functions give it: how their jumps and kinks lower the order of the bias.

    2       smooth coefficients, or a square root like Heston's, under Bridged
    3/2     a drift or an integrand that jumps on one quantity, under Bridged
    1       jumps on several quantities, or a jump, a kink or another root in the diffusion
    1/2     a diffusion that jumps under a scheme with no skew step, or a payoff that jumps in an occupation time

Each figure is only an upper limit, and the scheme and the stages may declare less.
"""

from dataclasses import replace

import numpy as np

from emsde._geometry.jumps import piecewise
from emsde._geometry.probing import Probe, at_time
from emsde._geometry.staircases import STAIRCASES, own_staircase
from emsde._geometry.switches import steps_in
from emsde._graph.linear import is_plus_or_minus
from emsde._graph.nodes import TIME, Node, Vector
from emsde._graph.traversal import dependents, depends, is_opaque
from emsde._model.geometry import diffusion_switches
from emsde._problem.fitting import context_of
from emsde._problem.jobs import path_traits
from emsde._problem.problem import Problem
from emsde._problem.vanishing import barriers_at_roots
from emsde._schemes.interfaces import interfaces_of
from emsde._schemes.roots import inside, is_of_order_two
from emsde._schemes.traits import NEUTRAL, Traits
from emsde._stages.barrier import signed_barriers
from emsde._types import Array

_POLYNOMIAL = ("variable", "add", "subtract", "multiply", "negative", "square")
_SINGULAR = ("sqrt", "cbrt", "power", "log", "log2", "log10")
_HIDDEN_JUMP = (
    "Bridged averages an occupation time, so that it is never exactly 0, and the payoff jumps in it; use Euler()"
)


def regularity(problem: Problem, payoff: Vector, running: Vector) -> Traits:
    equation, flaws = inside(problem.equation, problem.scheme.roots), barriers_at_roots(problem)
    noise = dependents(equation.noise_entries, equation.x)
    matched = [equation.x[root.coordinate] for root in problem.scheme.roots if is_of_order_two(root, equation)]
    rough = dependents(equation.noise_entries, [x for x in equation.x if x not in matched])
    quantities = {
        frozenset(equation.slopes_of(margin).items()) for margin in _margins([*equation.drift, *running], problem)
    }
    order = 2.0 if not quantities else 1.5 if len(quantities) == 1 else 1.0
    if any(node.op in ("sqrt", "power", "absolute", "minimum", "maximum") for node in rough) or is_opaque(running):
        order = 1.0
    if not is_opaque(noise) and any(diffusion_switches(problem.dynamics, one) for one in problem.param_sets()):
        order = 1.0 if _takes_its_interfaces(problem) else 0.5
    if steps_in([*payoff, *running, *problem.conditions], _occupation_times(problem)):
        order = 0.5
        flaws += [_HIDDEN_JUMP] if problem.scheme.averaged_drift else []
    return replace(NEUTRAL, order=order, flaws=tuple(flaws))


def _takes_its_interfaces(problem: Problem) -> bool:
    """A barrier that lies on an interface, yet lets paths through, has a bridge that knows nothing of the skew law."""
    margins = interfaces_of(context_of(problem))
    barriers = [one.distance for one in signed_barriers(problem.equation, path_traits(problem).conditions)]
    return all(one in problem.scheme.interfaces and not is_plus_or_minus(one, barriers) for one in margins)


def _margins(nodes: Vector, problem: Problem) -> list[Node]:
    """The margins of the graphs' jumps in the state. A jump in time alone is integrated exactly, or at order 1."""
    return (
        []
        if is_opaque(nodes)
        else [one for one in piecewise(nodes, problem.dynamics.dim).margins if depends([one], problem.equation.x)]
    )


def _occupation_times(problem: Problem) -> list[Node]:
    """The coordinates with no noise whose drift jumps where noise crosses. Their laws may have atoms."""
    equation = problem.equation
    return [
        x
        for i, x in enumerate(equation.x)
        if not equation.row(i) and any(map(equation.noise_of, _margins([equation.drift[i]], problem)))
    ]


def harmless_roots(problem: Problem, payoff: Vector, sampled: Vector) -> list[Node]:
    """The coordinates whose moments the scheme matches. That suffices unless a function is singular at their ends."""
    equation = problem.equation
    others = [*payoff, *equation.drift, *[node for node in sampled if node not in equation.noise_entries]]
    return [
        x
        for x in (equation.x[root.coordinate] for root in problem.scheme.roots)
        if not steps_in(payoff, [x]) and not any(node.op in _SINGULAR for node in dependents(others, [x]))
    ]


def jumps_in_time(payoff: Vector, problem: Problem) -> bool:
    """Whether the payoff jumps at a time inside the span. A weight pays at a stop's mean time, and would miss that."""
    in_state = dependents(payoff, problem.equation.x)
    steps = [node for node in steps_in(payoff, [TIME]) if node not in in_state]
    if not steps or is_opaque(steps):
        return bool(steps)
    times = np.linspace(problem.start, problem.end, 1025)
    times[[0, -1]] += np.array([1e-9, -1e-9]) * (problem.end - problem.start)
    samples = at_time(times, np.tile(problem.x0[0], (len(times), 1)))
    return bool(np.ptp(Probe(steps, problem.dynamics.dim, problem.first_params)(samples), axis=0).any())


def is_polynomial(nodes: Vector, problem: Problem) -> bool:
    """Whether the graphs are polynomials in the state, and so have no narrow features."""
    return all(node.op in _POLYNOMIAL for node in dependents(nodes, problem.equation.x))


def steps_for_stairs(nodes: Vector, problem: Problem, samples: Array) -> float:
    """The steps at which one step's noise is a quarter of a stair, so that it seldom passes more than one edge."""
    equation, rates = problem.equation, []
    for node in steps_in(nodes, equation.x):
        if node.op in STAIRCASES:
            argument, edges = own_staircase(node)
            widths = np.ones(1) if edges is None else np.diff(np.unique(np.frombuffer(edges)[1:]))
            rates.append(equation.variance_rate(argument) * (16 / widths.min(initial=np.inf) ** 2))
    if not rates:
        return 0.0
    values = Probe(rates, problem.dynamics.dim, problem.first_params)(samples)
    return float(np.nan_to_num(values, posinf=0).mean(axis=0).max()) * (problem.end - problem.start)
