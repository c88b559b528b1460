"""A model with its start, span, seed and parameters: what every call has, and makes its jobs from."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from emsde import _core
from emsde._geometry.probing import Params
from emsde._graph.nodes import Node, as_condition, bounded_growth
from emsde._graph.traversal import is_opaque
from emsde._model import Model, as_model, named, reject_unknown
from emsde._run.arguments import MAX_PATHS, read_parameter, read_seed, read_span, read_x0
from emsde._run.conditions import atoms, simplified, tests_equality
from emsde._run.job import Job
from emsde._run.program import Integrands, Observable, PathWriter
from emsde._run.stepper import Writer, compile_stepper
from emsde._schemes.euler import Euler
from emsde._schemes.scheme import Method, Scheme, Setting
from emsde._tape.function import Array
from emsde._tracing import shapes
from emsde._tracing.branches import Nodes
from emsde._tracing.callbacks import BlackBox
from emsde._tracing.tracer import to_graph, wanted_parameters
from emsde._validation import as_count, brief, warn

PILOT_PATHS, _PILOT_STEPS, _PILOT_SAVES = 64, 2048, 64
_SPREAD_PARAM_SETS = 4
_NO_SAVES = np.empty(0)


def as_scheme(scheme: Any) -> Scheme:
    if not isinstance(scheme, Scheme):
        raise TypeError(f"scheme must be a scheme, as in scheme=emsde.Euler(), but is {brief(scheme)}")
    return scheme


class Problem:
    """`paths` is None where the call chooses the number itself."""

    def __init__(
        self, model: Model, x0: Any, t_span: Any, paths: int | None, seed: Any, params: Any, first_path: Any
    ) -> None:
        self.model, self.paths = as_model(model), paths
        self.x0 = read_x0(x0, model.dim, paths)
        self.start, self.end = read_span(t_span)
        self.seed, self.key = read_seed(seed)
        self.first_path = as_count("first_path", first_path, least=0, most=2**64 - (paths or 1))
        self.shared, self.varying = dict(model.params), dict[str, Array]()
        for name, value in named(params, "params").items():
            values = read_parameter(name, value, paths)
            if values.ndim:
                self.varying[name] = values
                self.shared.pop(name, None)
            else:
                self.shared[name] = float(values)
        self._known = set(model.params)
        self.conditions: tuple[Node, ...] = ()
        self.after_step: tuple[Node, ...] = ()

    def params_of(self, path: int) -> dict[str, float]:
        return self.shared | {name: float(values[path]) for name, values in self.varying.items()}

    def trace(self, source: Any, role: shapes.Role, dim: int | None = None) -> Nodes:
        """A function in this call may take parameters that the model does not have."""
        params, function = self.params_of(0), source.function if isinstance(source, BlackBox) else source
        nodes = to_graph(source, role, dim or self.model.dim, params)
        if set(params) - self._known and callable(function):
            self._known.update(wanted_parameters(function, role.name, params))
        return nodes

    def observe(self, source: Any, name: str) -> Nodes:
        """A number or an array at each point. Where dim is 1, `x` counts as a number."""
        nodes = self.trace(source, shapes.any_shape(name))
        return nodes.reshape(()) if self.model.dim == 1 and nodes.shape == (1,) else nodes

    def read_events(self, stop: Any, after_step: Any) -> None:
        if after_step is not None:
            self.after_step = tuple(self.trace(after_step, shapes.vector("after_step", self.model.dim)))
        sources = [] if stop is None else stop if isinstance(stop, list | tuple) else [stop]
        self.conditions = tuple(self._condition(source) for source in sources)

    def _condition(self, source: Any) -> Node:
        node = self.trace(source, shapes.number("stop")).item()
        if is_opaque([node]):
            warn(
                "stop is a black box, so it is tested only at grid times, and the bias is of order sqrt(h)", UserWarning
            )
            return as_condition(node)
        if not node.is_boolean:
            raise TypeError(
                f"stop must give a condition, as in `lambda t, x: x[0] <= 0`, but {brief(source)} gives a number"
            )
        # A map may land on a value exactly, and a count of comparisons does.
        if not self.after_step and any(map(tests_equality, atoms(simplified([node])))):
            warn("stop tests for equality, which a path steps over; write <= or >= to catch the crossing", UserWarning)
        return node

    @bounded_growth()
    def fit(self, scheme: Any) -> Method:
        """Call this once all functions are traced."""
        reject_unknown([*self.shared, *self.varying], self._known)
        origin = self.start, self.end, self._pilot_starts().tobytes()
        return as_scheme(scheme)._fit(Setting(self.model, self.param_sets(), self.visit, origin))

    def _pilot_starts(self) -> Array:
        return self.x0 if len(self.x0) == 1 else self.x0[np.linspace(0, len(self.x0) - 1, PILOT_PATHS).astype(int)]

    def param_sets(self) -> list[Params]:
        """The model's parameters on some paths, the extremes among them."""
        paths: Iterable[Any] = [0]
        if self.varying:
            spread = np.linspace(0, (self.paths or 1) - 1, _SPREAD_PARAM_SETS).astype(int)
            paths = np.r_[spread, np.ravel([(values.argmin(), values.argmax()) for values in self.varying.values()])]
        sets = [tuple(self.params_of(path)[name] for name in self.model.params) for path in paths]
        return [dict(zip(self.model.params, values, strict=True)) for values in dict.fromkeys(sets)]

    def visit(self, params: Mapping[str, Any]) -> Array:
        """The paths, as (paths, times, 1 + dim), of a small Euler run that is the same for every seed."""
        pilot = Problem(self.model, self._pilot_starts(), (self.start, self.end), PILOT_PATHS, 0, params, 0)
        positions = np.linspace(0, _PILOT_STEPS, _PILOT_SAVES + 1)
        saved = pilot.path_job(pilot.fit(Euler()), _PILOT_STEPS, positions=positions).run().saved
        times = np.linspace(self.start, self.end, len(positions))
        return np.dstack([np.broadcast_to(times, saved.shape[:2]), saved])

    def path_job(
        self,
        method: Method,
        steps: int,
        integrands: Observable | None = None,
        positions: Array = _NO_SAVES,
        increments: Array | None = None,
    ) -> Job:
        halvings = method.halvings
        if steps << halvings > _core.MAX_STEPS:
            raise ValueError(
                f"steps={steps:,} with depth={halvings} is beyond the limit of 2**52 finest steps; lower one"
            )
        off_grid = bool(len(positions) and (positions != np.floor(positions)).any())
        writer = PathWriter(
            method.rule,
            bool(method.faults),
            method.urgency,
            self.conditions,
            self.after_step,
            integrands or Integrands(),
            off_grid,
        )
        job = self.job(writer, method.params, steps, halvings)
        return replace(job, positions=positions, increments=increments, faults=method.faults)

    def job(self, writer: Writer, own_params: Params, steps: int, halvings: int = 0) -> Job:
        model, shared = self.model, {**self.shared, **own_params}
        layout = tuple(shared), tuple(self.varying), halvings > 0
        stepper, carried = model._remember(
            (writer, layout), lambda: compile_stepper(writer, model._equation, model.noise_dim, *layout)
        )
        return Job(
            stepper=stepper,
            carried=carried,
            start=self.start,
            end=self.end,
            steps=steps,
            halvings=halvings,
            seed=self.key,
            first_path=self.first_path,
            paths=self.paths or MAX_PATHS,
            x0=self.x0,
            shared=np.array(list(shared.values())),
            varying=np.column_stack(list(self.varying.values())) if self.varying else None,
        )
