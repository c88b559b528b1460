"""Decides whether the transformation applies to a model, and how wide its tubes may be."""

from typing import NamedTuple, NoReturn

import numpy as np

from emsde._geometry.bounds import AlphaSampler, Bounds
from emsde._geometry.discontinuities import CHANGING_SHAPE, Discontinuity, Violation, common_surfaces
from emsde._geometry.tubes import BEND, WIDTH, Tubes
from emsde._graph.calculus import require_derivatives
from emsde._model.dynamics import Dynamics, cached
from emsde._model.geometry import diffusion_discontinuity, drift_analysis, geometry_of
from emsde._schemes.fitted import FitContext
from emsde._types import Array, Params

# By default, c keeps |G' - I| below this.
_USUAL_STRETCH = 0.25


class FittedTubes(NamedTuple):
    """G for one model, with its half-width c and the values of the parameters in its code."""

    tubes: Tubes
    c: float
    params: Params


class _Survey(NamedTuple):
    """All that does not depend on a given c."""

    tubes: Tubes
    usual_width: float
    largest_width: float
    bend: float
    cautions: list[str]


def _common_discontinuities(dynamics: Dynamics, param_sets: list[Params]) -> tuple[Discontinuity, ...]:
    """Discontinuities whose formulas hold at every set of parameters, so that one compiled step serves all paths."""
    for_each_set = [geometry_of(dynamics, params).samplers for params in param_sets]
    found = dict.fromkeys(discontinuity for samplers in for_each_set for discontinuity in samplers)
    if all(len(samplers) == len(found) for samplers in for_each_set):
        return tuple(found)
    analyses = [drift_analysis(dynamics, params) for params in param_sets]
    first_on = {discontinuity.surface: discontinuity for discontinuity in reversed(found)}
    chosen = tuple(first_on[surface] for surface in common_surfaces(analyses))
    if any(analysis.misfit(discontinuity) for analysis in analyses for discontinuity in chosen):
        raise ValueError(CHANGING_SHAPE)
    return chosen


def _refuse(violation: Violation, fix: str = "") -> NoReturn:
    raise ValueError(f"the transformation method does not cover this model: {violation}. {fix}Euler() still runs it")


def _usual_width(bounds: Bounds) -> float:
    c = min(1 / (6 * bounds.size) if bounds.size else np.inf, bounds.reach / 3, bounds.widest(_USUAL_STRETCH))
    return c if np.isfinite(c) else 1.0


def _widths(sampler: AlphaSampler, pilot_paths: Array | None) -> tuple[float, float]:
    """The default c and the largest safe one."""
    default = sampler.default_bounds
    bounds = default if pilot_paths is None else sampler.over(sampler.met_by(pilot_paths))
    if bounds.violation:
        fix = "If paths do not go there, say where they do with near=. " if pilot_paths is None else ""
        _refuse(bounds.violation, fix)
    usual, widest = _usual_width(bounds), bounds.widest(_USUAL_STRETCH)
    # The width that depends on the model alone is kept where it suits, so that x0 and t_span do not change G.
    if not default.violation and usual / 8 <= _usual_width(default) <= widest:
        usual = _usual_width(default)
    return usual, bounds.widest(1.0)


@cached
def _survey(dynamics: Dynamics, key: object, *, context: FitContext) -> _Survey:
    require_derivatives("the transformation method", "drift", dynamics.equation.drift)
    require_derivatives("the transformation method", "diffusion", dynamics.equation.noise_entries)
    usual, largest, bend, cautions = np.inf, np.inf, 0.0, []
    for params in context.param_sets:
        samplers, gap, violation = geometry_of(dynamics, params)
        if violation := diffusion_discontinuity(dynamics, params) or violation:
            _refuse(violation)
        paths = context.pilot_paths(params) if context.pilot_paths and samplers else None
        for sampler in samplers.values():
            own_usual, own_largest = _widths(sampler, paths)
            usual, largest = min(usual, own_usual, 0.45 * gap), min(largest, own_largest, gap / 2)
            bend = max(bend, sampler.surface._bend)
            if sampler.grows_without_bound:
                cautions.append(
                    f"alpha is unbounded along {sampler.surface}, which the method's proof does not cover. c suits "
                    "the region that was probed; where alpha outgrows it, the result is an error or a failed path"
                )
    tubes = Tubes(dynamics.equation, _common_discontinuities(dynamics, context.param_sets))
    return _Survey(tubes, usual, largest, bend, cautions)


def fit_tubes(context: FitContext, c: float | None) -> FittedTubes:
    key = context.pilot_key, *[tuple(params.items()) for params in context.param_sets]
    tubes, usual, largest, bend, cautions = _survey(context.dynamics, key, context=context)
    context.cautions.extend(cautions)
    if c is not None and c > largest:
        digit = 10 ** np.floor(np.log10(largest) - 3)
        raise ValueError(
            f"c={c:g} is too large: G may not be invertible, or a tube may pass a surface's reach or meet another. "
            f"The largest safe value is {np.floor(largest / digit) * digit:.4g}; the default is {usual:.4g}"
        )
    if c is None:
        c = float(usual) if tubes.discontinuities else 1.0
    return FittedTubes(tubes, c, {WIDTH.value[1]: c, BEND.value[1]: bend})
