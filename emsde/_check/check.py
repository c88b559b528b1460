"""`check`: the paper's five assumptions, on the region that paths can reach.

1. The drift and the diffusion are bounded.
2. The diffusion is Lipschitz.
3. The drift is Lipschitz between its discontinuities, which lie on smooth surfaces of positive reach.
4. The noise across those surfaces does not vanish.
5. Alpha is bounded and smooth.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from emsde._check.boundedness import Verdict, boundedness
from emsde._check.region import Region, reachable_region
from emsde._check.report import Finding, Report
from emsde._geometry.bounds import AlphaSampler
from emsde._geometry.discontinuities import Violation
from emsde._geometry.graph_surface import Graph
from emsde._geometry.level_set import LevelSet
from emsde._geometry.probing import at_time, directions, lengths
from emsde._graph.calculus import partial_derivatives
from emsde._graph.functions import dot, select, sqrt
from emsde._graph.nodes import Node, Vector, state
from emsde._graph.traversal import is_opaque, substitute, walk
from emsde._model.dynamics import Dynamics
from emsde._model.geometry import diffusion_discontinuity, diffusion_switches, geometry_of
from emsde._model.model import Model, with_overrides
from emsde._problem.options import Options
from emsde._problem.pilots import free_paths
from emsde._problem.problem import Problem
from emsde._problem.reading import read_problem
from emsde._types import Params

# The third derivatives of a surface in more dimensions than this are too many to examine.
_MOST_CURVED_DIMENSIONS = 12


def check(model: Model, x0: ArrayLike, t_span: float | Sequence[float], *, params: object = None) -> Report:
    """Tests the paper's five assumptions on a model, for paths from `x0`.

    Returns:
        A `Report`.

    Raises:
        TypeError, ValueError: If an argument is wrong. The message names it.

    Example:
        >>> emsde.check(emsde.Model(lambda t, x: -np.sign(x), 1), 0, 1).ok
        True
    """
    # This refuses a parameter that has a value for each path.
    _, values = with_overrides(model, params)
    problem = read_problem(model, x0, t_span, Options(params=params), paths=len(np.atleast_2d(x0)))
    dynamics = problem.dynamics
    region = reachable_region(problem, values)
    surface, samplers = _check_surface(dynamics, values, region)
    noise, alpha, c0 = _check_alpha(samplers, problem, values)
    findings = (
        _check_bounded(dynamics, values, region),
        _check_diffusion(dynamics, values, region),
        surface,
        noise,
        alpha,
    )
    return Report(findings, c0)


def _doubt_or_failure(name: str, subject: str, verdict: Verdict) -> Finding | None:
    if verdict.outcome == "bounded":
        return None
    if verdict.outcome == "unknown":
        return Finding(name, "cannot tell", f"{subject} could not be proved bounded, nor shown not to be")
    what = "grows without bound" if verdict.outcome == "grows" else verdict.outcome
    return Finding(name, "fails", f"{subject} {what}", verdict.witness)


def _worst(findings: Iterable[Finding | None]) -> Finding | None:
    """The first failure, or else the first doubt."""
    found = [finding for finding in findings if finding]
    return min(found, key=lambda finding: finding.status != "fails", default=None)


def _slopes(nodes: Vector, x: Vector) -> list[Node]:
    return [slope for slopes in partial_derivatives(_without_ties(nodes), x) for slope in slopes]


def _without_ties(nodes: Vector) -> Vector:
    """sign(g) and heaviside(g) have a third branch, in which g is 0. The slope of g there is no slope of theirs."""
    flattened = {}
    for node in walk(nodes):
        if node.op == "select" and node.args[0].op == "less" and node.args[0].args[0].is_zero:
            margin, rest = node.args[0].args[1], node.args[2]
            if rest.op == "select" and rest.args[0] is (margin < 0):
                (on_the_tie,) = substitute([rest.args[2]], {margin: 0})
                flattened[node] = select(node.args[0], node.args[1], select(rest.args[0], rest.args[1], on_the_tie))
    return substitute(nodes, flattened)


def _check_bounded(dynamics: Dynamics, params: Params, region: Region) -> Finding:
    name, equation = "bounded coefficients", dynamics.equation
    drift, diffusion = (boundedness(nodes, region, params) for nodes in (equation.drift, equation.noise_entries))
    worst = _worst([_doubt_or_failure(name, "the drift", drift), _doubt_or_failure(name, "the diffusion", diffusion)])
    sizes = f"about {drift.size:.3g} in the drift and {diffusion.size:.3g} in the diffusion"
    return worst or Finding(name, "holds", f"proved; the largest entries seen are {sizes}")


def _check_diffusion(dynamics: Dynamics, params: Params, region: Region) -> Finding:
    name, entries = "Lipschitz diffusion", dynamics.equation.noise_entries
    if is_opaque(entries):
        return Finding(name, "cannot tell", "the diffusion is a black box")
    if violation := diffusion_discontinuity(dynamics, params):
        return Finding(name, "fails", violation.what, violation.witness)
    verdict = boundedness(_slopes(entries, dynamics.equation.x), region, params)
    if finding := _doubt_or_failure(name, "its slope", verdict):
        return finding
    if diffusion_switches(dynamics, params):
        return Finding(name, "cannot tell", "it has a switch that was never seen to switch, and so may jump")
    return Finding(name, "holds", f"its slope is proved bounded, and is at most about {verdict.size:.3g}")


def _check_surface(dynamics: Dynamics, params: Params, region: Region) -> tuple[Finding, list[AlphaSampler] | None]:
    """The samplers are None unless the surfaces are known, and stay apart."""
    name, equation = "regular surface", dynamics.equation
    if is_opaque(equation.coefficients):
        return Finding(name, "cannot tell", "a coefficient is a black box"), None
    slopes = boundedness(_slopes(equation.drift, equation.x), region, params)
    pieces = _doubt_or_failure(name, "between its discontinuities, the drift's slope", slopes)
    samplers, gap, violation = geometry_of(dynamics, params)
    if violation:
        found = Finding(name, "cannot tell" if violation.is_doubt else "fails", violation.what, violation.witness)
        return _worst([found, pieces]) or found, None
    surfaces = [sampler.surface for sampler in samplers.values()]
    reach = min([gap / 2, *[surface.reach for surface in surfaces]])
    detail = f"{', '.join(map(repr, surfaces))}, with reach {reach:.3g}" if surfaces else "the drift is continuous"
    too_sharp = None if reach > 1e-7 else Finding(name, "fails", detail)
    bends = [_check_curvature(name, surface, region) for surface in surfaces if isinstance(surface, Graph)]
    bends += [_check_level_set(name, surface, region) for surface in surfaces if isinstance(surface, LevelSet)]
    return _worst([too_sharp, *bends, pieces]) or Finding(name, "holds", detail), list(samplers.values())


def _check_curvature(name: str, graph: Graph, region: Region) -> Finding | None:
    """With s = sqrt(1 + |f'|^2), the curvature of x = f(y) lies between |f''| / s^3 and |f''| / s."""
    y = graph._others(state(graph.dim))
    _, slope, hessian = graph._expand(y)
    second = [entry for row in hessian for entry in row if not entry.is_zero]
    if second and graph.dim > _MOST_CURVED_DIMENSIONS:
        return Finding(name, "cannot tell", f"{graph} has too many dimensions for its curvature to be bounded")
    stretch = sqrt(1 + dot(slope, slope))
    if boundedness([entry / stretch for entry in (*second, *_slopes(second, y))], region, {}).outcome == "bounded":
        return None
    at_least = boundedness([entry / stretch**3 for entry in second], region, {})
    subject = f"the curvature of {graph}"
    if at_least.witness is None:
        return Finding(name, "cannot tell", f"{subject}, or its slope, could not be proved bounded")
    return _doubt_or_failure(name, subject, at_least)


def _check_level_set(name: str, surface: LevelSet, region: Region) -> Finding | None:
    """If f'' is at most K sqrt(|f'|^2 + f^2), the gradient turns only slowly near f = 0, so the reach is positive."""
    x = state(surface.dim)
    margin, slope, hessian = surface._expand(x)
    second = [entry for row in hessian for entry in row if not entry.is_zero]
    if sum(not entry.is_zero for entry in slope) > _MOST_CURVED_DIMENSIONS:
        return Finding(name, "cannot tell", f"{surface} has too many dimensions for its curvature to be bounded")
    size = sqrt(dot(slope, slope) + margin**2)
    if boundedness([entry / size for entry in (*second, *_slopes(second, x))], region, {}).outcome == "bounded":
        return None
    return Finding(name, "cannot tell", f"the curvature of {surface}, or its slope, could not be proved bounded")


def _check_alpha(
    samplers: list[AlphaSampler] | None, problem: Problem, params: Params
) -> tuple[Finding, Finding, float | None]:
    """The findings on the noise across the surfaces and on alpha, and the least such noise."""
    noise, alpha = "non-parallelity", "regular alpha"
    if samplers is None:
        detail = "this needs a regular surface"
        return Finding(noise, "cannot tell", detail), Finding(alpha, "cannot tell", detail), None
    if not samplers:
        return Finding(noise, "holds", "there is no surface"), Finding(alpha, "holds", "there is no surface"), None
    paths = free_paths(problem, params)
    bounds = [sampler.over(sampler.met_by(paths)) for sampler in samplers]
    c0 = min(bound.least_noise for bound in bounds)
    on_noise = Finding(noise, "holds", f"c0 = {c0:.4g}")
    if parallel := next((bound.violation for bound in bounds if bound.is_noise_parallel), None):
        on_noise = Finding(noise, "fails", f"c0 = 0: {parallel.what}", parallel.witness)
    violations = [_growth(sampler) for sampler in samplers if sampler.grows_without_bound]
    violations += [bound.violation for bound in bounds if bound.violation]
    if violations:
        return on_noise, Finding(alpha, "fails", violations[0].what, violations[0].witness), c0
    size, slope = max(bound.size for bound in bounds), max(bound.slope for bound in bounds)
    return on_noise, Finding(alpha, "holds", f"|alpha| <= {size:.3g} and |alpha'| <= {slope:.3g}"), c0


def _growth(sampler: AlphaSampler) -> Violation:
    samples, _ = sampler.surface._drop(at_time(0, 100 * directions(64, sampler.surface.dim)))
    witness = samples[np.nan_to_num(lengths(sampler.alpha(samples))).argmax(), 1:]
    return Violation(f"alpha is unbounded along {sampler.surface}", witness)
