"""Euler's method on whole arrays, for a run of a large system that is too short to repay making a tape.

It has the interface of the core's stepper, and takes its Brownian increments from the core, so the paths are the same.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from types import SimpleNamespace
from typing import cast

import numpy as np

from emsde import _core
from emsde._graph.nodes import Vector
from emsde._model.arrays import ArrayCoefficient, ArrayDynamics
from emsde._stages.array_quantity import Reading, Values
from emsde._stages.array_stop import ArrayStop, Stopped
from emsde._tracing.arguments import Arguments
from emsde._tracing.callbacks import PythonCallback
from emsde._types import Array, Integers

# A block of paths has about this many coordinates in all, and increments are drawn for this many steps at once.
_BLOCK_VALUES, _WINDOW = 2**15, 64


def _called(callback: PythonCallback, t: float, x: Array, params: Values) -> Array:
    """A row for each output. The paths' states are the columns of x."""
    points = np.empty((callback.inputs, x.shape[1]), order="F")
    points[0], points[1 : 1 + len(x)] = t, x
    for row, name in zip(points[1 + len(x) :], callback.parameter_names, strict=True):
        row[:] = params[name]
    return callback.on_points(points)


class _Evaluator:
    """Evaluates a coefficient on a block of paths."""

    def __init__(self, coefficient: ArrayCoefficient, arguments: Arguments) -> None:
        source, role, shape, taken = coefficient
        self._coefficient, self._callback = coefficient, None
        if callable(source):
            self._callback = PythonCallback(source, role, arguments.only(taken), shape, None, has_guards=True)

    def __call__(self, t: float, x: Array, params: Values) -> Array:
        """The paths are on the last axis, unless the coefficient is a constant matrix."""
        shape = self._coefficient.shape
        if self._callback is None:
            value = cast(Array, self._coefficient.source)
            return value if len(shape) == 2 else value[..., None]
        return _called(self._callback, t, x, params).reshape(*shape, -1)

    def times(self, value: Array, dw: Array, transposed: bool = False) -> Array:
        """The product of a value of the diffusion and a vector for each path."""
        if len(self._coefficient.shape) < 2:
            return value * dw
        if self._callback is None:
            return (value.T if transposed else value) @ dw
        return cast(Array, np.einsum("jip,jp->ip" if transposed else "ijp,jp->ip", value, dw))


def are_called_back(nodes: Vector) -> bool:
    """Whether each graph is just an output of a Python function."""
    return all(node.op == "item" and isinstance(node.args[0].value, PythonCallback) for node in nodes)


class ArrayStepper:
    """Each path carries its state, and then the integrals of `integrands`, which must be called back."""

    calls_python, calls_compiled = True, False

    def __init__(
        self,
        dynamics: ArrayDynamics,
        integrands: Vector,
        stop: ArrayStop | None,
        shared: Sequence[str],
        varying: Sequence[str],
    ) -> None:
        self._stop = stop
        self._integrands = [(node.args[0].value, node.value) for node in integrands]
        self._drift = _Evaluator(dynamics.arrays.drift, dynamics.arguments)
        self._diffusion = _Evaluator(dynamics.arrays.diffusion, dynamics.arguments)
        self._dim, self._noises = dynamics.dim, dynamics.noise_dim
        self._shared, self._varying = shared, varying

    @property
    def tape(self) -> ArrayStepper:
        """A job asks a stepper's tape for its length and its callbacks, and this stepper answers that itself."""
        return self

    def __len__(self) -> int:
        return self._dim

    def run(self, **given: object) -> bytearray:
        """Takes the arguments of the core's `Stepper.run`. There are no events, so it returns no records."""
        job = SimpleNamespace(**given)
        job.stop_index[:], job.stop_time[:], job.steps_taken[:] = -1, job.end, job.steps
        job.state[:] = job.saved[:] = np.nan
        size, paths = max(_BLOCK_VALUES // self._dim, 1), len(job.state)
        with np.errstate(all="ignore"):
            for first in range(0, paths, size):
                self._run_block(job, np.arange(first, min(first + size, paths)))
        return bytearray()

    def _run_block(self, job: SimpleNamespace, paths: Integers) -> None:
        """A path that stops or fails leaves the block, so the functions see only the states of running paths."""
        h, first, size = (job.end - job.start) / job.steps, paths[0], len(paths)
        x, saves = job.x0[paths % len(job.x0)].T, np.searchsorted(job.positions, np.arange(job.steps + 2))
        params = self._params(job, paths)
        heights = self._heights(job.start, x, params)
        sums, seen = np.zeros_like(heights), self._stop and self._stop.read(job.start, x, params)
        for step, dw in enumerate(self._increments(job, first, size)):
            t, chosen = job.start + step * h, slice(None) if len(paths) == size else paths - first
            later = job.end if step + 1 == job.steps else job.start + (step + 1) * h
            drift, diffusion = self._drift(t, x, params), self._diffusion(t, x, params)
            for save in range(saves[step], saves[step + 1]):
                job.saved[paths, save] = x.T
                if (position := job.positions[save]) > step:
                    kick = self._diffusion.times(diffusion, _part_of_step(job, first, position, dw)[:, chosen])
                    job.saved[paths, save] = (x + drift * ((position - step) * h) + kick).T
            if job.last_finite is not None:
                job.last_finite[:] = [t, *x[:, 0]]
            x, start = x + drift * h + self._diffusion.times(diffusion, dw[:, chosen]), x
            has_ended = np.zeros(len(paths), bool) if math.isfinite(x.sum()) else ~np.isfinite(x).all(axis=0)
            if self._stop and seen:
                seen, before = self._stop.read(later, x, params), seen
                x = self._up_to_stops(self._stop, job, step, paths, (start, x), (before, seen), diffusion)
                has_stopped = job.stop_index[paths] >= 0
                sums[:, has_stopped] += heights[:, has_stopped] * (job.stop_time[paths[has_stopped]] - t)
                job.state[paths[has_stopped], len(x) :] = sums.T[has_stopped]
                job.saved[paths[has_stopped], saves[step + 1] :] = x.T[has_stopped, None]
                has_ended |= has_stopped
            if has_ended.any():
                job.state[paths, : len(x)], kept = x.T, ~has_ended
                x, sums, heights, paths = x[:, kept], sums[:, kept], heights[:, kept], paths[kept]
                params, seen = self._params(job, paths), seen and Reading(seen.value[kept], seen.slopes[:, kept])
            if not len(paths):
                return
            if self._integrands:
                heights, earlier = self._heights(later, x, params), heights
                sums = sums + (earlier + heights) * (h / 2)
            job.on_progress(first + size * step / job.steps)
        job.state[paths], job.saved[paths, saves[job.steps] :] = np.vstack([x, sums]).T, x.T[:, None]

    def _params(self, job: SimpleNamespace, paths: Integers) -> Values:
        return dict(zip([*self._shared, *self._varying], [*job.shared, *job.varying[paths].T], strict=True))

    def _up_to_stops(
        self,
        stop: ArrayStop,
        job: SimpleNamespace,
        step: int,
        paths: Integers,
        ends: tuple[Array, Array],
        readings: tuple[Reading, Reading],
        diffusion: Array,
    ) -> Array:
        """Notes in the job which paths stop in a step between the `ends`. Returns the states in which all end."""
        (start, end), (before, after) = ends, readings
        noise = self._diffusion.times(diffusion, before.slopes, transposed=True)
        rate = np.square(noise).sum(axis=0)
        stopped = stop.in_step(job, step, paths, (before.value, after.value), np.sqrt(rate))
        if not (has_stopped := stopped.condition >= 0).any():
            return end
        share = (stopped.time - job.start) / (job.end - job.start) * job.steps - step
        # Given the quantity at the stop, the state leaves the chord in the direction of the quantity's noise.
        pull = np.where(rate > 0, (before.value + share * (after.value - before.value) - stopped.value) / rate, 0)
        near = np.where(
            share > 0, start + share * (end - start) - pull * self._diffusion.times(diffusion, noise), start
        )
        paths, stopped = paths[has_stopped], Stopped._make(part[has_stopped] for part in stopped)
        job.stop_index[paths], job.stop_time[paths] = stopped.condition, stopped.time
        job.steps_taken[paths] = step + (stopped.time > job.start)
        end[:, has_stopped] = stop.landed(
            near[:, has_stopped], stopped, before.value[has_stopped], self._params(job, paths)
        )
        return end

    def _heights(self, t: float, x: Array, params: Values) -> Array:
        values = {callback: _called(callback, t, x, params) for callback in dict(self._integrands)}
        return np.array([values[callback][k] for callback, k in self._integrands]).reshape(-1, x.shape[1])

    def _increments(self, job: SimpleNamespace, first: int, size: int) -> Iterator[Array]:
        """For each step, an array with a row for each Brownian motion and a column for each path."""
        if job.increments is not None:
            yield from job.increments[first : first + size].transpose(1, 2, 0)
            return
        window = np.empty((min(_WINDOW, job.steps), size, self._noises))
        for step in range(0, job.steps, _WINDOW):
            part, path = window[: job.steps - step], (job.first_path + int(first)) % 2**64
            _core.fill_increments(
                job.start, job.end, job.steps, job.seed, path, job.mirrored, step, part, job.noise, job.is_shuffled
            )
            yield from part.transpose(0, 2, 1)


def _part_of_step(job: SimpleNamespace, first: int, position: float, dw: Array) -> Array:
    part, path = dw.T.copy(), (job.first_path + int(first)) % 2**64
    _core.fill_part_of_step(
        job.start, job.end, job.steps, job.seed, path, job.mirrored, position, part, job.noise, job.is_shuffled
    )
    return part.T
