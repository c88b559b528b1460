"""Traces a call's events."""

import zlib
from collections.abc import Mapping
from itertools import count

import numpy as np

from emsde._graph.functions import select
from emsde._graph.nodes import TIME, Node, constant, parameter, state, table
from emsde._graph.traversal import bind, depends
from emsde._messages import brief
from emsde._problem.call_tracer import CallTracer
from emsde._problem.events import Event, is_function
from emsde._program.numbering import Streams
from emsde._stages.triggers import NEVER, IntensityTrigger, PoissonTrigger, TimedTrigger, Trigger
from emsde._stages.when import State, WhenTrigger
from emsde._tracing import shapes
from emsde._tracing.array_functions import ARRAY_FUNCTIONS
from emsde._tracing.tracer import Traced
from emsde._types import Array, Params
from emsde._validation import as_named

# Each event has a block of streams, which its name picks. So its draws do not depend on what other events there are.
_BLOCKS, _BLOCK_SIZE = 2**20, 256
# Times from parameters are sorted by the step itself, so that new values compile nothing. That code grows as n^2.
_MOST_TIMES_AS_GRAPHS = 64


def time_tolerance(start: float, end: float) -> float:
    """How close two times must be to count as one. It is a little more than the rounding of a save's time."""
    return 2**-40 * (end - start) + 1e-15 * max(abs(start), abs(end))


def read_events(
    events: object, tracer: CallTracer, span: tuple[float, float], shared: Params, earlier: Mapping[str, Array]
) -> tuple[tuple[Trigger, ...], dict[str, Array]]:
    """Returns the triggers, and the parameters of theirs that differ between paths.

    `earlier` has the events of the run that this one goes on from, each with the state that it was left in on each
    path. Those have fired whatever was due at the start.
    """
    named, blocks, varying = as_named("events", events), dict[str, int](), {}
    for name in sorted(named):
        block = zlib.crc32(name.encode(errors="replace")) % _BLOCKS
        blocks[name] = next(free for free in count(block) if free not in blocks.values())
    triggers: list[Trigger] = []
    for name, event in named.items():
        if not isinstance(event, Event):
            raise TypeError(f"events[{name!r}] must be an emsde.Event, as in Event(do, rate=1), but is {brief(event)}")
        role = shapes.vector(f"the map of the event {name!r}", tracer.dim)
        do = Traced(np.array(state(tracer.dim))) if event.do is None else tracer.map_of_event(event.do, role)
        common = name, Streams.EVENTS + _BLOCK_SIZE * blocks[name], tuple(do.nodes), do.guards
        if event.when is not None:
            what = f"the condition of the event {name!r}"
            condition = tracer.condition(event.when, what, may_be_equality=True)
            tracer.warn_if_stepped_over(condition, what)
            states = np.maximum(earlier.get(name, np.zeros(1)), State.ARMED)
            first_state = constant(states[0])
            if np.ptp(states):
                first_state, varying[f"first state of {name!r}"] = parameter(f"first state of {name!r}"), states
            triggers.append(WhenTrigger(*common, condition, first_state))
        elif event.at is not None:
            slack = time_tolerance(*span)
            first, last = span[0] + (slack if name in earlier else -slack), span[1] + slack
            triggers.append(TimedTrigger(*common, _times(event.at, name, tracer, shared, first, last)))
        else:
            rate = tracer.trace(event.rate, shapes.number(f"the rate of the event {name!r}", tracer.dim)).item()
            kind = IntensityTrigger if depends([rate], [TIME, *state(tracer.dim)]) else PoissonTrigger
            triggers.append(kind(*common, rate))
    return tuple(triggers), varying


def _times(at: object, name: str, tracer: CallTracer, shared: Params, first: float, last: float) -> tuple[Node, ...]:
    """The times that lie after `first` and not after `last`, as `TimedTrigger` takes them."""
    if is_function(at):
        what = f"`at` of the event {name!r}"
        nodes = list(tracer.trace(at, shapes.any_shape(what, tracer.dim)).flat)
        if depends(nodes, [TIME, *state(tracer.dim)]):
            raise ValueError(f"{what} must be traceable, and depend on parameters alone; for t or x, use when=")
        bound = bind(nodes, shared)
        if any(node.is_constant and np.isnan(node.value) for node in bound):
            raise ValueError(f"{what} gives NaN; use np.inf for a time that never comes")
        if len(nodes) <= _MOST_TIMES_AS_GRAPHS:
            inside = [select((first < time) & (time <= last), time, NEVER) for time in nodes]
            return *ARRAY_FUNCTIONS[np.sort](np.array(inside)), constant(NEVER)
        if not all(node.is_constant for node in bound):
            raise ValueError(f"{what} differs between paths, which it may for {_MOST_TIMES_AS_GRAPHS} times at most")
        at = [node.value for node in bound]
    times = np.sort(np.asarray(at))
    return (table([*times[(first < times) & (times <= last)], NEVER]),)
