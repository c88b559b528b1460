"""A large system's coefficients as functions of whole arrays. This form needs no graph, so it is made at once."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from enum import Enum
from functools import partial
from types import ModuleType
from typing import NamedTuple

import numpy as np

from emsde._graph.equation import Equation
from emsde._model.coefficients import Definition, Trace
from emsde._model.dynamics import Dynamics
from emsde._tracing import shapes
from emsde._tracing.arguments import Arguments
from emsde._tracing.callbacks import BlackBox
from emsde._tracing.compiled import describe_pointer
from emsde._tracing.diagonals import as_diagonal
from emsde._tracing.namespace import Namespace
from emsde._tracing.outside import Watch
from emsde._tracing.ownership import home_of
from emsde._tracing.purity import Purity
from emsde._tracing.shapes import Role
from emsde._tracing.signatures import wanted_parameters
from emsde._tracing.trials import Trials, trial_samples
from emsde._types import Array
from emsde._validation import as_array


class ArrayCoefficient(NamedTuple):
    """A function with the parameters that it takes, or a constant. A diffusion's vector is a diagonal."""

    source: Callable[..., object] | Array
    role: Role
    shape: tuple[int, ...]
    taken: tuple[str, ...] = ()


class ArrayEquation(NamedTuple):
    drift: ArrayCoefficient
    diffusion: ArrayCoefficient
    # The functions are copies that keep the outside values as they were. These watch the originals, by their roles.
    watches: Mapping[str, Watch]


class ArrayDynamics(Dynamics):
    """The functions are called during the run, because tracing them would not pay.

    Plain Euler steps run on `arrays`. Other stages get an equation whose coefficients are callbacks.
    """

    _calls_back = True

    def __init__(self, traced: Dynamics, arguments: Arguments, arrays: ArrayEquation) -> None:
        super().__init__(traced.definition, arguments, traced.given_surfaces)
        self.arrays = arrays

    @property
    def noise_dim(self) -> int:
        shape = self.arrays.diffusion.shape
        return shape[1] if len(shape) == 2 else self.dim

    @property
    def visible(self) -> Trace:
        return Trace(Equation.from_columns([], []), frozenset(self.arrays.drift.taken + self.arrays.diffusion.taken))


class _Frozen(Namespace):
    """Keeps the values that a function names as they are now."""

    def _holder(self, value: object) -> object:
        if isinstance(value, ModuleType) or not hasattr(value, "__dict__") or isinstance(value, Enum):
            return value
        twin = copy.copy(value)
        # An object may refer to itself, so its twin has to be known before it is filled in.
        self._copies[id(value)] = value, twin
        vars(twin).update({name: self.view(member) for name, member in vars(value).items()})
        return twin

    def _library_value(self, value: object) -> object:
        if type(value) in (list, tuple, dict):
            return self._container(value)
        return value.copy() if isinstance(value, np.ndarray) else value


def array_equation(definition: Definition, arguments: Arguments) -> tuple[ArrayEquation, Definition] | None:
    """The equation on arrays, or None if the model is better traced, or needs to be.

    The definition comes back with copies of its functions, so that a later trace sees today's outside values.
    """
    dim, given = definition.dim, {"drift": definition.drift, "diffusion": definition.diffusion}
    if dim <= shapes.LARGE or definition.correlation is not None or definition.calculus != "ito":
        return None
    if any(isinstance(source, BlackBox) or describe_pointer(source) for source in given.values()):
        return None
    try:
        copies = {role: _Frozen(home_of(source)).view(source) for role, source in given.items()}
    except (TypeError, RecursionError):
        # Some object cannot be copied, so only a trace can keep its values.
        return None
    diagonal = as_diagonal(copies["diffusion"], dim, arguments, None)
    drift = _coefficient(copies["drift"], shapes.vector("drift", dim), arguments)
    diffusion = _coefficient(diagonal or copies["diffusion"], shapes.diffusion_matrix(dim), arguments)
    if not (drift and diffusion):
        return None
    has_noise = diagonal or diffusion.shape == () or (diffusion.shape[:-1] == (dim,) and diffusion.shape[1])
    if not has_noise or drift.shape not in ((dim,), *[()] * (not callable(drift.source))):
        return None
    watches = {role: Watch(source, {}, home_of(source)) for role, source in given.items() if callable(source)}
    return ArrayEquation(drift, diffusion, watches), definition._replace(**copies)


def _coefficient(source: object, role: Role, arguments: Arguments) -> ArrayCoefficient | None:
    if not callable(source):
        if hasattr(source, "tocsr"):
            as_array(role.name, source.tocsr().data)
            return ArrayCoefficient(source.tocsr(copy=True), role, source.tocsr().shape)
        value = as_array(role.name, source)
        return ArrayCoefficient(value, role, value.shape)
    taken = arguments.only(wanted_parameters(source, role.name, arguments.values))
    purity = Purity(source, role.name, taken.values)
    with purity.no_draws():
        trials = Trials(partial(source, **taken.values), trial_samples(role.dim, None)[:1])
        purity.require_no_state()
    # Code that loops over the coordinates is far faster once traced.
    if trials.errors or trials.lines >= role.dim:
        return None
    return ArrayCoefficient(source, role, trials.results[0].shape, tuple(taken.values))
