"""What the paper's theory needs to know of a model's discontinuities. `Transformed` and `check` both read it."""

from typing import NamedTuple

from emsde._geometry.bounds import AlphaSampler
from emsde._geometry.discontinuities import Discontinuity, SwitchAnalysis, Violation
from emsde._geometry.surfaces import Surface
from emsde._geometry.switches import SuspectedJump, discontinuous_switches, first_witness
from emsde._graph.traversal import is_opaque
from emsde._model.dynamics import Dynamics, cached
from emsde._types import Params


class Geometry(NamedTuple):
    """The drift's discontinuities and the least distance between them, or what keeps the theory from applying."""

    samplers: dict[Discontinuity, AlphaSampler]
    gap: float
    violation: Violation | None


@cached
def drift_analysis(dynamics: Dynamics, params: Params) -> SwitchAnalysis:
    return SwitchAnalysis(dynamics.equation.drift, dynamics.dim, params, dynamics.given_surfaces)


def surfaces_of(dynamics: Dynamics, params: Params) -> list[Surface]:
    if dynamics.given_surfaces is not None:
        return list(dynamics.given_surfaces)
    if is_opaque(dynamics.equation.drift):
        raise ValueError(
            "the drift is a black box, so its discontinuities cannot be found; pass them as Model(..., surfaces=[...])"
        )
    return drift_analysis(dynamics, params).surfaces


@cached
def geometry_of(dynamics: Dynamics, params: Params) -> Geometry:
    analysis = drift_analysis(dynamics, params)
    gap, meeting = analysis.least_gap()
    if violation := analysis.unexplained() or meeting:
        return Geometry({}, gap, violation)
    samplers, violations = {}, []
    for found in map(analysis.discontinuity, analysis.surfaces):
        if isinstance(found, Violation):
            violations.append(found)
        else:
            samplers[found] = AlphaSampler(dynamics.equation, found, params)
    return Geometry(samplers, gap, violations[0] if violations else None)


@cached
def diffusion_switches(dynamics: Dynamics, params: Params) -> list[SuspectedJump]:
    return discontinuous_switches(dynamics.equation.noise_entries, dynamics.dim, params)


@cached
def diffusion_discontinuity(dynamics: Dynamics, params: Params) -> Violation | None:
    if not diffusion_switches(dynamics, params):
        return None
    analysis = SwitchAnalysis(dynamics.equation.noise_entries, dynamics.dim, params)
    witness = first_witness(analysis.switches)
    if witness is None and analysis.surfaces:
        witness = analysis.surfaces[0]._bind(params)._default_region()[0]
    return None if witness is None else Violation("the diffusion jumps", witness)
