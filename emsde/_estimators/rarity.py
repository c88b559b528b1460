"""What a sample may have missed: values that are possible, but that few of its paths or none have met."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from emsde._estimators.mixture import Mixture
from emsde._estimators.moments import Moments
from emsde._estimators.regularity import is_polynomial
from emsde._estimators.sampling import gather_within
from emsde._estimators.valuation import Sum, Valuation
from emsde._geometry.jumps import piecewise
from emsde._geometry.switches import steps_in
from emsde._graph.intervals import enclose, interval
from emsde._graph.nodes import TIME, Node, state
from emsde._graph.traversal import bind, dependents, is_opaque
from emsde._problem.call_tracer import PAYOFF
from emsde._problem.jobs import path_traits
from emsde._problem.problem import Problem
from emsde._run.budget import Budget
from emsde._run.scheduler import Scheduler
from emsde._run.tasks import PathError
from emsde._schemes.traits import CHANCE, Traits
from emsde._stages.value import RUNNING
from emsde._types import Array, Flags

# With fewer exceptional paths than this, their count is uncertain by over a third, and so is the standard error.
FEWEST_HITS = 8
# With fewer than this, the 95% interval of their chance does not even leave out 0.
_FEWEST_HITS_TO_TELL = 4
# A variance that rests on fewer paths than this is a sign of a tail that the sample has only begun to see.
FEWEST_CARRIERS = 5
# A sample of fewer paths than this says little about its own shape, and its user knows that it is rough.
_FEWEST_PATHS = 100
_PILOT_STEPS = 64


class Possible(NamedTuple):
    """What the graphs say of each entry of a value."""

    # A bound on how far apart two paths can be. It is 0 if chance cannot reach the entry, and may be infinite.
    spread: Array
    # The largest jump of the payoff that has a bound. However ordinary the sample looks, a path may lie beyond it.
    jump: Array
    # Whether a stop can cut off a running payoff. A rare path may then gain next to nothing, whatever the others do.
    may_lose_all: bool
    # How often one path meets the rarest event that has a constant rate.
    rarest_event: float


def possible_values(value: Sum) -> Possible:
    spreads, jumps, may_lose_all, rarest_events = zip(*map(_possible, value), strict=True)
    sizes = np.abs([one.factor for one in value])[:, None]
    return Possible((sizes * spreads).sum(axis=0), (sizes * jumps).sum(axis=0), any(may_lose_all), min(rarest_events))


def unseen_in(moments: Moments, value: Sum, scheduler: Scheduler) -> Flags:
    """The entries of the value in which paths that a sample has not met may matter more than those that it has."""
    size = math.prod(value[0].shape)
    if moments.paths < _FEWEST_PATHS:
        return np.zeros(size, bool)
    hits, spread = (value[0].pooled(values[:size]) for values in (moments.hits, moments.spread))
    is_rare = np.minimum(hits, moments.paths * rarest_event_of(value[0])) < _FEWEST_HITS_TO_TELL
    has_jump = any(steps_in(one.payoff, [TIME, *state(one.problem.dynamics.dim)]) for one in value if one.payoff)
    if not (is_rare.any() or has_jump):
        return np.zeros(size, bool)
    possible = possible_values(value)
    is_rare &= ~cancels(moments, value, scheduler, Budget())
    # One path beyond such a jump would move the mean by more than its standard error.
    is_far = (possible.jump > spread * 2) & (possible.jump / moments.paths > value[0].pooled(moments.stderr[:size]))
    return (is_rare & (possible.spread > 0)) | (is_far & (not value[0].is_smoothed))


def rests_on_few_paths(moments: Moments, valuation: Valuation, rarest_event: float) -> Flags:
    """An event that is common over the span is still rare before the early times of a curve."""
    shares = valuation.durations / (valuation.problem.end - valuation.problem.start)
    is_early = np.repeat(shares < FEWEST_HITS / moments.paths / rarest_event, math.prod(valuation.shape) // len(shares))
    return (moments.hits < FEWEST_HITS) | (moments.carriers < FEWEST_CARRIERS) | np.resize(is_early, len(moments.hits))


def plausible_spread(spread: Array, is_sparse: Flags, valuation: Valuation) -> Array:
    """Where few paths have varied much at one point of a curve, they may yet vary as much as at any other."""
    units = np.resize(valuation.units, len(spread))
    return np.where(is_sparse, valuation.pooled(spread / units) * units, spread)


def cancels(moments: Moments, value: Sum, scheduler: Scheduler, budget: Budget) -> Flags:
    """The entries that are the same on all paths because their noise cancels, and not because an event is rare."""
    size, one = math.prod(value[0].shape), value[0]
    is_constant = moments.spread[:size] == 0
    # Polynomials have no regions for a rare path to reach.
    has_regions = one.traits.conditions or one.traits.discontinuities
    if not has_regions and is_polynomial([*(() if one.is_smoothed else one.payoff), *one.traits.sampled], one.problem):
        return is_constant
    # A gain of exactly 0 may mean that no path has gone where the two sets of parameters differ.
    is_constant &= any(term.is_mirrored for term in value) | (moments.mean[:size] != 0)
    alone = Mixture([replace(one, directions=(), smoothed=frozenset())])
    most_cost = _FEWEST_PATHS * alone.most_cost(_PILOT_STEPS)
    if len(value) > 1 and is_constant.any() and most_cost <= budget.for_pilots().left:
        with suppress(PathError):
            pilot = gather_within(budget, alone.sampling(_PILOT_STEPS, _FEWEST_PATHS), scheduler, most_cost)
            return is_constant & (pilot.hits >= FEWEST_HITS)
    return np.zeros(size, bool)


def _possible(valuation: Valuation) -> Possible:
    problem = valuation.problem
    random = set() if _stops_at_once(problem) else _random_variables(valuation.traits, problem)
    box, spreads = {TIME: interval(problem.start, problem.end)}, []
    for name, nodes in ((PAYOFF, valuation.payoff), (RUNNING, valuation.running)):
        if not nodes:
            continue
        bounds, reached = enclose(bind(nodes, problem.shared), box), dependents(nodes, random)
        is_random = np.array([node in reached for node in nodes])
        widths = np.array([bound.high - bound.low for bound in bounds])
        if name == RUNNING and TIME in random:
            # A path may stop at once, and then gains nothing.
            is_random[:], widths = True, np.array([np.ptp([0, bound.low, bound.high]) for bound in bounds])
        widths = np.where(is_random, np.nan_to_num(widths, nan=np.inf, posinf=np.inf), 0)
        at_points = valuation.at_each_point(widths).reshape(len(valuation.may_vary), -1)
        spreads.append(at_points * valuation.durations[:, None] if name == RUNNING else at_points)
    spread, jump = reduce(np.add, spreads), np.zeros(max(len(valuation.payoff), 1))
    for one in piecewise(valuation.payoff, problem.dynamics.dim).jumps:
        for entry, bound in zip(one.sizes, enclose(bind(list(one.sizes.values()), problem.shared), box), strict=True):
            jump[entry] = max(jump[entry], np.nan_to_num(bound.size, nan=0, posinf=0))
    may_lose_all = RUNNING in problem.outputs and bool(problem.conditions) and TIME in random
    jump = np.minimum(valuation.at_each_point(jump).reshape(len(spread), -1), spread)
    return Possible(spread.ravel(), jump.ravel(), may_lose_all, rarest_event_of(valuation))


def rarest_event_of(valuation: Valuation) -> float:
    problem = valuation.problem
    rates = [rate.value for rate in bind(path_traits(problem).rates, problem.shared) if rate.is_constant]
    return float(min(filter(None, rates), default=math.inf)) * (problem.end - problem.start)


def _stops_at_once(problem: Problem) -> bool:
    if len(problem.x0) > 1 or problem.varying or is_opaque(problem.conditions):
        return False
    return any(holds.is_constant and holds.value for holds in problem.at_start(problem.conditions))


def _random_variables(traits: Traits, problem: Problem) -> set[Node]:
    """The coordinates that chance reaches. If it reaches the time of a path's end, it reaches all of them."""
    random, targets = {CHANCE}, [target for target, _ in traits.influences]
    causes = bind([cause for _, cause in traits.influences], problem.shared)
    while TIME not in random:
        reached = dependents(causes, random)
        more = {target for target, cause in zip(targets, causes, strict=True) if cause in reached} - random
        if not more:
            return random
        random |= more
    return {TIME, *problem.equation.x}
