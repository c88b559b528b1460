"""What a scheme or a stage declares of itself. The estimators read these, and never test for particular features."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, fields
from itertools import chain
from typing import Any

from emsde._graph.nodes import TIME, Node, parameter, variable

# In `Traits.influences`, this stands for random numbers.
CHANCE = variable("chance")
# In `Traits.rates`, this stands for the length of the run.
SPAN = parameter("span of the run")


@dataclass(frozen=True)
class Traits:
    """Each default is the worst case, so what is not declared is refused or taken at its worst."""

    # The bias of a mean falls at least like h to this power. 0 means that no order is known.
    order: float = 0.0
    # The reasons why a path's value may jump as the noise or a parameter moves. Tangents need there to be none.
    discontinuities: tuple[str, ...] = ("a stage is not known to be continuous",)
    # The graphs whose own jumps would be such a reason, because the step does not average them.
    unaveraged: tuple[Node, ...] = ()
    # The reasons why the scheme's limit is not the true value, or why corrections cannot show its bias.
    flaws: tuple[str, ...] = ()
    # The next three set the time scales that a grid must resolve. They are the graphs that a step evaluates at only a
    # few points, the conditions whose barriers it looks for, and the rates at which steps are cut into pieces.
    sampled: tuple[Node, ...] = ()
    conditions: tuple[Node, ...] = ()
    rates: tuple[Node, ...] = ()
    # One over the time that noise takes to cross a narrow opening, which longer steps mostly miss.
    openings: tuple[Node, ...] = ()
    # Pairs of a coordinate and a graph that moves it. With TIME as the coordinate, the graph decides when paths end.
    influences: tuple[tuple[Node, Node], ...] = ((TIME, CHANCE),)
    # Whether steps may be longer than the time scale of the drift's slope.
    allows_stiff_steps: bool = False
    # Whether a stop may be replaced by a survival weight.
    allows_weights: bool = False
    # Whether the end of a step stays normal given its start, so that a jump of the payoff can be smoothed over it.
    allows_smoothing: bool = False
    # Whether a fine path stays coupled to the coarse one when its half steps are swapped, and gains by that.
    allows_twins: bool = False
    # Whether `Lockstep` can do the work, on several grids at once. It runs nothing but a scheme on even steps.
    allows_lockstep: bool = False
    # Whether paths depend only on the time and on W at grid times, as an exact solution f(t, w) assumes.
    allows_exact_solution: bool = False


# The traits of a stage that only measures paths, and does so without error.
NEUTRAL = Traits(
    order=math.inf,
    discontinuities=(),
    influences=(),
    allows_stiff_steps=True,
    allows_weights=True,
    allows_smoothing=True,
    allows_twins=True,
    allows_exact_solution=True,
)


def combined(parts: Iterable[Traits]) -> Traits:
    """The traits of a step with all these parts: the lowest order, what all allow, and the entries that any lists."""
    parts = list(parts)
    whole: dict[str, Any] = {}
    for name in (field.name for field in fields(Traits)):
        values = [getattr(part, name) for part in parts]
        whole[name] = tuple(dict.fromkeys(chain(*values))) if isinstance(values[0], tuple) else min(values)
    return Traits(**whole)
