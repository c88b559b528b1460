"""The Python side of the C API: it unpacks models, surfaces and transforms for the core's handles."""

import os
from dataclasses import replace
from typing import cast

import numpy as np

from emsde import _core
from emsde._geometry.surfaces import Surface
from emsde._interrupts import CALLBACK_ERRORS
from emsde._messages import brief
from emsde._model.model import Model, with_overrides
from emsde._problem.arguments import MAX_PATHS
from emsde._problem.fitting import with_scheme
from emsde._problem.jobs import path_job
from emsde._problem.options import Conditions, Options
from emsde._problem.problem import Problem
from emsde._problem.reading import read_problem
from emsde._schemes.euler import EULER
from emsde._schemes.transform import Transform
from emsde._types import Array

# The host gives its starts later, so the trace of a stop is verified around this one.
_TRIAL_START = 0.5
# Only a step of up to this many instructions also gets the code for saves between grid times.
_LONGEST_WITH_SAVES = 5000


def get_include() -> str:
    """Finds the C header, for a compiler's include path.

    Returns:
        The folder that holds `emsde.h`.

    Example:
        >>> import os
        >>> os.listdir(emsde.get_include())
        ['emsde.h']
    """
    return os.path.join(os.path.dirname(__file__), "include")


def _unpack_model(
    model: Model, scheme: object, params: object, stop: Conditions
) -> tuple[_core.Stepper, _core.MachineCode | None, Array, int]:
    if stop is None:
        dynamics, values = with_overrides(model, params)
        problem = Problem(dynamics, np.zeros((1, model.dim)), 0, 1, 1, shared=values)
    else:
        problem = replace(read_problem(model, _TRIAL_START, 1, Options(params=params, stop=stop), paths=None), paths=1)
    problem = with_scheme(problem, EULER if scheme is None else scheme, knows_starts=False)
    job = path_job(problem, steps=1)
    if job.calls_python:
        raise ValueError(
            "this model calls Python at every step, which the C API cannot; make it traceable, or compile it"
        )
    if len(job.stepper.compiled.tape) <= _LONGEST_WITH_SAVES:
        job = path_job(problem, steps=1, positions=np.array([0.5]))
    if job.stepper.compiled.tape.calls_compiled:
        # The host may run the model at any later time.
        CALLBACK_ERRORS.listen()
    # How much the host will run is not known, and its runs cannot call Python, so the model is compiled now.
    code = replace(job, all_paths=MAX_PATHS).machine_code(job.steps)
    return cast(_core.Stepper, job.stepper.compiled), code, job.shared, job.halvings


def _unpack_surface(surface: object) -> _core.Locator:
    if not isinstance(surface, Surface):
        raise TypeError(f"expected an emsde.Hyperplane, Sphere, Graph or LevelSet, but got {brief(surface)}")
    return surface._locator


def _unpack_transform(transform: object) -> _core.TubeMap:
    if not isinstance(transform, Transform):
        raise TypeError(f"expected an emsde.Transform, but got {brief(transform)}")
    return transform._in_core


_core.UNPACKERS.update(model=_unpack_model, surface=_unpack_surface, transform=_unpack_transform)
