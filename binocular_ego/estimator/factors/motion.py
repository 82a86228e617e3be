"""The body's velocity changes slowly, and is about what the frames around a keyframe showed.

Neither may measure the scale: a smaller world would always accelerate less. So their lengths count in units of the step
between their two keyframes. They still tie each step's length to the next, which carries the scale through a stretch
where no landmark does.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from binocular_ego.arrays import SECOND, Array
from binocular_ego.estimator.factors.base import HUBER_KNEE, Factor, Residuals
from binocular_ego.estimator.layout import Jacobian
from binocular_ego.estimator.state import POSE, VELOCITY, State
from binocular_ego.geometry import rotations


@dataclass(frozen=True, eq=False)
class _StepFactor(Factor):
    """Attributes:
    steps: (F,) the distance between the two keyframes when the factor was made.
    means, sigmas: (F, M) of a quantity whose rows are a linear part and an angular part by turns.
    """

    steps: Array
    means: Array
    sigmas: Array

    def _residuals(self, state: State, values: Array, jacobians: list[Jacobian], floors: Array) -> Residuals:
        """A step that is shorter than its floor is no unit of length."""
        before, after = state.rows(self.frames).T
        steps = state[POSE][after, :3, 3] - state[POSE][before, :3, 3]
        squares, is_length = np.sum(steps**2, axis=1) + floors**2, np.arange(values.shape[1]) % 6 < 3
        shrinks = np.sqrt((self.steps**2 + floors**2) / squares)[:, None] ** is_length
        by_step = np.zeros((*values.shape, 6))
        by_step[:, :, :3] = (values * is_length)[:, :, None] * (steps / squares[:, None])[:, None]
        jacobians = [*jacobians, (POSE, before, by_step), (POSE, after, -by_step)]
        return Residuals.weighted(values - self.means / shrinks, jacobians, self.sigmas / shrinks, HUBER_KNEE)


@dataclass(frozen=True, eq=False)
class AccelerationPrior(_StepFactor):
    """White noise on the acceleration between two keyframes.

    Its twelve rows are independent: the step less what the mean velocity gives, and the change of velocity.
    """

    @classmethod
    def between(cls, pair: State, accelerations: Array, is_predicted: bool) -> AccelerationPrior:
        """For a state of two frames. If the second `is_predicted`, how it was reached is what is expected."""
        seconds = float(pair.stamps[1] - pair.stamps[0]) / SECOND
        sigmas = np.append(accelerations * seconds**2 / np.sqrt(12), accelerations * seconds)
        means = _accelerated(pair, pair.stamps[None])[0] if is_predicted else np.zeros((1, 12))
        return cls(pair.stamps[None], _step(pair), means, sigmas[None])

    def linearise(self, state: State) -> Residuals:
        return self._residuals(state, *_accelerated(state, self.frames), self.sigmas[:, 0])


@dataclass(frozen=True, eq=False)
class VelocityFactor(_StepFactor):
    """On the second of its keyframes. The frames between keyframes see changes that are too quick for the prior."""

    @classmethod
    def at(cls, pair: State, sigmas: Array) -> VelocityFactor:
        """The newest frame of a state of one or two is taken to have the velocity that it has there."""
        return cls(pair.stamps[None, [0, -1]], _step(pair), pair[VELOCITY][-1:], sigmas[None])

    def linearise(self, state: State) -> Residuals:
        rows, seconds = state.rows(self.frames[:, 1]), np.diff(self.frames)[:, 0] / SECOND
        floors = self.sigmas[:, 0] * np.where(seconds > 0, seconds, 1.0)
        jacobians = [(VELOCITY, rows, np.eye(6))]
        return self._residuals(state, state[VELOCITY][rows], jacobians, floors)


def _step(pair: State) -> Array:
    return np.linalg.norm(pair[POSE][-1:, :3, 3] - pair[POSE][0, :3, 3], axis=1)


def _accelerated(state: State, frames: Array) -> tuple[Array, list[Jacobian]]:
    """(F, 12) what a constant velocity does not explain, in the axes of each pair's first frame."""
    before, after = state.rows(frames).T
    first, second, halves = state[POSE][before], state[POSE][after], np.diff(frames) / (2 * SECOND)
    start, end, to_first = state[VELOCITY][before], state[VELOCITY][after], first[:, :3, :3].swapaxes(1, 2)
    turn = to_first @ second[:, :3, :3]
    angle = rotations.log(turn)
    reach = (to_first @ (second[:, :3, 3:] - first[:, :3, 3:]))[:, :, 0]
    arrival = halves * (turn @ end[:, :3, None])[:, :, 0]
    values = np.hstack([reach - arrival - halves * start[:, :3], angle - halves * (start + end)[:, 3:], end - start])

    by_first, by_second, by_start, by_end = np.zeros((4, len(frames), 12, 6))
    by_second[:, :3, :3], by_second[:, :3, 3:] = to_first, rotations.hat(arrival) @ to_first
    by_second[:, 3:6, 3:] = np.linalg.solve(rotations.left_jacobian(angle), to_first)
    by_first -= by_second
    by_first[:, :3, 3:] += rotations.hat(reach) @ to_first
    by_start[:, :6] = by_end[:, :6] = -halves[:, :, None] * np.eye(6)
    by_end[:, :3, :3] = -halves[:, :, None] * turn
    by_start[:, 6:], by_end[:, 6:] = -np.eye(6), np.eye(6)
    return values, [
        (POSE, before, by_first),
        (POSE, after, by_second),
        (VELOCITY, before, by_start),
        (VELOCITY, after, by_end),
    ]
