"""The paper's five assumptions, probed where paths go."""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from emsde._geometry.bounds import AlphaSampler
from emsde._geometry.discontinuities import Violation
from emsde._geometry.probing import Probe, directions, lengths
from emsde._graph.functions import total
from emsde._graph.nodes import ZERO, parameter
from emsde._graph.traversal import is_opaque
from emsde._messages import show
from emsde._model.geometry import diffusion_discontinuity, geometry_of
from emsde._model.model import Model, as_model, model_of
from emsde._model.parameters import read_overrides
from emsde._problem.fitting import PILOT_PATHS, pilot_paths
from emsde._problem.problem import Problem
from emsde._problem.reading import read_problem
from emsde._tables import Printable, Table
from emsde._types import Array, Params

Status = Literal["holds", "fails", "cannot tell"]

_PUSHES = 12, 48  # in standard deviations of W at the end
_GROWTH = 1.7  # from the first push to the second, beyond which a size counts as unbounded

_UNPROVEN = "Euler, Milstein, Adaptive: they run, but the paper's proof does not apply."
_MEANING = {
    "bounded coefficients": "All schemes run, unproven. Linear growth is usually harmless; faster growth can blow up.",
    "Lipschitz diffusion": f"{_UNPROVEN} Convergence may be slow. Transformed: refuses a diffusion that jumps.",
    "regular surface": f"{_UNPROVEN} Transformed: refuses the model.",
    "non-parallelity": f"{_UNPROVEN} The equation may have no solution. Transformed: refuses the model.",
    "regular alpha": f"{_UNPROVEN} Transformed: refuses, warns, or fails the paths that G does not cover.",
}
_ALL_HOLD = (
    "Euler: the paper proves strong order 1/4 - eps. Transformed: it proves order 1/2. "
    "Milstein, Adaptive: they apply, with orders that are only measured."
)


class Finding(NamedTuple):
    """The verdict on one assumption. `witness` is a point where it fails."""

    name: str
    status: Status
    detail: str
    witness: Array | None = None


@dataclass(frozen=True, repr=False, eq=False)
class Report(Printable):
    """What `check` found. It prints as a table.

    Attributes:
        findings: For each assumption, its `name`, a `status` ("holds", "fails" or "cannot tell"), the evidence as
            `detail`, and as `witness` a state where it fails.
        c0: The least noise seen across a surface, or None if there is no surface.

    Example:
        >>> report = emsde.check(emsde.Model(lambda t, x: -x, 1), 0, 1)
        >>> report.findings[0].name, report.findings[0].status
        ('bounded coefficients', 'fails')
    """

    findings: tuple[Finding, ...]
    c0: float | None

    @property
    def ok(self) -> bool:
        """Whether all five hold."""
        return all(finding.status == "holds" for finding in self.findings)

    def _table(self) -> Table:
        rows = [
            [name, status, detail + ("" if at is None else f"; witness x = {show(at)}")]
            for name, status, detail, at in self.findings
        ]
        notes = [
            f"Without {finding.name}. {_MEANING[finding.name]}"
            for finding in self.findings
            if finding.status != "holds"
        ]
        notes = [*(notes or [_ALL_HOLD]), "This is numerical evidence from where paths go, not proof."]
        return Table("The assumptions of Leobacher and Szölgyenyi", ["assumption", "status", "evidence"], rows, notes)

    def __repr__(self) -> str:
        title, _, rows, notes = self._table()
        lines = [
            textwrap.fill(f"{name:<22}{status:<13}{detail}", 110, subsequent_indent=" " * 35)
            for name, status, detail in rows
        ]
        return "\n".join([title.replace("ö", "oe"), *lines, *[textwrap.fill(note, 110) for note in notes]])


class _Region(NamedTuple):
    """Samples of where paths go, and of where ever rarer ones do."""

    paths: Array
    usual: Array
    rare: Array
    rarest: Array

    def grows(self, size: Callable[[Array], Array]) -> tuple[float, Array | None]:
        """The largest size on usual paths, and a point where it is far larger, if it keeps growing."""
        usual, rare, rarest = (np.nan_to_num(size(samples), nan=np.inf, posinf=np.inf) for samples in self[1:])
        for samples, sizes in ((self.usual, usual), (self.rarest, rarest)):
            if np.isinf(sizes).any() or sizes.max() > _GROWTH * max(usual.max(), rare.max()):
                return usual.max(), samples[sizes.argmax(), 1:]
        return usual.max(), None


def check(
    model: Model, x0: ArrayLike, t_span: float | Sequence[float], *, params: Mapping[str, float] | None = None
) -> Report:
    """Tests the paper's five assumptions on a model, for paths from `x0`.

    Returns:
        A `Report`.

    Raises:
        TypeError, ValueError: If an argument is wrong. The message names it.

    Example:
        >>> emsde.check(emsde.Model(lambda t, x: -np.sign(x), 1), 0, 1).ok
        True
    """
    values = read_overrides(as_model(model).params, params)
    region = _explore(read_problem(model, x0, t_span, paths=len(np.atleast_2d(x0))), values)
    surface, samplers = _check_surface(model, values)
    noise, alpha, c0 = _check_discontinuities(samplers, region)
    return Report(
        (_check_bounded(model, values, region), _check_diffusion(model, values, region), surface, noise, alpha), c0
    )


def _explore(problem: Problem, params: Params) -> _Region:
    """A drift added to W makes rare paths common, and keeps them where the equation can go."""
    model, columns = problem.model, problem.model._equation.columns
    names = {j: f"push {j}" for j in columns}
    drift = [
        mu + total(parameter(names[j]) * columns[j][i] for j in columns) for i, mu in enumerate(model._equation.drift)
    ]
    pushed = model_of(replace(model._equation, drift=drift), {**params, **dict.fromkeys(names.values(), 0.0)})
    driven = replace(problem, model=pushed)
    ways = directions(PILOT_PATHS, max(len(names), 1)).T / np.sqrt(problem.end - problem.start)
    runs = [pilot_paths(driven, dict(zip(names.values(), push * ways, strict=False))) for push in (0, *_PUSHES)]
    return _Region(runs[0], *[paths[np.isfinite(paths).all(axis=2)] for paths in runs])


def _check_bounded(model: Model, params: Params, region: _Region) -> Finding:
    name, sizes = "bounded coefficients", []
    for what, nodes in (("drift", model._equation.drift), ("diffusion", model._equation.noise_entries or [ZERO])):
        probe = Probe(nodes, model.dim, params)
        size, witness = region.grows(lambda samples, probe=probe: lengths(probe(samples)))  # type: ignore[misc]
        if witness is not None:
            return Finding(name, "fails", f"the {what} keeps growing, or is undefined, as paths stray", witness)
        sizes.append(f"|{what}| <= {size:.3g}")
    return Finding(name, "holds", " and ".join(sizes) + " on usual paths, with no growth on rare ones")


def _check_diffusion(model: Model, params: Params, region: _Region) -> Finding:
    name, entries = "Lipschitz diffusion", model._equation.noise_entries
    if not entries:
        return Finding(name, "holds", "there is no noise")
    if not is_opaque(entries) and (violation := diffusion_discontinuity(model, params)):
        return Finding(name, "fails", violation.what, violation.witness)
    probe = Probe(entries, model.dim, params)

    def quotients(a: Array, b: Array) -> Array:
        b = np.column_stack([a[:, 0], b[:, 1:]])
        return lengths(probe(a) - probe(b)) / np.maximum(lengths(a - b), 1e-300)

    # Zooms in on the steepest part of many segments. A finite slope settles; an infinite one keeps rising.
    a, b = region.usual[::8], np.random.default_rng(0).permutation(region.usual)[::8]
    segments, slopes = np.arange(len(a)), []
    with np.errstate(all="ignore"):
        constant, witness = region.grows(lambda samples: quotients(samples, np.roll(samples, 1, axis=0)))
        for _ in range(8):
            knots = np.linspace(a, b, 17)
            pieces = np.nan_to_num([quotients(left, right) for left, right in pairwise(knots)])
            steepest = np.clip(pieces.argmax(axis=0), 1, 14)
            a, b = knots[steepest - 1, segments], knots[steepest + 2, segments]
            slopes.append(pieces.max(axis=0))
    if slopes[-1].max() > 2 * slopes[-4].max():
        return Finding(name, "fails", "its slope is unbounded near a point", a[slopes[-1].argmax(), 1:])
    if witness is not None:
        return Finding(name, "fails", "its slope keeps growing, or is undefined, as paths stray", witness)
    return Finding(name, "holds", f"with a constant of about {max(constant, slopes[-4].max()):.3g}")


def _check_surface(model: Model, params: Params) -> tuple[Finding, list[AlphaSampler] | None]:
    name = "regular surface"
    if is_opaque(model._equation.coefficients):
        return Finding(name, "cannot tell", "a coefficient is a black box"), None
    samplers, gap, violation = geometry_of(model, params)
    if violation:
        return Finding(name, "cannot tell" if violation.is_doubt else "fails", violation.what, violation.witness), None
    surfaces = [sampler.surface for sampler in samplers.values()]
    reach = min([gap / 2, *[surface.reach for surface in surfaces]])
    detail = f"{', '.join(map(repr, surfaces))}, with reach {reach:.3g}" if surfaces else "the drift does not jump"
    return Finding(name, "holds" if reach > 1e-7 else "fails", detail), list(samplers.values())


def _check_discontinuities(
    samplers: list[AlphaSampler] | None, region: _Region
) -> tuple[Finding, Finding, float | None]:
    names = "non-parallelity", "regular alpha"
    if not samplers:
        status, detail = (
            ("cannot tell", "this needs a regular surface") if samplers is None else ("holds", "there is no surface")
        )
        return Finding(names[0], status, detail), Finding(names[1], status, detail), None  # type: ignore[arg-type]
    bounds = [sampler.over(sampler.met_by(region.paths)) for sampler in samplers]
    c0, violations = (
        min(bound.least_noise for bound in bounds),
        [bound.violation for bound in bounds if bound.violation],
    )
    parallel = next((bound.violation for bound in bounds if bound.is_noise_parallel), None)
    noise = (
        Finding(names[0], "fails", f"c0 = 0: {parallel.what}", parallel.witness)
        if parallel
        else Finding(names[0], "holds", f"c0 = {c0:.4g}")
    )
    violations = [_growth(sampler, region) for sampler in samplers if sampler.grows_without_bound] + violations
    if violations:
        return noise, Finding(names[1], "fails", violations[0].what, violations[0].witness), c0
    size, slope = max(bound.size for bound in bounds), max(bound.slope for bound in bounds)
    return noise, Finding(names[1], "holds", f"|alpha| <= {size:.3g} and |alpha'| <= {slope:.3g}"), c0


def _growth(sampler: AlphaSampler, region: _Region) -> Violation:
    samples, _ = sampler.surface._drop(region.rarest)
    witness = samples[np.nan_to_num(lengths(sampler.alpha(samples))).argmax(), 1:]
    return Violation(f"alpha is unbounded along {sampler.surface}", witness)
