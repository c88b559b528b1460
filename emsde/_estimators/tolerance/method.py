"""Chooses the scheme for an expectation to a tolerance.

`Bridged` is taken wherever it is sound and its step is short. If its step is long, pilot runs of it and of Euler
forecast what each would need for the tolerance.
"""

import math
from contextlib import suppress

from emsde import _core
from emsde._estimators.mixture import Mixture
from emsde._estimators.tolerance.bias import GRIDS_AHEAD
from emsde._estimators.tolerance.levels import Levels
from emsde._estimators.tolerance.planning import Planner
from emsde._estimators.tolerance.refinement import Refinement
from emsde._estimators.valuation import Terms, running_stages, weighted
from emsde._geometry.jumps import is_step
from emsde._graph.traversal import dependents, is_opaque, walk
from emsde._problem.fitting import with_scheme
from emsde._problem.jobs import path_job
from emsde._problem.problem import Problem
from emsde._run.scheduler import Scheduler
from emsde._run.tasks import PathError
from emsde._schemes.bridged import Bridged
from emsde._schemes.euler import EULER
from emsde._schemes.scheme import Scheme

# A step of up to this many instructions is always worth its order.
_SHORT_STEP = 2000
# Writing a step of more operations than this would take longer than most whole calls.
_LONG_STEP = 60_000
# Drawing a normal takes about as long as this many instructions, and a switch's shares take this many.
_NORMAL, _SHARES = 20, 150
# The work of each pilot, in instructions.
_PILOT_WORK = 1e9


def bridged_if_sound(terms: Terms) -> tuple[Scheme, Terms]:
    """The terms come on Euler's scheme, and stay on it if `Bridged` does not suit them."""
    if all(_may_suit_bridged(problem) for problem, _ in terms):
        # It refuses a diffusion that jumps, and a step that grows too long to write.
        with suppress(ValueError):
            bridged = weighted([(with_scheme(problem, Bridged()), weight) for problem, weight in terms])
            _instructions(bridged)
            return Bridged(), bridged
    return EULER, terms


def soonest_scheme(terms: Terms, scheduler: Scheduler, tol: float, max_cost: float) -> tuple[Scheme, Terms, int]:
    """The same, but on whichever reaches the tolerance sooner. The last number is the pilot runs' cost."""
    scheme, fitted = bridged_if_sound(terms)
    if scheme is EULER or _instructions(fitted) <= _SHORT_STEP:
        return scheme, fitted, 0
    options: dict[Scheme, Terms] = {EULER: weighted(terms), scheme: fitted}
    times, cost = {}, 0
    for scheme, fitted in options.items():
        pilot = Levels(Mixture.of([fitted]), scheduler, min(_PILOT_WORK / _instructions(fitted), max_cost / 16))
        times[scheme] = _forecast(pilot, tol) * _instructions(fitted)
        cost += pilot.cost
    best = min(times, key=times.__getitem__)
    return best, options[best], cost


def _may_suit_bridged(problem: Problem) -> bool:
    """A map or a stop that acts at grid times alone has a bias that no scheme can lower."""
    equation = problem.equation
    if problem.after_step or is_opaque([*equation.coefficients, *problem.conditions]):
        return False
    drift, noise = walk(equation.drift), dependents(equation.noise_entries, equation.x)
    is_diagonal = all(len(column) == 1 for column in equation.columns.values())
    evaluations = 3 if is_diagonal else 2 * len(equation.columns) + 1
    return 2 * len(drift) + _SHARES * sum(map(is_step, drift)) + evaluations * len(noise) <= _LONG_STEP


def _instructions(terms: Terms) -> int:
    problem = terms[0][0]
    tape = path_job(problem, 1, running_stages(problem)).stepper.compiled.tape
    return len(tape) + _NORMAL * len(problem.equation.columns)


def _forecast(levels: Levels, tol: float) -> float:
    """The time that the tolerance would take, in units of a step. It is infinite if the pilot cannot tell."""
    try:
        evidence = Refinement(levels, tol, _core.MAX_STEPS, None).run().evidence
    except PathError:
        return math.inf
    if evidence is None or not evidence.bias.is_falling:
        return math.inf
    grids = range(len(levels.grids) + GRIDS_AHEAD)
    plan = Planner(evidence, tol, grids, grids).within(1e300)
    return plan.price if plan.reaches_tol else math.inf
