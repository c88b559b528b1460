"""A scheme that has been fitted to a model: the code of its move, and what it declares."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

from emsde._geometry.jumps import Piecewise
from emsde._graph.equation import Equation
from emsde._graph.nodes import Node, Vector
from emsde._model.dynamics import Dynamics
from emsde._program.procedure import Procedure, Stream
from emsde._schemes.averaging import Share
from emsde._schemes.roots import Root
from emsde._schemes.traits import NEUTRAL, Traits
from emsde._types import Array, Params

# The Brownian increment for each column of the diffusion that is not zero.
Increments = Mapping[int, Node]

# The traits of an explicit step of weak order 1.
EXPLICIT = replace(NEUTRAL, order=1.0, allows_stiff_steps=False, allows_twins=False, allows_lockstep=True)
UNAVERAGED = "the scheme does not average a jump"


class Move(NamedTuple):
    """A step of length h from the time t and the variables x, or the first part of such a step."""

    t: Node
    x: Vector
    h: Node
    dw: Increments
    # A scheme that averages jumps notes here the share of the step in which each margin was positive.
    shares: dict[Node, Share] | None = None


class FitContext(NamedTuple):
    """What a scheme may look at when it is fitted to a call."""

    dynamics: Dynamics
    # The model's parameters. If they differ between paths, these are a few sets that span their range.
    param_sets: list[Params]
    # The scheme appends what the call should warn of.
    cautions: list[str]
    # If it is known where paths start, this gives some for a set of parameters, as (paths, times, 1 + dim).
    pilot_paths: Callable[[Params], Array] | None = None
    # Contexts with equal keys have the same pilot paths.
    pilot_key: Hashable = None
    # The distances to the barriers that no path gets beyond, because they are walls or stops.
    closed: Vector = ()


@dataclass(frozen=True, kw_only=True)
class FittedScheme(ABC):
    """Compiled steps are cached by their schemes, so the fields that decide the code are the ones that are compared."""

    traits: Traits = field(default=EXPLICIT, compare=False)
    # Which limits on the step the scheme is known to have, so that a call can warn when they are passed.
    stability: Literal["explicit", "implicit", "unknown"] = field(default="explicit", compare=False)
    # The drift with its jumps, if the scheme averages them over each step. Integrals then average theirs too.
    averaged_drift: Piecewise | None = field(default=None, compare=False)
    # The margins of the diffusion's jumps, if the scheme steps across them by their own law.
    interfaces: tuple[Node, ...] = ()
    # The distances to the barriers on which the diffusion jumps. The step is given only their near side's noise.
    closed: tuple[Node, ...] = ()
    # The coordinates whose noise vanishes like a square root, if the scheme keeps them inside their ends.
    roots: tuple[Root, ...] = ()
    # The random numbers that the scheme draws, besides the Brownian path.
    streams: tuple[Stream, ...] = ()
    # The values of the scheme's own parameters, and the reasons for which it may fail a path.
    params: Params = field(default_factory=dict, compare=False)
    faults: Mapping[int, str] = field(default_factory=dict, compare=False)
    # The steps per unit of time that the present state calls for, and how often the core may halve a step to get there.
    density: Node | None = None
    halvings: int = field(default=0, compare=False)

    def unaveraged(self, equation: Equation) -> Vector:
        """The coefficients whose own jumps would make the move jump."""
        return equation.coefficients

    def as_stepped(self, equation: Equation, h: Node) -> Equation:
        """The equation with the noise that a move of length h really has. Barriers take their bridges from it."""
        return equation

    @abstractmethod
    def advance(self, code: Procedure, equation: Equation, move: Move, fault: Node) -> Vector:
        """Writes the code for a move, and returns the state after it.

        A scheme that gives NaN on purpose assigns a key of `faults` to the variable `fault`.
        """
