"""`Event` and `Reflection`, as users write them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

from emsde._messages import brief
from emsde._tracing.callbacks import BlackBox
from emsde._validation import as_array, as_number


@dataclass(frozen=True, eq=False)
class Event:
    """Something that happens to a path at a moment, after which the path goes on. It takes one of three triggers.

    Args:
        do: The map `f(t, x, ...)` that gives the state after the event. With an argument `rng`, it can draw random
            marks as from NumPy's `Generator`. None only notes the event.
        when: A condition. The event fires each time that it comes to hold, and at the start if it holds there.
        at: Times at which it fires, on or off the grid, or `f(t, x, ...)` that gives them from parameters alone.
        rate: A number or `f(t, x, ...)`: it fires as a point process of that intensity.

    Raises:
        TypeError, ValueError: If there is not exactly one trigger, or if the times or the rate are not sound.

    Example:
        >>> dose = emsde.Event(lambda t, x: x + 1, at=[0.3, 0.7])
        >>> run = emsde.simulate(emsde.Model(0, 0), 0, 1, steps=1, events={"dose": dose})
        >>> print(run.final, run.event_counts["dose"], run.event_times["dose"][0])
        [[2.]] [2] [0.3 0.7]
    """

    do: object = None
    _: KW_ONLY
    when: object = None
    at: ArrayLike | Callable[..., object] | None = None
    rate: object = None

    def __post_init__(self) -> None:
        if sum(trigger is not None for trigger in (self.when, self.at, self.rate)) != 1:
            raise TypeError("an Event takes exactly one of when=, at= and rate=, as in Event(do, rate=1.0)")
        if self.at is not None and not is_function(self.at):
            times = as_array("at", self.at)
            if times.ndim > 1:
                raise ValueError(f"at must be a time or a list of times, but has shape {times.shape}")
            object.__setattr__(self, "at", np.sort(np.ravel(times)))
        if self.when is not None and not is_function(self.when):
            raise TypeError(f"when must be a condition, as in `lambda t, x: x[0] >= 1`, but is {brief(self.when)}")
        if self.rate is not None and not is_function(self.rate) and as_number("rate", self.rate) < 0:
            raise ValueError(f"rate must not be negative, but is {self.rate}")


@dataclass(frozen=True, eq=False)
class Reflection:
    """A wall that paths are pushed back from.

    Args:
        where: A condition that marks the forbidden region. It may have any shape, and read a mask.
        along: The direction of the push: a vector, or `f(t, x, ...)`. The default is the unit normal.

    Raises:
        TypeError: If `where` is not a function.

    Example:
        >>> highest = emsde.Reflection(lambda t, x: x[0] >= x[1], along=[0, 1])
        >>> model = emsde.Model(lambda t, x: [1 - 2 * (t >= 0.5), 0], 0, dim=2)
        >>> emsde.simulate(model, 0, 1, steps=4, reflect=highest).final
        array([[0. , 0.5]])
    """

    where: object
    along: object = None

    def __post_init__(self) -> None:
        if not is_function(self.where):
            raise TypeError(f"a wall must be a condition, as in `lambda t, x: x[0] <= 0`, but is {brief(self.where)}")


def is_function(value: object) -> bool:
    return callable(value) or isinstance(value, BlackBox)


NamedEvents = Mapping[str, Event] | None
Walls = Reflection | Callable[..., object] | Sequence[Reflection | Callable[..., object]] | None
