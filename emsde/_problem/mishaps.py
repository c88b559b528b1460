"""Warns of a map that does not take paths clear of a `when`, and of a barrier that no bridge can follow."""

from emsde._graph.nodes import Node
from emsde._graph.traversal import bind, depends, substitute
from emsde._problem.jobs import path_job
from emsde._problem.pilots import pilot_of
from emsde._problem.problem import Problem
from emsde._problem.vanishing import barriers_at_roots
from emsde._run.budget import Budget
from emsde._run.job import Outcome
from emsde._stages.barrier import signed_barriers
from emsde._stages.when import Mishap, WhenTrigger

_PATHS, _STEPS = 128, 256
_CAUTIONS = {
    Mishap.FALLS_SHORT: "the map of the event {} left its own condition true on some paths, where the event then "
    "waited until the condition ended; let the map take the state all the way out, as x % 1 does and x - 1 may not",
    Mishap.LOSES_OVERSHOOT: "a map put noisy paths right on the edge of the event {}, which leaves a bias of order "
    "sqrt(h); for a periodic box shift the state, as x % 1 does, and for a wall use reflect",
}


def mishaps_in(problem: Problem, outcome: Outcome) -> list[str]:
    return barriers_at_roots(problem) + [
        caution.format(repr(one.name))
        for one in _at_risk(problem)
        for mishap, caution in _CAUTIONS.items()
        if (outcome.slot(one.mishap.name) == mishap).any()
    ]


def mishaps(problem: Problem, budget: Budget | None = None) -> list[str]:
    """An estimator keeps no paths, so it looks at those of a pilot run."""
    budget = budget or Budget()
    if not _at_risk(problem) or budget.left < _PATHS * _STEPS << problem.scheme.halvings:
        return barriers_at_roots(problem)
    outcome = pilot_of(path_job(problem, _STEPS), _PATHS).run()
    budget.spend(outcome.steps_taken.sum())
    return mishaps_in(problem, outcome)


def _at_risk(problem: Problem) -> list[WhenTrigger]:
    """The events whose conditions some such event's map changes, but does not always end with room to spare."""
    whens = [one for one in problem.triggers if isinstance(one, WhenTrigger)]

    def is_safe(one: WhenTrigger, changed: dict[Node, Node]) -> bool:
        distances = [barrier.distance for barrier in signed_barriers(problem.equation, [one.condition])]
        holds, *distances = bind(substitute([one.condition, *distances], changed), problem.shared)
        return not depends([one.condition], changed) or (holds.is_zero and not any(gap.is_zero for gap in distances))

    return [one for one in whens if not all(is_safe(one, other.changed(problem.equation)) for other in whens)]
