"""Decides whether the transformation applies to a model, and how wide its tubes may be."""

from functools import partial
from typing import NamedTuple, NoReturn

import numpy as np

from emsde._geometry.bounds import Bounds, Gauge
from emsde._geometry.probing import Params
from emsde._geometry.survey import CHANGING_SHAPE, Flaw, Survey, Wall, common_surfaces
from emsde._geometry.switches import first_witness
from emsde._geometry.tubes import BEND, WIDTH, Transformation
from emsde._model import Model
from emsde._schemes.scheme import Setting, require_derivatives
from emsde._validation import warn

_USUAL_STRETCH = 0.25


class Geometry(NamedTuple):
    gauges: dict[Wall, Gauge]
    gap: float  # the least distance between two surfaces
    flaw: Flaw | None


class Design(NamedTuple):
    transformation: Transformation
    c: float
    params: Params


def geometry_of(model: Model, params: Params) -> Geometry:
    def examine() -> Geometry:
        survey = model._survey(params)
        gap, crossing = survey.least_gap()
        flaw = survey.unexplained() or crossing
        walls = [] if flaw else [survey.wall(surface) for surface in survey.surfaces]
        flaw = flaw or next((wall for wall in walls if isinstance(wall, Flaw)), None)
        return Geometry(
            {wall: Gauge(model._equation, wall, params) for wall in walls if isinstance(wall, Wall)}, gap, flaw
        )

    return model._remember(("geometry", *params.items()), examine)


def diffusion_jump(model: Model, params: Params) -> Flaw | None:
    entries = model._equation.noise_entries
    if not entries:
        return None
    survey = model._remember(("diffusion", *params.items()), lambda: Survey(entries, model.dim, params))
    witness = survey.surfaces[0]._bind(params)._home()[0] if survey.surfaces else None
    witness = witness if (seen := first_witness(survey.switches)) is None else seen
    return None if witness is None else Flaw("the diffusion jumps", witness)


def _common_walls(model: Model, param_sets: list[Params]) -> tuple[Wall, ...]:
    walls = {wall: None for params in param_sets for wall in geometry_of(model, params).gauges}
    if all(len(geometry_of(model, params).gauges) == len(walls) for params in param_sets):
        return tuple(walls)
    surveys = [model._survey(params) for params in param_sets]
    chosen = tuple(next(wall for wall in walls if wall.surface == surface) for surface in common_surfaces(surveys))
    if any(survey.misfit(wall) for survey in surveys for wall in chosen):
        raise ValueError(CHANGING_SHAPE)
    return chosen


def _refuse(flaw: Flaw, fix: str = "") -> NoReturn:
    raise ValueError(f"the transformation method does not cover this model: {flaw}. {fix}Euler() still runs it")


def _usual_width(bounds: Bounds) -> float:
    c = min(1 / (6 * bounds.size) if bounds.size else np.inf, bounds.reach / 3, bounds.widest(_USUAL_STRETCH))
    return c if np.isfinite(c) else 1.0


def _widths(gauge: Gauge, setting: Setting, params: Params) -> tuple[float, float]:
    """The default c and the largest safe one."""
    bounds = gauge.home if setting.visit is None else gauge.over(gauge.met_by(setting.visit(params)))
    if bounds.flaw:
        _refuse(bounds.flaw, "" if setting.visit else "If paths do not go there, say where they do with near=. ")
    usual, widest = _usual_width(bounds), bounds.widest(_USUAL_STRETCH)
    # Where it will do, the width that depends on the model alone: then x0 and t_span do not change G.
    if not gauge.home.flaw and usual / 8 <= _usual_width(gauge.home) <= widest:
        usual = _usual_width(gauge.home)
    return usual, bounds.widest(1.0)


def design(setting: Setting, c: float | None) -> Design:
    model = setting.model
    require_derivatives("the transformation method", "drift", model._equation.drift)
    require_derivatives("the transformation method", "diffusion", model._equation.noise_entries)
    usual, largest, bend = np.inf, np.inf, 0.0
    for params in setting.param_sets:
        gauges, gap, flaw = geometry_of(model, params)
        if flaw := diffusion_jump(model, params) or flaw:
            _refuse(flaw)
        for gauge in gauges.values():
            widths = model._remember((gauge, setting.origin), partial(_widths, gauge, setting, params))
            if gauge.grows_without_bound:
                warn(
                    f"alpha is unbounded along {gauge.surface}, which the method's proof does not cover. c suits the "
                    "region that was probed; where alpha outgrows it, the result is an error or a failed path"
                )
            usual, largest = min(usual, widths[0], 0.45 * gap), min(largest, widths[1], gap / 2)
            bend = max(bend, gauge.surface._bend)
    if c is not None and c > largest:
        digit = 10 ** np.floor(np.log10(largest) - 3)
        raise ValueError(
            f"c={c:g} is too large: G may not be invertible, or a tube may pass a surface's reach or meet another. "
            f"The largest safe value is {np.floor(largest / digit) * digit:.4g}; the default is {usual:.4g}"
        )
    walls = _common_walls(model, setting.param_sets)
    c = c or (float(usual) if walls else 1.0)
    return Design(Transformation(model._equation, walls), c, {WIDTH.value[1]: c, BEND.value[1]: bend})
