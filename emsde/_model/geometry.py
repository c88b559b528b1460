"""What the paper's theory needs to know of a model's discontinuities. `Transformed` and `check` both read it."""

from functools import partial
from typing import NamedTuple

from emsde._geometry.bounds import AlphaSampler
from emsde._geometry.discontinuities import Discontinuity, SwitchAnalysis, Violation
from emsde._geometry.switches import first_witness
from emsde._model.model import Model
from emsde._types import Params


class Geometry(NamedTuple):
    """The drift's discontinuities and the least distance between them, or what keeps the theory from applying."""

    samplers: dict[Discontinuity, AlphaSampler]
    gap: float
    violation: Violation | None


def geometry_of(model: Model, params: Params) -> Geometry:
    return model._cache.get(("geometry", *params.items()), partial(_examine, model, params))


def _examine(model: Model, params: Params) -> Geometry:
    analysis = model._analysis(params)
    gap, meeting = analysis.least_gap()
    if violation := analysis.unexplained() or meeting:
        return Geometry({}, gap, violation)
    samplers, violations = {}, []
    for found in map(analysis.discontinuity, analysis.surfaces):
        if isinstance(found, Violation):
            violations.append(found)
        else:
            samplers[found] = AlphaSampler(model._equation, found, params)
    return Geometry(samplers, gap, violations[0] if violations else None)


def diffusion_discontinuity(model: Model, params: Params) -> Violation | None:
    entries = model._equation.noise_entries
    if not entries:
        return None
    key = ("diffusion's switches", *params.items())
    analysis = model._cache.get(key, partial(SwitchAnalysis, entries, model.dim, params))
    witness = first_witness(analysis.switches)
    if witness is None and analysis.surfaces:
        witness = analysis.surfaces[0]._bind(params)._default_region()[0]
    return None if witness is None else Violation("the diffusion jumps", witness)
