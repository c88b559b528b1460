"""A problem is everything that a call asks for, checked and traced."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from emsde._geometry.clearance import Clearance
from emsde._graph.equation import Equation, Guard
from emsde._graph.nodes import TIME, Node, Nodes, Vector
from emsde._graph.traversal import bind, substitute
from emsde._messages import warn
from emsde._model.dynamics import Dynamics
from emsde._problem.arguments import DEFAULT_NOISE, Seed
from emsde._schemes.euler import FITTED_EULER
from emsde._schemes.fitted import FittedScheme
from emsde._stages.reflection import Face
from emsde._stages.triggers import Trigger
from emsde._stages.walls import Wall
from emsde._tracing.arguments import Arguments
from emsde._types import Array, Params


@dataclass(frozen=True, eq=False)
class Problem:
    dynamics: Dynamics
    # One row, or one for each path.
    x0: Array
    start: float
    end: float
    # This is None where the estimator chooses the number itself.
    paths: int | None
    first_path: int = 0
    seed: Seed = field(default_factory=lambda: Seed(0, 0))
    noise: str = DEFAULT_NOISE
    # The parameters that all paths share, and those that have a value for each path.
    shared: Params = field(default_factory=dict)
    varying: Mapping[str, Array] = field(default_factory=dict)
    scheme: FittedScheme = FITTED_EULER
    # The conditions that stop a path, and the guards of all conditions.
    conditions: tuple[Node, ...] = ()
    guards: tuple[Guard, ...] = ()
    after_step: tuple[Node, ...] = ()
    triggers: tuple[Trigger, ...] = ()
    walls: tuple[Wall, ...] = ()
    # The smooth pieces of the walls, or None if some boundary needs rays. Those skip through data by clearances.
    faces: tuple[Face, ...] | None = ()
    clearances: tuple[Clearance, ...] = ()
    # The call's other functions, such as a payoff, by the names of their arguments.
    outputs: Mapping[str, Nodes] = field(default_factory=dict)
    # The values of all the parameters, the names of those that some function got as plain values and not as symbols,
    # and the names of those that no function takes.
    arguments: Arguments = field(default_factory=lambda: Arguments({}))
    settings: frozenset[str] = frozenset()
    idle: tuple[str, ...] = ()

    @property
    def equation(self) -> Equation:
        return self.dynamics.equation

    @property
    def first_params(self) -> Params:
        """The values of all the graphs' parameters on the first path."""
        return params_of_path(self.shared, self.varying, 0)

    def at_start(self, nodes: Vector) -> list[Node]:
        """The graphs at the start of the first path. They are constants, unless they hold a black box."""
        start = {TIME: self.start, **dict(zip(self.equation.x, self.x0[0].tolist(), strict=True))}
        return bind(substitute(nodes, start), self.first_params)

    def warn_of_idle_parameters(self) -> None:
        """A call gives this warning last, so that it never hides an error."""
        for name in self.idle:
            warn(
                f"no function takes the parameter {name!r}, so it has no effect; "
                f"add it to the arguments, as in `lambda t, x, {name}: ...`",
                category=UserWarning,
            )

    def param_sets(self) -> list[Params]:
        """The model's parameters on a few paths. These include the paths where each one is least and greatest."""
        if not self.varying:
            return [{name: self.shared.get(name, value) for name, value in self.dynamics.defaults.items()}]
        paths = np.linspace(0, (self.paths or 1) - 1, _EVENLY_SPACED_SETS).astype(int).tolist()
        for values in self.varying.values():
            paths += [int(values.argmin()), int(values.argmax())]
        on_paths = [params_of_path(self.shared, self.varying, path) for path in paths]
        distinct = dict.fromkeys(
            tuple(params.get(*entry) for entry in self.dynamics.defaults.items()) for params in on_paths
        )
        return [dict(zip(self.dynamics.defaults, values, strict=True)) for values in distinct]

    def every_other_path(self, first: int) -> Problem:
        """The problem with the starts and parameters of the even paths, or of the odd ones."""
        x0 = self.x0 if len(self.x0) == 1 else self.x0[first::2].copy()
        varying = {name: values[first::2] for name, values in self.varying.items()}
        return replace(self, paths=self.paths and self.paths // 2, x0=x0, varying=varying)


_EVENLY_SPACED_SETS = 4


def params_of_path(shared: Params, varying: Mapping[str, Array], path: int) -> dict[str, float]:
    return {**shared, **{name: float(values[path]) for name, values in varying.items()}}
