"""Which grids can count as evidence of the bias: those whose step is short beside every time scale of the problem.

Coarser grids may all miss the same thing. They then agree with each other, and are all wrong. The graphs say which
scales there are, and a pilot run shows how large each is where the paths go.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from emsde._estimators.regularity import harmless_roots, is_polynomial, steps_for_stairs
from emsde._estimators.tolerance.barrier_scales import time_to_feel_the_place, times_to_turn
from emsde._estimators.tolerance.pacing import Pace
from emsde._estimators.tolerance.ramps import time_for_ramps
from emsde._estimators.tolerance.time_scales import steps_for_time
from emsde._estimators.valuation import Valuation
from emsde._geometry.conditions import atoms, simplified
from emsde._geometry.probing import Probe, lengths
from emsde._geometry.switches import steps_in
from emsde._graph.calculus import derivatives
from emsde._graph.functions import total
from emsde._graph.nodes import ONE, TIME, ZERO, Node, Vector, constant, is_parameter
from emsde._graph.traversal import dependents, depends, is_opaque, substitute, walk
from emsde._problem.pilots import follow
from emsde._problem.stability import PILOT_PATHS, has_slope, longest_stable_step
from emsde._run.budget import Budget
from emsde._schemes.euler import FITTED_EULER
from emsde._schemes.traits import SPAN
from emsde._stages.barrier import Barrier, signed_barriers
from emsde._stages.time_change import grown_time
from emsde._types import Array

_PATHS, _CHORDS = 64, 32
# Each chord between two states of a pilot path is cut into 2, 4, ... pieces, this many times.
_HALVINGS = 6
_MOST_SLOPES, _MOST_BARRIERS = 32, 16
# An unstable step may throw every pilot path into a stop, and so hide all scales. Finer pilots tell that from a
# barrier that is just near.
_MOST_STEPS_TO_SEE_A_PATH = 2**14
# A barrier is far if reaching it takes this many times as long as the span, or as a step.
_FAR = 64
# In three dimensions, a ball whose time to turn is this share of the time to reach it gets one path in 100,000.
_POINT_LIKE = 1e-10
_PERIODIC = ("sin", "cos", "tan", "fmod", "floor")


class Scales(NamedTuple):
    # The steps of the finest grid in the first window of evidence, and the words for what needs them.
    steps: float
    cause: str
    # What the places that paths come to leave of the order of the bias. It is 0 if none is known.
    order: float = math.inf
    # The steps that the state's own scales need, without those of functions of the time.
    in_space: float = 0.0
    # The same without the details of barriers, which do not change how paths move.
    in_motion: float = 0.0


class _Detail(NamedTuple):
    """Something along a barrier that steps must resolve."""

    longest_step: float
    # The bias of steps that are longer than this is only of order 1/2.
    rough_from: float
    cause: str


def stable_steps(valuation: Valuation, budget: Budget, steps: int, most: int) -> int | None:
    """The first doubling of `steps` at which a step twice as long would still be stable, if that is at most `most`."""
    problem = valuation.problem
    if valuation.traits.allows_stiff_steps or not has_slope(problem.dynamics):
        return steps
    while steps <= most and PILOT_PATHS * steps <= budget.for_pilots().left:
        budget.spend(PILOT_PATHS * steps)
        longest = longest_stable_step(problem, _on_even_steps(valuation).job(steps), followed_steps=steps, safety=2)
        if longest is None:
            return steps
        # Where paths have blown up, the slopes there overstate what is needed, so the search goes on in stages.
        shortfall = 2 * (problem.end - problem.start) / steps / longest
        steps *= 2 ** min(max(math.ceil(math.log2(shortfall)), 1), 3)
    return None


def _on_even_steps(valuation: Valuation) -> Valuation:
    """The coarse steps of `Adaptive` are the ones at risk, and an even run of them has a known cost."""
    problem = valuation.problem
    return replace(valuation, problem=replace(problem, scheme=FITTED_EULER)) if problem.scheme.halvings else valuation


def scales_of(valuation: Valuation, budget: Budget, stable: int) -> Scales:
    problem, traits, span = valuation.problem, valuation.traits, valuation.problem.end - valuation.problem.start
    sampled = _with_slopes(traits.sampled, valuation)
    staircases = [*traits.sampled, *valuation.payoff] if valuation.directions else problem.equation.noise_entries
    in_space, steps, pilot = Scales(1, ""), max(stable, _CHORDS), None
    # A pilot that is far too coarse may go where no path does, so it is run again on the steps that it asks for.
    while _PATHS * steps <= budget.for_pilots().left:
        budget.spend(_PATHS * steps)
        pilot = _Pilot(valuation, steps)
        in_space = max(
            Scales(span / pilot.time_to_feel_the_drift(), "the drift's change within a step"),
            Scales(span / pilot.time_to_cross(sampled), "a narrow strip"),
            Scales(span / pilot.time_to_cross_a_ramp(), "a thin ramp in the diffusion"),
            Scales(span / pilot.time_to_a_barrier(traits.conditions), "the nearness of the barriers"),
            Scales(span / pilot.time_to_a_corner(), "the start's nearness to a corner of the stop"),
            Scales(span * pilot.rate(traits.rates), "the rate of the events"),
            Scales(span * pilot.rate(traits.openings), "a narrow opening or layer"),
            Scales(steps_for_stairs(staircases, problem, pilot.samples), "a staircase in the noise or in a slope"),
        )
        if pilot.meets_vanishing_noise(harmless_roots(problem, valuation.payoff, traits.sampled)):
            in_space = in_space._replace(order=0.0)
        elif pilot.may_pay_by_the_side_of_a_wide_corner(valuation.payoff):
            in_space = in_space._replace(order=0.5)
        may_overshoot = pilot.ends_at_once and has_slope(problem.dynamics) and steps < _MOST_STEPS_TO_SEE_A_PATH
        if in_space.steps <= 16 * steps and not may_overshoot:
            break
        steps *= 8
    details = [*pilot.bends(traits.conditions), *pilot.changes_along(valuation.typical_payoffs)] if pilot else []
    on_barriers = max((Scales(span / one.longest_step, one.cause) for one in details), default=in_space)
    finest, order = max(in_space.steps, on_barriers.steps), in_space.order
    if any(one.rough_from * max(finest, 1) < span / 2 for one in details):
        order = min(order, 0.5)
    scales = max(scale_in_time(valuation), in_space, on_barriers)
    return scales._replace(order=order, in_space=finest, in_motion=in_space.steps)


def scales_at(pace: Pace, even: Scales, valuation: Valuation) -> Scales:
    """The scales for uneven steps. A function of the time may have a pulse anywhere, and is followed to the end."""
    steps = even.steps
    if pace.first_step < 1:
        steps = max(even.in_space * pace.longest_at_stake, scale_in_time(valuation, pace).steps)
    return even._replace(steps=steps * pace.stretch)


def _with_slopes(nodes: Vector, valuation: Valuation) -> list[Node]:
    """A term that is 0 at the present parameters still sets a scale for the derivative in them."""
    seeds = [{seed: ONE} for seed in valuation.directions if seed is not None and is_parameter(seed)]
    if len(seeds) > _MOST_SLOPES:
        # One irregular mixture of the directions shows what any of them would.
        seeds = [{seed: constant(math.sin(k * k + 1)) for k, one in enumerate(seeds) for seed in one}]
    return list(dict.fromkeys([*nodes, *[slope for row in derivatives(nodes, seeds) for slope in row]]))


def scale_in_time(valuation: Valuation, pace: Pace | None = None) -> Scales:
    problem, traits = valuation.problem, valuation.traits
    averaged = _with_slopes([node for node in traits.sampled if node not in traits.unaveraged], valuation)
    # The time at which a path is paid varies only if it can stop.
    exact = [*averaged, *(valuation.payoff if problem.conditions else ())]
    others = [*_with_slopes(traits.unaveraged, valuation), *traits.conditions]
    if pace:
        clock = {TIME: grown_time(TIME, problem.start, problem.end - problem.start, pace.first_step)}
        exact, others = substitute(exact, clock), substitute(others, clock)
    steps = max(steps_for_time(problem, exact, is_exact=True), steps_for_time(problem, others, is_exact=False))
    return Scales(
        steps, "what a black box may do in time" if is_opaque(traits.sampled) else "a function's change in time"
    )


class _Pilot:
    """The states of a few paths, and the chords between each and the next. Each method gives the longest good step."""

    def __init__(self, valuation: Valuation, steps: int) -> None:
        self._problem = problem = valuation.problem
        self._span, self._h = problem.end - problem.start, (problem.end - problem.start) / steps
        # The early times show where paths go if most stop soon.
        early, even = (
            2.0 ** np.arange(math.floor(math.log2(steps / _CHORDS))),
            np.rint(np.linspace(0, steps, _CHORDS + 1)),
        )
        samples, is_running, _ = follow(_on_even_steps(valuation).job(steps), _PATHS, steps, np.union1d(early, even))
        is_usable = is_running & np.isfinite(samples).all(axis=2)
        self.samples, has_chord = samples[is_usable], is_usable[:, :-1] & is_usable[:, 1:]
        self.ends_at_once = not is_usable[:, np.union1d(early, even) >= 8].any()
        # A large model keeps fewer chords, so that examining them takes about as long for any.
        kept = slice(None, None, 1 + int(has_chord.sum()) * max(problem.dynamics.dim, 4) // 4096)
        self._starts, self._strides = samples[:, :-1][has_chord][kept], np.diff(samples, axis=1)[has_chord][kept]
        elapsed, self._strides[:, 0] = self._strides[:, 0].copy(), 0
        equation = problem.equation
        self._noisy = (
            [] if is_opaque(equation.noise_entries) else [i for i in range(len(equation.x)) if equation.row(i)]
        )
        rates = [total(entry**2 for entry in equation.row(i).values()) for i in self._noisy]
        self._variance_rates = np.nan_to_num(self._at(rates, self._starts))
        # The time for a piece of each chord. Noise takes a quarter of the time for half the way, and drift takes half.
        pieces = 2.0 ** np.arange(_HALVINGS + 1)[:, None]
        with np.errstate(all="ignore"):
            squares = np.square(self._strides[:, 1:][:, self._noisy]).sum(axis=1)
            self._durations = np.fmin(squares / self._variance_rates.sum(axis=1) / pieces**2, 4 * elapsed / pieces)

    def _at(self, nodes: Vector, samples: Array) -> Array:
        if not nodes:
            return np.empty((len(samples), 0))
        return Probe(nodes, self._problem.dynamics.dim, {**self._problem.shared, SPAN.value[1]: self._span})(samples)

    def _changes(self, nodes: Vector) -> tuple[Array, Array]:
        """The largest and the total change of the graphs over the pieces of chords, as (halvings, chords, graphs)."""
        points = self._starts + np.linspace(0, 1, 2**_HALVINGS + 1)[:, None, None] * self._strides
        values = self._at(nodes, points.reshape(-1, points.shape[2])).reshape(*points.shape[:2], len(nodes))
        values = np.where(np.isfinite(values).all(axis=0), values, 0)
        changes = [np.abs(np.diff(values[:: 2 ** (_HALVINGS - k)], axis=0)) for k in range(_HALVINGS + 1)]
        return np.array([change.max(axis=0) for change in changes]), np.array(
            [change.sum(axis=0) for change in changes]
        )

    def time_to_feel_the_drift(self) -> float:
        """The step h in which the drift's change J moves a path as far as the noise does: J h = sigma sqrt(h).

        For a jump that is (sigma / J)^2, and for a slope it is one over the slope.
        """
        equation = self._problem.equation
        drift = [equation.drift[i] for i in self._noisy]
        if is_opaque(drift) or not len(self._starts) or not (set(drift) & dependents(drift, equation.x)):
            return math.inf
        largest, _ = self._changes(drift)
        # A narrow bump shows only in the shorter pieces, but a longer step meets it too.
        change = np.maximum.accumulate(largest[::-1])[::-1]
        variance_rate = np.maximum(self._variance_rates, np.median(self._variance_rates, axis=0))
        # Where the noise is too weak to matter, paths slide along a jump. It is then enough that the change moves a
        # path by a small share of the range that paths cover.
        with np.errstate(over="ignore"):
            extent = np.ptp(self.samples[:, 1:][:, self._noisy], axis=0)
        with np.errstate(all="ignore"):
            longest = np.fmax(variance_rate / change**2, extent / 256 / change).min(axis=2)
        durations = self._durations.copy()
        durations[0] = math.inf
        # One chord may pass close to a pole that paths seldom come near, so the second shortest time counts.
        return float(np.sort(np.fmin(durations, longest).max(axis=0))[:2][-1])

    def time_to_cross(self, nodes: Vector) -> float:
        """The step at which pieces of chords show most of each graph's ups and downs: (width / sigma)^2 of a strip.

        The drift of a coordinate with noise is left out. Until its change is felt, only its average matters.
        """
        equation = self._problem.equation
        felt, in_state = {equation.drift[i] for i in self._noisy}, dependents(nodes, equation.x)
        nodes = [node for node in nodes if node in in_state and node not in felt and not is_opaque([node])]
        if not len(self._starts) or is_polynomial(nodes, self._problem):
            return math.inf
        variations = self._changes(nodes)[1].sum(axis=1)
        halvings = (variations < 0.7 * variations[-1]).any(axis=1).sum()
        # Steps that are longer than a chord may all meet a periodic function at one phase.
        longest = self._span / _CHORDS if any(node.op in _PERIODIC for node in walk(nodes)) else math.inf
        return min(float(self._durations[halvings].mean()), longest / 2**halvings) if halvings else longest

    def time_to_cross_a_ramp(self) -> float:
        entries = self._problem.equation.noise_entries
        if not self._noisy or not len(self._starts) or is_polynomial(entries, self._problem):
            return math.inf
        return time_for_ramps(self._problem, self._noisy, self._starts, self._strides, self._durations[0])

    def time_to_a_barrier(self, conditions: Vector) -> float:
        """A share of the time that the path which is farthest from all barriers needs to reach one.

        Between two barriers that is (gap / sigma)^2. It also bounds how long paths last, and the time between resets.
        """
        times = self._times_to(self._barriers(conditions), self.samples)
        return float(times.min(axis=0, initial=math.inf).max(initial=0)) / 2 or math.inf

    def time_to_a_corner(self) -> float:
        """The time from the start to its second nearest barrier. A step takes each barrier as if it were alone."""
        times = np.sort(self._times_to(self._barriers(self._problem.conditions), self.samples[:1]), axis=None)
        return float(times[1]) if len(times) > 1 and times[1] > 0 else math.inf

    def bends(self, conditions: Vector) -> list[_Detail]:
        """Steps must resolve a barrier's typical bend. If paths seldom hit it, it need only be far beside a step.

        The bend nearest to the start counts too, but needs no step shorter than the time to reach it.
        """
        samples, details = self.samples[:: 1 + len(self.samples) * self._problem.dynamics.dim // 64], []
        for barrier, to_reach in self._barriers_from_the_start(conditions):
            turns = times_to_turn(barrier, self._problem, samples)
            typical = float(np.median(turns))
            nearest = float(self._times_to([barrier], samples).min()) if math.isfinite(typical) else 0.0
            is_a_point = len(barrier.noise) > 2 and typical < _POINT_LIKE * to_reach
            is_seldom_hit = is_a_point or nearest > _FAR * self._span
            longest = min(max(typical, to_reach / _FAR if is_seldom_hit else 0), max(float(turns[0]), to_reach))
            details.append(_Detail(longest, typical, "the curvature of a barrier"))
        return details

    def changes_along(self, payoff: Vector) -> list[_Detail]:
        """Paths spread along a barrier while they come to it, which evens out any finer detail of the payoff."""
        times = [
            (time_to_feel_the_place(barrier, self._problem, payoff, self.samples[0]), to_reach)
            for barrier, to_reach in self._barriers_from_the_start(self._problem.conditions)
            if to_reach > 0
        ]
        cause = "the payoff's change along a barrier"
        return [_Detail(max(time, to_reach / 2), to_reach, cause) for time, to_reach in times if math.isfinite(time)]

    def _barriers_from_the_start(self, conditions: Vector) -> list[tuple[Barrier, float]]:
        """The nearest barriers in the state, each with the time from the start to it."""
        barriers = self._barriers(conditions)
        pairs = zip(barriers, self._times_to(barriers, self.samples[:1]).ravel().tolist(), strict=False)
        in_state = [(one, time) for one, time in pairs if depends([one.distance], self._problem.equation.x)]
        return sorted(in_state, key=lambda pair: pair[1])[:_MOST_BARRIERS]

    def _barriers(self, conditions: Vector) -> list[Barrier]:
        return [Barrier.of(self._problem.equation, atom) for atom in atoms(simplified(conditions))]

    def _times_to(self, barriers: list[Barrier], samples: Array) -> Array:
        """A row for each barrier, and a column for each sample."""
        nodes = [node for one in barriers for node in (one.distance, one.variance_rate, one.speed)]
        if not nodes or is_opaque(nodes) or not len(samples):
            return np.empty((0, 0))
        distance, variance_rate, speed = self._at(nodes, samples).reshape(len(samples), -1, 3).T
        with np.errstate(all="ignore"):
            times = np.fmin(distance**2 / variance_rate, np.abs(distance / speed))
        return np.asarray(np.nan_to_num(times, nan=math.inf, posinf=math.inf))

    def may_pay_by_the_side_of_a_wide_corner(self, payoff: Vector) -> bool:
        """Within a step's noise of a corner, a step cannot tell which side is hit first. A share h^(pi / 2a) of the
        paths come that near to a corner of the angle a, which exceeds pi / 2 if the sides' noises are correlated.
        """
        equation, conditions = self._problem.equation, self._problem.conditions
        if not steps_in(substitute(payoff, dict.fromkeys(conditions, ONE)), equation.x) or not len(self.samples):
            return False
        barriers = signed_barriers(equation, conditions)
        noises = [barrier.noise.get(j, ZERO) for barrier in barriers for j in equation.columns]
        if len(barriers) < 2 or not noises or is_opaque(noises):
            return False
        samples = self.samples[:: 1 + len(self.samples) // 16]
        ways = self._at(noises, samples).reshape(len(samples), len(barriers), -1)
        with np.errstate(all="ignore"):
            ways = ways / lengths(ways)[..., None]
            correlations = ways @ ways.swapaxes(1, 2)
        return bool(((correlations > 1e-9) & (correlations < 1 - 1e-9)).any())

    def rate(self, rates: Vector) -> float:
        """The mean number of events in a unit of time. Steps are cut at events, so longer ones are all alike."""
        if not len(self.samples):
            return 0.0
        return 2 * float(
            np.nan_to_num(self._at([rate for rate in rates if not is_opaque([rate])], self.samples)).mean(axis=0).sum()
        )

    def meets_vanishing_noise(self, harmless: Vector) -> bool:
        """Whether the argument of a root in the diffusion, and in no harmless coordinate, is often near 0."""
        equation = self._problem.equation
        noise = dependents(equation.noise_entries, equation.x)
        roots = [node.args[0] for node in noise if node.op in ("sqrt", "power") and node.args[0] in noise]
        roots = [root for root in roots if not depends([root], harmless)]
        if not roots or is_opaque(noise) or not len(self.samples):
            return False
        values = self._at([*roots, *map(equation.variance_rate, roots)], self.samples)
        argument, variance_rate = np.hsplit(values, 2)
        return bool(((argument**2 <= variance_rate * min(self._h, self._span / 64)).mean(axis=0) > 0.02).any())
