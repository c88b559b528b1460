"""Sets up the callback for a Python function that is not traced: its shape, and whether it can take batches."""

from contextlib import nullcontext

import numpy as np

from emsde._graph.nodes import GraphTooLarge
from emsde._tracing.arguments import Arguments
from emsde._tracing.callbacks import BlackBox, PythonCallback
from emsde._tracing.purity import UNREPEATABLE, Impure, Purity
from emsde._tracing.shapes import LARGE, Role
from emsde._tracing.trials import Trials, numbers_near, trial_samples
from emsde._tracing.verification import RunRegion
from emsde._types import Array


def known_shape(box: BlackBox, role: Role, cause: Exception | None = None) -> tuple[int, ...]:
    shape = role.usual_shape if box.shape is None else box.shape
    if shape is None:
        raise ValueError(
            f"the shape of {role.name} is unknown; pass emsde.BlackBox(function, shape=(dim, m))"
        ) from cause
    return shape


def python_callback(
    box: BlackBox, role: Role, arguments: Arguments, region: RunRegion | None, obstacles: list[Exception] | None
) -> tuple[PythonCallback, Trials]:
    """`obstacles` are the errors that stopped tracing: [] for a user's black box, and None if tracing would not pay."""
    function, is_asked_for = box.function, obstacles == []
    purity = Purity(function, role.name, arguments.values)

    def call(t: float, x: Array) -> object:
        value = function(t, x, **arguments.values)
        return False if value is None and role.is_condition else value

    # Trial calls would disturb a function that keeps state, so none is made if its shape and batching are given.
    is_known = box.batched is not None and (box.shape is not None or role.has_one_shape)
    samples = trial_samples(role.dim, region)
    if role.dim > LARGE:
        samples = samples[:3]
    with nullcontext() if is_asked_for else purity.no_draws():
        trials = Trials(call, samples[:0] if is_known else samples)
        if trials.errors and not trials.results and not trials.never_ends:
            near = numbers_near(function)
            trials.add(np.array([[t, *[x] * role.dim] for t in (0, *near) for x in (0.5, *near)]))
        if not is_asked_for:
            if obstacles and trials.never_ends and isinstance(obstacles[-1], GraphTooLarge):
                raise obstacles[-1]
            trials.raise_own_bug(obstacles or [])
            if not trials.are_repeatable():
                raise Impure(role.name, UNREPEATABLE)

    if trials.results and box.shape is None:
        shape = trials.results[0].shape
    else:
        shape = known_shape(box, role, next(iter(trials.errors), None))
    # One draw must never serve a whole batch.
    batched = False if box.batched is None and is_asked_for and purity.may_draw else box.batched
    callback = PythonCallback(function, role, arguments, shape, batched, has_guards=obstacles is None)
    if trials.samples and batched is None and role.dim <= LARGE:
        callback.try_batch(np.array(trials.samples))
    return callback, trials
