"""Builds the jobs of a problem. The order of the stages in a step is set here."""

from collections.abc import Callable, Mapping

import numpy as np

from emsde import _core
from emsde._graph.nodes import Node, Nodes
from emsde._problem.arguments import MAX_PATHS
from emsde._problem.event_reading import time_tolerance
from emsde._problem.problem import Problem
from emsde._run.job import Job
from emsde._schemes.traits import Traits
from emsde._stages.advance import Advance
from emsde._stages.billiard import Billiard
from emsde._stages.events import Events
from emsde._stages.guards import Guards
from emsde._stages.integrals import TracedIntegrals
from emsde._stages.reflection import Reflect
from emsde._stages.retirement import RetireFailed
from emsde._stages.stage import Slot, Stage, parts_of, traits_of
from emsde._stages.state_map import StateMap
from emsde._stages.step_integrals import StepIntegrals
from emsde._stages.stepper import stepper_for
from emsde._stages.stop import Stop, StopAtEnd
from emsde._stages.when import WhenTrigger
from emsde._types import Array

NO_SAVES: Array = np.empty(0)


def path_stages(
    problem: Problem, observers: tuple[Stage, ...] = (), stopping: Callable[[tuple[Node, ...]], Stage] = Stop
) -> tuple[Stage, ...]:
    """The stages that decide where paths go, with the `observers`, which only measure them.

    `stopping` makes the stage that acts on the conditions.
    """
    moving: list[Stage] = [Advance(problem.scheme)]
    if guards := problem.guards + problem.dynamics.visible.equation.guards:
        moving.append(Guards(guards))
    crossings = (*problem.conditions, *[one.crossing for one in problem.triggers if isinstance(one, WhenTrigger)])
    if problem.faces is None:
        moving.append(Billiard(problem.walls, crossings, problem.clearances))
    if problem.faces:
        moving.append(Reflect(problem.faces))
    if crossings and problem.faces is not None:
        moving.append(stopping(crossings))
    mapping: list[Stage] = [StateMap(problem.after_step)] if problem.after_step else []
    if problem.after_step and problem.conditions:
        mapping.append(StopAtEnd(problem.conditions))
    last = [RetireFailed()] if problem.scheme.halvings else []
    if not problem.triggers:
        return (*moving, *mapping, *observers, *last)
    tolerance = time_tolerance(problem.start, problem.end)
    events = Events((*moving, *observers), problem.triggers, problem.conditions, bool(mapping), tolerance)
    return (events, *mapping, *last)


def path_traits(problem: Problem) -> Traits:
    return traits_of(path_stages(problem), problem.equation)


def integral_stages(problem: Problem, integrands: Mapping[str, Nodes], is_weighted: bool = False) -> tuple[Stage, ...]:
    """The stage, if one is needed, that puts the integral of each array of graphs in a slot of the same name."""
    if not integrands:
        return ()
    sums = tuple(Slot(name, nodes.size) for name, nodes in integrands.items())
    flat = tuple(node for nodes in integrands.values() for node in nodes.flat)
    if problem.scheme.averaged_drift is None and not is_weighted:
        return (TracedIntegrals(sums, flat),)
    return (StepIntegrals(sums, flat, problem.scheme),)


def shared_of(problem: Problem, stages: tuple[Stage, ...]) -> dict[str, float]:
    """The parameters that all paths share, with those of the stages."""
    shared = dict(problem.shared)
    for stage in parts_of(stages):
        shared |= stage.params()
    return shared


def path_job(
    problem: Problem,
    steps: int,
    stages: tuple[Stage, ...] | None = None,
    positions: Array = NO_SAVES,
    increments: Array | None = None,
) -> Job:
    """A job for the problem's paths. The default stages are its `path_stages`."""
    dynamics, halvings, stages = problem.dynamics, problem.scheme.halvings, stages or path_stages(problem)
    if steps << halvings > _core.MAX_STEPS:
        raise ValueError(f"steps={steps:,} with depth={halvings} is beyond the limit of 2**52 finest steps; lower one")
    shared = shared_of(problem, stages)
    saves_between_steps = bool(len(positions) and (positions != np.floor(positions)).any())
    return Job(
        stepper=stepper_for(dynamics, stages, tuple(shared), tuple(problem.varying), saves_between_steps),
        start=problem.start,
        end=problem.end,
        steps=steps,
        halvings=halvings,
        positions=positions,
        noise=problem.noise,
        seed=problem.seed.bits,
        is_shuffled=problem.seed.leg > 0,
        first_path=problem.first_path,
        paths=problem.paths or MAX_PATHS,
        all_paths=problem.paths or 0,
        increments=increments,
        x0=problem.x0,
        shared=np.array(list(shared.values())),
        varying=np.column_stack(list(problem.varying.values())) if problem.varying else None,
    )
