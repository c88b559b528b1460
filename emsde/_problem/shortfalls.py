"""Warns of an event whose map moves a path toward the edge of its `when`, but not out of it."""

from emsde._graph.traversal import depends, substitute
from emsde._problem.jobs import path_job
from emsde._problem.pilots import pilot_of
from emsde._problem.problem import Problem
from emsde._run.budget import Budget
from emsde._run.job import Outcome
from emsde._stages.when import WhenTrigger

_PATHS, _STEPS = 128, 256


def shortfalls_in(problem: Problem, outcome: Outcome) -> list[str]:
    return [
        f"the map of the event {one.name!r} left its own condition true on some paths, where the event then waited "
        "until the condition ended; let the map take the state all the way out, as x % 1 does and x - 1 may not"
        for one in _at_risk(problem)
        if (outcome.slot(one.falls_short.name) > 0).any()
    ]


def shortfalls(problem: Problem, budget: Budget | None = None) -> list[str]:
    """An estimator keeps no paths, so it looks at those of a pilot run."""
    budget = budget or Budget()
    if not _at_risk(problem) or budget.left < _PATHS * _STEPS << problem.scheme.halvings:
        return []
    outcome = pilot_of(path_job(problem, _STEPS), _PATHS).run()
    budget.spend(outcome.steps_taken.sum())
    return shortfalls_in(problem, outcome)


def _at_risk(problem: Problem) -> list[WhenTrigger]:
    changes = {one: one.changed(problem.equation) for one in problem.triggers if isinstance(one, WhenTrigger)}
    return [
        one
        for one, changed in changes.items()
        if depends([one.condition], changed) and not substitute([one.condition], changed)[0].is_zero
    ]
