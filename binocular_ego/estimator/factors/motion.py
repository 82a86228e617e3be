"""The body's velocity changes slowly, and is about what the frames before a keyframe showed.

While the scale is unknown, neither may measure it: a smaller world would always accelerate less. So their lengths count
in units of the step between their two keyframes, and only tie each step's length to the next. Once it is known they
count in metres, so that no fit can run away to a speed that the body cannot have reached.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from binocular_ego.arrays import SECOND, Array
from binocular_ego.compiled import brief, inlined
from binocular_ego.estimator.factors.base import HUBER_KNEE, Factor, Residuals
from binocular_ego.estimator.state import POSE, VELOCITY, State
from binocular_ego.estimator.views import Views
from binocular_ego.geometry import poses
from binocular_ego.geometry.tuples import Vector, along, cross, dot, scaled, turned


@dataclass(frozen=True, eq=False)
class MotionFactor(Factor):
    """Each ties two keyframes by three tangent vectors, which are independent under white noise on the acceleration.

    They are the step less what the mean velocity gives, the change of velocity, and the second keyframe's velocity.

    Attributes:
        steps: (F,) the distance between the two keyframes when the factor was made.
        means, sigmas: (F, 18).
    """

    steps: Array
    means: Array
    sigmas: Array

    @classmethod
    def between(cls, pair: State, densities: Array, velocity_sigmas: Array, is_predicted: bool) -> MotionFactor:
        """For a state of two frames, the second with its measured velocity, and (6,) densities of the acceleration.

        If that frame `is_predicted`, the way there is what is expected, since the frames in between knew better.
        """
        seconds = float(pair.stamps[1] - pair.stamps[0]) / SECOND
        step = np.diff(pair[POSE][:, :3, 3], axis=0)
        # Over t seconds, a density q gives the velocity the variance q^2 t, and the step q^2 t^3 / 12.
        change = densities * math.sqrt(seconds)
        sigmas = np.concatenate([change * seconds / math.sqrt(12), change, velocity_sigmas])
        means = _motions(pair, np.array([[0, 1]]))[0] * np.repeat([is_predicted, is_predicted, True], 6)
        return cls(pair.stamps[None], np.linalg.norm(step, axis=1), means, sigmas[None])

    def in_metres(self, state: State) -> MetricMotionFactor:
        """The same factors, at the state's scale from now on."""
        rows = state.rows(self.frames)
        sigmas = self.sigmas.copy()
        _per_step(state[POSE], rows, self.steps, self.means, sigmas, *_motions(state, rows)[:2])
        return MetricMotionFactor(self.frames, self.steps, self.means * sigmas / self.sigmas, sigmas)

    def linearise(self, views: Views) -> Residuals:
        state = views.state
        rows = state.rows(self.frames)
        sigmas = self.sigmas.copy()
        errors, by_poses, by_velocities = _motions(state, rows)
        _per_step(state[POSE], rows, self.steps, self.means, sigmas, errors, by_poses)
        return Residuals(errors, [(POSE, rows, by_poses), (VELOCITY, rows, by_velocities)], sigmas, HUBER_KNEE)


class MetricMotionFactor(MotionFactor):
    """The same in metres."""

    def linearise(self, views: Views) -> Residuals:
        rows = views.state.rows(self.frames)
        values, by_poses, by_velocities = _motions(views.state, rows)
        jacobians = [(POSE, rows, by_poses), (VELOCITY, rows, by_velocities)]
        return Residuals(values - self.means, jacobians, self.sigmas, HUBER_KNEE)


@dataclass(frozen=True, eq=False)
class VelocityPrior(Factor):
    """The first frame's velocity is within (F, 6) `sigmas` of zero."""

    sigmas: Array

    def linearise(self, views: Views) -> Residuals:
        state = views.state
        rows = state.rows(self.frames)
        return Residuals(state[VELOCITY][rows[:, 0]], [(VELOCITY, rows, np.eye(6))], self.sigmas, HUBER_KNEE)


def _motions(state: State, rows: Array) -> tuple[Array, Array, Array]:
    """(F, 18) in the axes of each pair's first frame, and (F, 18, 12) Jacobians on the pair's poses and velocities."""
    first, second = state[POSE][rows[:, 0]], state[POSE][rows[:, 1]]
    links = poses.between(first, second)
    halves = np.diff(state.stamps[rows])[:, 0] / (2 * SECOND)
    values = np.empty((len(rows), 18))
    by_poses, by_velocities = np.zeros((2, len(rows), 18, 12))
    _relate(first, links, poses.to_vector(links), state[VELOCITY][rows], halves, values, by_poses, by_velocities)
    return values, by_poses, by_velocities


@brief
def _relate(
    firsts: Array, links: Array, steps: Array, velocities: Array, halves: Array, values: Array, by_poses: Array,
    by_velocities: Array,
) -> None:  # fmt: skip
    """Fills in what `_motions` gives. The step is held against the trapezoidal rule on the two velocities."""
    for f in range(len(values)):
        start = velocities[f, 0]
        end = velocities[f, 1]
        half_seconds = halves[f]
        by_pose = by_poses[f]
        by_velocity = by_velocities[f]
        translation, angle = (steps[f, 0], steps[f, 1], steps[f, 2]), (steps[f, 3], steps[f, 4], steps[f, 5])
        arrival = scaled(turned(links[f], (end[0], end[1], end[2])), half_seconds)
        for i in range(6):
            values[f, i] = steps[f, i] - half_seconds * start[i] - (arrival[i] if i < 3 else half_seconds * end[i])
            values[f, 6 + i], values[f, 12 + i] = end[i] - start[i], end[i]
            by_velocity[i, i] = by_velocity[i, 6 + i] = -half_seconds
            by_velocity[6 + i, i], by_velocity[6 + i, 6 + i], by_velocity[12 + i, 6 + i] = -1.0, 1.0, 1.0
        for j in range(3):
            axis = (firsts[f, j, 0], firsts[f, j, 1], firsts[f, j, 2])  # The world's, in the first frame.
            swing, lever, turn = cross(arrival, axis), cross(translation, axis), _inverse_left_jacobian(angle, axis)
            for i in range(3):
                by_pose[i, j], by_pose[i, 6 + j] = -axis[i], axis[i]
                by_pose[i, 3 + j], by_pose[i, 9 + j] = lever[i] - swing[i], swing[i]
                by_pose[3 + i, 3 + j], by_pose[3 + i, 9 + j] = -turn[i], turn[i]
                by_velocity[i, 6 + j] = -half_seconds * links[f, i, j]


@inlined
def _inverse_left_jacobian(angle: Vector, change: Vector) -> Vector:
    """The inverse of a rotation vector's left Jacobian, times a change."""
    size, once = max(math.sqrt(dot(angle, angle)), 1e-3), cross(angle, change)
    return along(along(change, once, -0.5), cross(angle, once), 1 / size**2 - 1 / (2 * size * math.tan(size / 2)))


@brief
def _per_step(
    frame_poses: Array, rows: Array, lengths: Array, means: Array, sigmas: Array, values: Array, by_poses: Array
) -> None:
    """Takes the means from the values, with the means and the sigmas of lengths grown as their step has."""
    for f in range(len(rows)):
        first, second = frame_poses[rows[f, 0]], frame_poses[rows[f, 1]]
        step = (second[0, 3] - first[0, 3], second[1, 3] - first[1, 3], second[2, 3] - first[2, 3])
        floor = sigmas[f, 0] ** 2  # A step that is shorter than its own error is no unit of length.
        square = dot(step, step) + floor
        growth = math.sqrt(square / (lengths[f] ** 2 + floor))
        for i in range(values.shape[1]):
            is_length = i % 6 < 3
            for j in range(3 * is_length):
                by_poses[f, i, j] += values[f, i] * step[j] / square
                by_poses[f, i, 6 + j] -= values[f, i] * step[j] / square
            values[f, i] -= means[f, i] * (growth if is_length else 1.0)
            sigmas[f, i] *= growth if is_length else 1.0
