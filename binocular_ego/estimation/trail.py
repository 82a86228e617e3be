"""The last few poses, which say where the body will be next and where it was between two frames."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from binocular_ego.arrays import SECOND, Array
from binocular_ego.geometry import poses
from binocular_ego.messages import Tracks
from binocular_ego.settings import MotionSettings

_KEPT = 4
_HABIT = 0.4  # Seconds over which the usual acceleration is measured.
_WHEEL_SIGMAS = np.full(6, 0.1)  # Of the velocity that wheel odometry gives.
_MAX_COASTING = 3.0  # After this many seconds, the last velocity is no better a guess than standing still.
_UNKNOWN_VELOCITY = 1.0  # A velocity that was never measured is what this many seconds of acceleration give.


@dataclass(frozen=True, eq=False)
class Expected:
    """A tangent vector in the body's axes, and its (6,) standard deviations."""

    mean: Array
    sigmas: Array


class Trail:
    def __init__(self, settings: MotionSettings) -> None:
        self.accelerations = np.repeat([settings.acceleration, settings.angular_acceleration], 3)
        self.stamps: list[int] = []
        self.poses = np.zeros((0, 4, 4))
        self.velocity = np.zeros(6)
        self._measured_at: int | None = None
        self._velocity_at = -math.inf
        self._jerkiness = self.accelerations**2  # The mean square of the accelerations lately seen.

    @property
    def measured_last(self) -> bool:
        return bool(self.stamps) and self._measured_at == self.stamps[-1]

    def push(self, stamp: int, pose: Array, measured: bool, turn_measured: bool = True) -> None:
        if measured and self.measured_last:
            step, before = (stamp - self.stamps[-1]) / SECOND, self.velocity
            self.velocity = poses.to_vector(poses.between(self.poses[-1], pose)) / step
            self._velocity_at = stamp
            if not turn_measured:
                self.velocity[3:] = before[3:]
            seen = np.repeat(np.sum(((self.velocity - before) / step).reshape(2, 3) ** 2, axis=1), 3)
            self._jerkiness += (np.minimum(seen, 9 * self._jerkiness + 1) - self._jerkiness) * min(step / _HABIT, 1.0)
        if measured or not self.stamps:
            self._measured_at = stamp
        self.stamps = [*self.stamps[1 - _KEPT :], stamp]
        self.poses = np.concatenate([self.poses[1 - _KEPT :], pose[None]])

    def redirect(self, newest: Array, change: Array) -> None:
        """Replaces the newest pose, and changes the velocity by a vector in the poses' axes."""
        self.rebase(newest, 1.0)
        self.velocity = self.velocity + (change.reshape(2, 3) @ newest[:3, :3]).ravel()

    def rebase(self, newest: Array, stretch: float) -> None:
        """Follows a correction of the newest pose and of the scale."""
        relative = poses.between(self.poses[-1], self.poses)
        relative[:, :3, 3] *= stretch
        self.poses = poses.normalised(newest @ relative)
        self.velocity[:3] *= stretch

    def predict(self, stamp: int, wheel_twist: Array | None = None) -> tuple[Array, Array]:
        """The pose at a later time, and its (6,) standard deviations since the last measured one."""
        step, blind = (stamp - self.stamps[-1]) / SECOND, (stamp - (self._measured_at or 0)) / SECOND
        if wheel_twist is not None:
            self.velocity = wheel_twist.copy()
            return self.poses[-1] @ poses.from_vector(wheel_twist * step), _WHEEL_SIGMAS * max(blind, 0.3)
        staleness = min((stamp - self._velocity_at) / SECOND, _UNKNOWN_VELOCITY)
        sigmas = self.accelerations * blind * max(blind, staleness, 0.05)
        coasting = min(blind, _MAX_COASTING) - min(blind - step, _MAX_COASTING)
        return self.poses[-1] @ poses.from_vector(self.velocity * coasting), sigmas

    @property
    def calm(self) -> Array:
        """(6,) how much smaller than the settings allow the accelerations have lately been."""
        return np.clip(np.sqrt(self._jerkiness) / self.accelerations, 0.05, 1.0)

    def rough_skew(self, tracks: Tracks) -> Expected:
        """The motion from the left image to the right one, before the frame's own pose is known."""
        delay = _right_delay(tracks)
        span = (tracks.stamp - self.stamps[-1]) / SECOND if len(self.stamps) > 1 else _UNKNOWN_VELOCITY
        return Expected(self.velocity * delay, self.accelerations * abs(delay) * max(span, abs(delay)))

    def skew(self, tracks: Tracks) -> Expected:
        """The same for the newest frame, from a polynomial through the poses."""
        delay = _right_delay(tracks)
        if delay == 0 or len(self.stamps) < 2:
            return self.rough_skew(tracks)
        times = (np.array(self.stamps) - self.stamps[-1]) / SECOND
        vectors = poses.to_vector(poses.between(self.poses[-1], self.poses))
        best, coarser = (_interpolate(times[first:], vectors[first:], delay) for first in (0, 1))
        doubt = np.repeat(np.linalg.norm((best - coarser).reshape(2, 3), axis=1), 3)
        bend = self.accelerations * abs(delay * times[-2])
        return Expected(best, np.minimum(doubt, bend / 4) + bend / 50)


def _right_delay(tracks: Tracks) -> float:
    right = tracks.views[1]
    delay = (right.stamp - tracks.stamp) / SECOND if right else 0.0
    return delay if abs(delay) > 5e-5 else 0.0


def _interpolate(times: Array, values: Array, time: float) -> Array:
    return time ** np.arange(len(times)) @ np.linalg.solve(np.vander(times, increasing=True), values)
