"""The Python side of the C API: it unpacks models, surfaces and transforms for the core's handles."""

import os
from typing import Any

from emsde import _core
from emsde._geometry.surfaces import Surface
from emsde._model import as_model, read_overrides
from emsde._run.problem import Problem, as_scheme
from emsde._schemes.euler import Euler
from emsde._schemes.scheme import Setting
from emsde._schemes.transform import Transform
from emsde._tape.function import Array
from emsde._validation import brief


def get_include() -> str:
    """The folder that holds `emsde.h`."""
    return os.path.join(os.path.dirname(__file__), "include")


def _unpack_model(model: Any, scheme: Any, params: Any) -> tuple[_core.Stepper, Array, int]:
    values = read_overrides(as_model(model), params)
    method = as_scheme(Euler() if scheme is None else scheme)._fit(Setting(model, [values]))
    job = Problem(model, 0, 1, 1, 0, values, 0).path_job(method, 1)
    if job.calls_python:
        raise ValueError(
            "this model calls Python at every step, which the C API cannot; make it traceable, or compile it"
        )
    return job.stepper, job.shared, job.halvings


def _unpack_surface(surface: Any) -> _core.Locator:
    if not isinstance(surface, Surface):
        raise TypeError(f"expected an emsde.Hyperplane, Sphere or Graph, but got {brief(surface)}")
    return surface._locator


def _unpack_transform(transform: Any) -> tuple[_core.Function, _core.Function]:
    if not isinstance(transform, Transform):
        raise TypeError(f"expected an emsde.Transform, but got {brief(transform)}")
    return transform._plain_function("forward"), transform._plain_function("inverse")


_core.UNPACKERS.update(model=_unpack_model, surface=_unpack_surface, transform=_unpack_transform)
