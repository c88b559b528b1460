"""Fits a scheme to a problem."""

from dataclasses import replace
from functools import partial

from emsde._graph.nodes import bounded_growth, most_nodes
from emsde._messages import brief, warn
from emsde._problem.pilots import free_paths, key_of_free_paths
from emsde._problem.problem import Problem
from emsde._schemes.euler import FITTED_EULER, Euler
from emsde._schemes.fitted import FitContext
from emsde._schemes.interfaces import has_a_surface_term
from emsde._schemes.scheme import Scheme
from emsde._stages.barrier import barriers_of_union


def with_scheme(problem: Problem, scheme: object, knows_starts: bool = True) -> Problem:
    """The problem as it is stepped by the given scheme. If the starts are known, the scheme may ask for pilot paths."""
    if type(scheme) is Euler and problem.scheme is FITTED_EULER and problem.dynamics.calculus == "ito":
        return problem
    if not isinstance(scheme, Scheme):
        raise TypeError(f"scheme must be a scheme, as in scheme=emsde.Euler(), but is {brief(scheme)}")
    context = context_of(problem)
    if knows_starts:
        context = context._replace(pilot_paths=partial(free_paths, problem), pilot_key=key_of_free_paths(problem))
    with bounded_growth(most_nodes(problem.dynamics.dim)):
        fitted = scheme._fit(context)
    if has_a_surface_term(context) and not fitted.interfaces:
        raise ValueError(
            f'with calculus="{problem.dynamics.calculus}" a diffusion that jumps adds a term on its surface, which '
            f"{scheme} does not take; use Euler() or Bridged()"
        )
    warn(*context.cautions)
    return replace(problem, scheme=fitted)


def context_of(problem: Problem) -> FitContext:
    regions = [*problem.conditions, *[wall.forbidden for wall in problem.walls]]
    closed = [one.distance for region in regions for one in barriers_of_union(problem.equation, [region]) or ()]
    return FitContext(problem.dynamics, problem.param_sets(), [], closed=closed)
