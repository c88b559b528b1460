"""Decides whether the transformation applies to a model, and how wide its tubes may be."""

from functools import partial
from typing import NamedTuple, NoReturn

import numpy as np

from emsde._geometry.bounds import Bounds, Gauge
from emsde._geometry.probing import Params
from emsde._geometry.survey import Flaw, Survey, Wall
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
    def examine() -> list[Flaw]:
        entries = model._equation.noise_entries
        survey = Survey(entries, model.dim, params) if entries else None
        if survey is None:
            return []
        witnesses = [
            switch.witnesses[len(switch.witnesses) // 2, 1:] for switch in survey.switches if len(switch.witnesses)
        ]
        witnesses += [surface._bind(params)._home()[0] for surface in survey.surfaces]
        return [Flaw("the diffusion jumps", witness) for witness in witnesses]

    return next(iter(model._remember(("diffusion jump", *params.items()), examine)), None)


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
    walls: dict[Wall, None] = {}
    usual, largest, bend = np.inf, np.inf, 0.0
    for params in setting.param_sets:
        gauges, gap, flaw = geometry_of(model, params)
        if flaw := diffusion_jump(model, params) or flaw:
            _refuse(flaw)
        for wall, gauge in gauges.items():
            widths = model._remember((gauge, setting.origin), partial(_widths, gauge, setting, params))
            if gauge.grows_without_bound:
                warn(
                    f"alpha is unbounded along {gauge.surface}, which the method's proof does not cover. c suits the "
                    "region that was probed; where alpha outgrows it, the result is an error or a failed path"
                )
            usual, largest = min(usual, widths[0], 0.45 * gap), min(largest, widths[1], gap / 2)
            walls[wall], bend = None, max(bend, gauge.surface._bend)
    if c is not None and c > largest:
        digit = 10 ** np.floor(np.log10(largest) - 3)
        raise ValueError(
            f"c={c:g} is too large: G may not be invertible, or a tube may pass a surface's reach or meet another. "
            f"The largest safe value is {np.floor(largest / digit) * digit:.4g}; the default is {usual:.4g}"
        )
    c = c or (float(usual) if walls else 1.0)
    return Design(Transformation(model._equation, tuple(walls)), c, {WIDTH.value[1]: c, BEND.value[1]: bend})
