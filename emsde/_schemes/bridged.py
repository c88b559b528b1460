"""A step of weak order 2, in which each jump of the drift is averaged over the step's Brownian bridge.

    X <- X + (mu(t, X) + mu(t + h, Y)) h / 2 + N,    Y = X + mu(t, X) h + N

N holds Platen's noise terms, or those of `root_step.py`, and mu is the average of `averaging.py`. Its shares depend on
Y, so they are found in three passes: roughly from X alone, roughly from the end that this gives, and then exactly from
the end that the mean of those two gives. N takes the drift of the first pass. Otherwise the jump would be correlated
with the noise, which leaves a bias of order h wherever the noise varies.
"""

from dataclasses import dataclass, field, replace
from itertools import chain

from emsde._geometry.jump_sizes import may_be_undefined
from emsde._geometry.jumps import START_TIME, Piecewise, piecewise, start_state
from emsde._graph.calculus import require_derivatives
from emsde._graph.equation import Equation
from emsde._graph.functions import approximately, select, select_each, sqrt, total
from emsde._graph.nodes import INFINITY, TIME, ZERO, Node, Vector
from emsde._model.dynamics import Dynamics, cached
from emsde._model.geometry import diffusion_switches
from emsde._program.numbering import Streams
from emsde._program.procedure import Procedure, Stream
from emsde._schemes.averaging import Averaging, Share
from emsde._schemes.commutation import where_not_commuting
from emsde._schemes.euler import FITTED_EULER
from emsde._schemes.fitted import EXPLICIT, FitContext, FittedScheme, Move
from emsde._schemes.interfaces import barriers_on_jumps, before_barriers, interfaces_of
from emsde._schemes.layered import layered
from emsde._schemes.root_step import RootStep
from emsde._schemes.roots import roots_of
from emsde._schemes.scheme import Scheme


@dataclass(frozen=True)
class Bridged(Scheme):
    """A scheme for expectations: it is of weak order 2, and averages each jump of the drift over the step.

    Integrals along its paths are averaged in the same way. A call that uses it raises `ValueError` if a coefficient
    is a black box. Where the diffusion jumps across a surface, it takes a step of order 1 by the skew law instead.
    A coordinate whose noise is a square root stays inside its range.

    Example:
        >>> pulse = emsde.Model(lambda t, x: 100 * (0.3 <= t < 0.32), 0)
        >>> emsde.simulate(pulse, 0, 1, steps=2, scheme=emsde.Bridged()).final.round(12)
        array([[2.]])
    """

    weak_order = 2.0

    def _fit(self, context: FitContext) -> FittedScheme:
        dynamics, equation = context.dynamics, context.dynamics.equation
        require_derivatives("Bridged", "drift", equation.drift)
        require_derivatives("Bridged", "diffusion", equation.noise_entries)
        if interfaces_of(context):
            return layered(context)
        has_areas = any(where_not_commuting(dynamics, params) for params in context.param_sets)
        closed = barriers_on_jumps(context)
        drift, diffusion = _piecewise_coefficients(dynamics, closed)
        streams = tuple(Stream("bridge", Streams.JUMPS_OF_NOISE + j) for j in equation.columns if diffusion.jumps)
        # Swapping the half steps flips the fine path's Levy area, which then no longer matches the coarse one. So a
        # step with areas has no twin.
        traits = replace(EXPLICIT, order=2.0, allows_twins=not has_areas)
        if any(diffusion_switches(dynamics, params) for params in context.param_sets):
            traits = replace(traits, discontinuities=("the diffusion jumps",))
        roots = roots_of(dynamics, context.param_sets)
        return _Averaged(
            has_areas,
            drift,
            diffusion,
            traits=traits,
            averaged_drift=drift,
            closed=closed,
            roots=roots,
            streams=streams,
        )


@cached
def _piecewise_coefficients(dynamics: Dynamics, closed: tuple[Node, ...]) -> tuple[Piecewise, Piecewise]:
    equation = before_barriers(dynamics.equation, closed)
    return piecewise(equation.drift, dynamics.dim), piecewise(equation.noise_entries, dynamics.dim, in_time_only=True)


@dataclass(frozen=True)
class _Averaged(FittedScheme):
    """`Bridged`, fitted to a model. The diffusion's jumps are those in time."""

    has_areas: bool
    drift: Piecewise = field(compare=False)
    diffusion: Piecewise = field(compare=False)

    def unaveraged(self, equation: Equation) -> Vector:
        return ()

    def advance(self, code: Procedure, equation: Equation, move: Move, fault: Node) -> Vector:
        t, x, h, *_ = move
        averaging, margins = Averaging(equation, self.drift, t, x, h), self.drift.margins

        def moved(drift: Vector, noise: Vector) -> list[Node]:
            return roots.inside(
                [approximately(u + kick + rate * h) for u, rate, kick in zip(x, drift, noise, strict=True)]
            )

        at_start = averaging.deviations(margins, x)
        first = averaging.rough_shares(margins, at_start, x)
        first_drift = averaging.blend(self.drift, first, t, x)
        noise, roots = self._noise(code, equation, move, first_drift)
        second = averaging.rough_shares(margins, at_start, moved(first_drift, noise))
        damped = {margin: Share((first[margin].above + second[margin].above) / 2) for margin in margins}
        guess = moved(averaging.blend(self.drift, damped, t, x), noise)
        shares = averaging.shares(margins, averaging.deviations(margins, guess), guess)
        drift = averaging.blend(self.drift, shares, t, x)
        guess = moved(drift, noise)
        later = averaging.blend(self.drift, shares, t + h, guess)
        end = roots.settled(
            [
                approximately(u + kick + a * h + (b - a) * (h / 2))
                for u, kick, a, b in zip(x, noise, drift, later, strict=True)
            ]
        )
        if may_be_undefined(equation.coefficients, equation.x):
            # The step looks at points that the path need not reach. If a coefficient is undefined there, it is Euler's.
            is_defined, eulers = abs(total(end)) < INFINITY, FITTED_EULER.advance(code, equation, move, fault)
            end = select_each(is_defined, end, eulers)
        if move.shares is None:
            return end
        known = code.let([*end, *chain(*shares.values())])
        move.shares.update(zip(shares, map(Share, known[len(x) :: 2], known[len(x) + 1 :: 2]), strict=True))
        return known[: len(x)]

    def _noise(self, code: Procedure, equation: Equation, move: Move, drift: Vector) -> tuple[list[Node], RootStep]:
        t, x, h, dw, _ = move
        midpoints: dict[int, Node] = {}

        def area(r: int, j: int) -> Node:
            """The area between the step's two halves, scaled to have the variance of the whole."""
            if not self.has_areas:
                return ZERO
            midpoints.update({k: code.draw(Stream("midpoint", k)) for k in (r, j) if k not in midpoints})
            return sqrt(h / 2) * (midpoints[r] * dw[j] - midpoints[j] * dw[r])

        if not self.diffusion.jumps:
            roots = RootStep(equation, self.roots, {}, move, drift)
            return roots.noise(area), roots
        margins, in_time = self.diffusion.margins, Averaging(equation, self.drift, START_TIME, start_state(len(x)), h)
        shares = in_time.shares(margins, [ZERO] * len(margins), x)
        averaged = equation.with_noise_entries(in_time.blend(self.diffusion, shares, TIME, equation.x))
        roots = RootStep(averaged, self.roots, {START_TIME: t}, move, drift)
        terms = zip(roots.noise(area), self._rest_of_variance(code, equation, move), strict=True)
        return [a + b for a, b in terms], roots

    def _rest_of_variance(self, code: Procedure, equation: Equation, move: Move) -> list[Node]:
        """Where the diffusion jumps within a step, its mean misses the jump times the bridge at that moment."""
        t, x, h, *_ = move
        averaging, rest = Averaging(equation, self.drift, t, x, h), code.declare([0] * len(x))
        entries = [(i, j) for j, column in equation.columns.items() for i in column]
        for jump in self.diffusion.jumps:
            (a,), (b,) = averaging.at([jump.margin], t, x), averaging.at([jump.margin], t + h, x)
            with code.when(a * b < 0):
                moment = a / (a - b)
                columns = dict.fromkeys(entries[k][1] for k in jump.sizes)
                bridges = {j: code.draw(Stream("bridge", Streams.JUMPS_OF_NOISE + j), at=moment) for j in columns}
                grown = list(rest)
                for k, size in zip(jump.sizes, averaging.at(list(jump.sizes.values()), t, x), strict=True):
                    i, j = entries[k]
                    grown[i] += select(a < 0, -size, size) * sqrt(h) * bridges[j]
                code.assign(rest, grown)
        return rest
