"""Gauss-Newton on one frame's unknowns, compiled whole, so that many explanations of a frame can be tried."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.compiled import compiled, inlined
from binocular_ego.estimator.factors.ray import SPREAD
from binocular_ego.geometry.rotations import exp_into
from binocular_ego.geometry.tuples import cross, turned
from binocular_ego.odometry.frame_rays import Measured, Seen, accumulate, measure

_STEPS = 10
_FIRST_COARSENESS = 200.0


class Guess(NamedTuple):
    """Where a frame's M unknowns start: the body's pose, then its other blocks.

    Attributes:
        cameras, jacobians: (2, 4, 4) poses and the Jacobians that `Views` gives.
        pivot: the body's position.
        offsets, sigmas: (M,) how far the guess is from what is expected of each unknown, and how far it may be.
        knees: (M,) where each one's loss turns to Huber's, in standard deviations.
    """

    cameras: Array
    jacobians: Array
    pivot: Array
    offsets: Array
    sigmas: Array
    knees: Array


class Workspace(NamedTuple):
    cameras: Array
    twists: Array
    jacobians: Array
    turn: Array
    system: Array
    half: Array
    hessian: Array

    @classmethod
    def sized(cls, size: int, view_size: int) -> Workspace:
        both = 2 * view_size
        shapes = (2, 4, 4), (2, 6), (both, size), (3, 3), (both + 1, both), (both, size), (size + 1, size)
        return cls(*map(np.zeros, shapes))


@compiled
def descend(
    seen: Seen, guess: Guess, weights: Array, assumed: float, robust: bool, coarse: bool, values: Array,
    covariance: Array, slop: Array, out: Measured, work: Workspace,
) -> None:  # fmt: skip
    """Moves the unknowns' `values` to fit the landmarks that have weight, and measures all landmarks there.

    It takes one step, unless it is `robust`. Rays then count as only as sharp as they agree so far, so the joints guide
    the first steps, and so do the assumed distances if it starts `coarse`. `slop` is how far each camera's view is
    still uncertain, as an angle.
    """
    coarseness, gain = _FIRST_COARSENESS if coarse else 1.0, math.inf
    for iteration in range(_STEPS if robust else 1):
        _place(guess, values, work)
        for p in range(len(weights)):
            if weights[p] > 0:
                measure(seen, work.cameras, work.twists, p, assumed * max(coarseness, 1.0) ** 2, out)
        if iteration and coarseness <= 1 and (gain < 3 or _share_below(out.errors, weights, SPREAD) > 0.75):
            break
        spread = SPREAD
        while robust and spread < 1e5 and _share_below(out.errors, weights, spread / 2) < 0.25:
            spread *= 1.3
        work.system[:] = 0.0
        for p in range(len(weights)):
            if weights[p] > 0:
                trust = SPREAD**2 / (spread**2 + out.errors[p] ** 2) if robust else 1.0
                accumulate(seen, out, p, weights[p] * trust, work.system)
        gain, coarseness = _step(guess, values, covariance, work), min(spread / SPREAD, coarseness / 3)
    _place(guess, values, work)
    for p in range(len(weights)):
        measure(seen, work.cameras, work.twists, p, assumed, out)
    for side in range(2):
        slop[side] = _slop(work, side, seen.typical, covariance)


@inlined
def _share_below(errors: Array, weights: Array, limit: float) -> float:
    below = every = 0
    for p in range(len(weights)):
        every += weights[p] > 0
        below += (weights[p] > 0) & (errors[p] < limit)
    return below / max(every, 1)


@inlined
def _place(guess: Guess, values: Array, work: Workspace) -> None:
    """The cameras follow the body exactly, and its other blocks to first order."""
    turn, pivot = work.turn, guess.pivot
    for side in range(2):
        start, camera, rates = guess.cameras[side], work.cameras[side], guess.jacobians[side]
        jacobian, small = work.jacobians[len(work.jacobians) // 2 * side :], work.system[0]
        for i in range(6):
            small[i] = 0.0
            for j in range(6, len(values)):
                small[i] += rates[i, j] * values[j]
        exp_into(small[3], small[4], small[5], turn)
        for j in range(3):
            camera[0, j], camera[1, j], camera[2, j] = turned(turn, (start[0, j], start[1, j], start[2, j]))
            camera[j, 3] = start[j, 3] + small[j] - pivot[j]
        exp_into(values[3], values[4], values[5], turn)
        for j in range(4):
            camera[0, j], camera[1, j], camera[2, j] = turned(turn, (camera[0, j], camera[1, j], camera[2, j]))
        for j in range(3):
            axis = (1.0 * (j == 0), 1.0 * (j == 1), 1.0 * (j == 2))
            swing = cross(axis, (camera[0, 3], camera[1, 3], camera[2, 3]))
            jacobian[0, 3 + j], jacobian[1, 3 + j], jacobian[2, 3 + j] = swing
            jacobian[j, j] = jacobian[3 + j, 3 + j] = 1.0
        for j in range(3):
            camera[j, 3] += pivot[j] + values[j]
        for i in range(6, len(rates)):
            work.twists[side, i - 6] = 0.0
            for j in range(6, len(values)):
                work.twists[side, i - 6] += rates[i, j] * values[j]
        for j in range(6, len(values)):
            for top in range(0, len(rates), 3):
                moved = turned(turn, (rates[top, j], rates[top + 1, j], rates[top + 2, j]))
                jacobian[top, j], jacobian[top + 1, j], jacobian[top + 2, j] = moved


@inlined
def _step(guess: Guess, values: Array, covariance: Array, work: Workspace) -> float:
    """Returns the fall in cost."""
    size, system, jacobians, half, hessian = len(values), work.system, work.jacobians, work.half, work.hessian
    gradient = hessian[size]
    half[:], hessian[:] = 0.0, 0.0
    for i in range(len(jacobians)):
        for k in range(len(jacobians)):
            for j in range(size):
                half[i, j] += system[min(i, k), max(i, k)] * jacobians[k, j]
        for j in range(size):
            gradient[j] += jacobians[i, j] * system[-1, i]
            for k in range(size):
                hessian[j, k] += jacobians[i, j] * half[i, k]
    for j in range(size):
        deviation, precision = guess.offsets[j] + values[j], guess.sigmas[j] ** -2
        precision /= max(abs(deviation) / guess.sigmas[j] / guess.knees[j], 1.0)
        hessian[j, j] += precision + 1e-13 * hessian[j, j]
        gradient[j] += precision * deviation
    _invert(hessian, covariance)
    gain = 0.0
    for j in range(size):
        step = 0.0
        for k in range(size):
            step -= covariance[j, k] * gradient[k]
        values[j] += step
        gain -= step * gradient[j] / 2
    return gain


@inlined
def _invert(matrix: Array, out: Array) -> None:
    """Gauss-Jordan elimination, which needs no pivoting on a positive definite matrix."""
    size = len(out)
    for i in range(size):
        for j in range(size):
            out[i, j] = matrix[i, j]
    for k in range(size):
        scale, out[k, k] = 1 / out[k, k], 1.0
        for j in range(size):
            out[k, j] *= scale
        for i in range(size):
            if i != k:
                factor, out[i, k] = out[i, k], 0.0
                for j in range(size):
                    out[i, j] -= factor * out[k, j]


@inlined
def _slop(work: Workspace, side: int, typical: float, covariance: Array) -> float:
    camera, jacobian, rates, total = (
        work.cameras[side],
        work.jacobians[len(work.jacobians) // 2 * side :],
        work.half,
        0.0,
    )
    for j in range(len(covariance)):
        flow = cross((camera[0, 2], camera[1, 2], camera[2, 2]), (jacobian[0, j], jacobian[1, j], jacobian[2, j]))
        for i in range(3):
            rates[i, j] = jacobian[3 + i, j] + typical * flow[i]
    for i in range(3):
        for j in range(len(covariance)):
            for k in range(len(covariance)):
                total += rates[i, j] * covariance[j, k] * rates[i, k]
    return math.sqrt(abs(total))
