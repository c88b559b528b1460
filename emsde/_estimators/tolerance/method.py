"""Chooses the scheme for an expectation to a tolerance.

`Bridged` is taken wherever it is sound and its step is short. If its step is long, pilot runs of it and of Euler
forecast what each would need for the tolerance.
"""

import math
from contextlib import suppress
from dataclasses import replace

from emsde._estimators.mixture import Mixture
from emsde._estimators.tolerance.estimator import ToTolerance
from emsde._estimators.tolerance.levels import Levels
from emsde._estimators.tolerance.refinement import Refinement
from emsde._estimators.valuation import Sum, Valuation
from emsde._geometry.switches import steps_in
from emsde._graph.nodes import TIME
from emsde._graph.traversal import dependents, walk
from emsde._problem.fitting import with_scheme
from emsde._problem.jobs import path_traits
from emsde._run.tasks import PathError
from emsde._schemes.bridged import Bridged

# A step of up to this many instructions is always worth its order.
_SHORT_STEP = 2000
# Writing a step of more operations than this would take longer than most whole calls.
_LONG_STEP = 60_000
# Drawing a normal takes about as long as this many instructions, and a switch's shares take this many.
_NORMAL, _SHARES = 20, 150
# The work of each pilot, in instructions.
_PILOT_WORK = 1e9


def bridged_if_sound(value: Sum) -> Sum | None:
    """The valuations on `Bridged` in place of Euler's scheme, or None if it does not suit them."""
    if all(map(_may_suit_bridged, value)):
        # It refuses a step that grows too long to write.
        with suppress(ValueError):
            bridged = [replace(one, problem=with_scheme(one.problem, Bridged())) for one in value]
            _instructions(bridged)
            return bridged if all(one.traits.order >= 1 for one in bridged) else None
    return None


def is_sooner(bridged: Sum, eulers: Sum, estimator: ToTolerance) -> bool:
    if _instructions(bridged) <= _SHORT_STEP:
        return True

    def time_for(value: Sum) -> float:
        budget = estimator.budget.for_pilots(most=_PILOT_WORK / _instructions(value))
        refinement = Refinement(Levels(Mixture(value), estimator.scheduler, budget), estimator.limits)
        try:
            evidence = refinement.reach(estimator.tolerance.aim)
        except PathError:
            return math.inf
        if evidence is None:
            return math.inf
        return (budget.spent + refinement.forecast(evidence, estimator.tolerance.aim(evidence))) * _instructions(value)

    return time_for(eulers) > time_for(bridged)


def _may_suit_bridged(valuation: Valuation) -> bool:
    """A stage whose order is below Euler's own, such as a map at grid times, leaves no scheme anything to gain."""
    equation = valuation.problem.equation
    drift, noise = walk(equation.drift), dependents(equation.noise_entries, equation.x)
    is_diagonal = all(len(column) == 1 for column in equation.columns.values())
    evaluations = 3 if is_diagonal else 2 * len(equation.columns) + 1
    operations = (
        2 * len(drift) + _SHARES * len(steps_in(equation.drift, [TIME, *equation.x])) + evaluations * len(noise)
    )
    return path_traits(valuation.problem).order >= 1 and operations <= _LONG_STEP


def _instructions(value: Sum) -> int:
    return len(value[0].job(1).stepper.compiled.tape) + _NORMAL * len(value[0].problem.equation.columns)
