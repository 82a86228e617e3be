"""The body keeps its velocity, but for an acceleration whose level is measured as it goes.

From frame to frame that gives a prediction. From keyframe to keyframe it gives the window's motion factors.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from binocular_ego.arrays import SECOND, Array, lengths
from binocular_ego.geometry import poses
from binocular_ego.geometry.covariances import POSE_GATE, turned
from binocular_ego.odometry.frame.accelerations import AccelerationLevels
from binocular_ego.settings import MotionSettings

_KEPT_POSES = 4
_SLOPE_NOISE = 15.0  # A cubic through four poses has a slope at its end with so many times the variance of one.
UNSEEN_SHARE = 0.25  # While it is not measured, a body may accelerate by this share of the settings' accelerations.
_MANOEUVRE_PERIOD = 2.0  # Seconds within which it is expected to begin to.
_SPEED_CHANGE_SHARE = 0.2  # However steady it has been, a body may change its speed by this share in a second.
_ACCELERATION_MEMORY = 0.4  # Seconds over which the usual acceleration is measured.
_MIN_ACCELERATION_SHARE = 0.05  # The least acceleration that is expected, as a share of the settings'.
_MAX_COASTING = 3.0  # After this many seconds, the last velocity is no better a guess than standing still.
_UNKNOWN_VELOCITY = 1.0  # A velocity that was never measured is what this many seconds of acceleration give.


@dataclass(frozen=True, eq=False)
class Prediction:
    """A pose and a velocity in the body's axes, each with (6,) standard deviations since the last measured pose."""

    pose: Array
    sigmas: Array
    velocity: Array
    velocity_sigmas: Array

    @classmethod
    def first(cls, settings: MotionSettings) -> Prediction:
        return cls(np.eye(4), np.zeros(6), np.zeros(6), accelerations_of(settings) * _UNKNOWN_VELOCITY)


def accelerations_of(settings: MotionSettings) -> Array:
    return np.repeat([settings.acceleration, settings.angular_acceleration], 3)


def gap_variances(settings: MotionSettings, twist: Array, seconds: float) -> Array:
    """(6,) of how far a body that had this velocity may be from where it was, so long ago."""
    return (UNSEEN_SHARE * accelerations_of(settings)) ** 2 * seconds**3 / 3 + (_norms(twist) * seconds) ** 2 / 3


def velocity_spreads(settings: MotionSettings) -> Array:
    """(6,) by how much the velocity of something that moves may differ from the body's."""
    return accelerations_of(settings) * _UNKNOWN_VELOCITY / 2


class MotionModel:
    """Starts at the identity.

    Attributes:
        pose, stamp: the newest.
        velocity: the mean over the last step, as far as that was measured. The rest of it is kept from before.
    """

    def __init__(self, settings: MotionSettings, stamp: int) -> None:
        self.accelerations = accelerations_of(settings)
        self.pose = np.eye(4)
        self.stamp = stamp
        self.velocity = self._seen_velocity = np.zeros(6)
        self._measured_stamps, self._measured_poses = [stamp], self.pose[None]  # The last few in an unbroken run.
        self._velocity_stamp = -math.inf
        self._mean_square_acceleration = self.accelerations**2
        self._levels = AccelerationLevels(self.accelerations)
        self._covariance = np.zeros((6, 6))  # Of the newest pose that was measured, in its own axes.
        self._kalman_gain = np.eye(6)  # Of the velocity, at its last update.

    @property
    def densities(self) -> Array:
        """(6,) of the white acceleration that is expected along and about the body's axes."""
        return np.hypot(self._levels.densities, _SPEED_CHANGE_SHARE * self.velocity)

    @property
    def partly_seen_densities(self) -> Array:
        """The same while the pictures leave a direction open. Then nothing rules the briskest travel out."""
        return np.minimum(self.densities, self.accelerations * np.repeat([UNSEEN_SHARE, 1.0], 3))

    def unmeasured_seconds(self, stamp: int) -> float:
        return (stamp - self._measured_stamps[-1]) / SECOND

    def coasting_densities(self, seconds: float) -> Array:
        """The same over a time with no measurement. The longer that is, the likelier is a manoeuvre in it."""
        probability = min(seconds / _MANOEUVRE_PERIOD, 1.0)
        return np.hypot(self.densities, UNSEEN_SHARE * self.accelerations * math.sqrt(probability))

    @property
    def is_coasting(self) -> bool:
        return self._measured_stamps[-1] != self.stamp

    @property
    def acceleration_shares(self) -> Array:
        """(6,) the recent root mean square accelerations, as shares of those that the settings allow."""
        return np.minimum(
            np.maximum(np.sqrt(self._mean_square_acceleration) / self.accelerations, _MIN_ACCELERATION_SHARE), 1.0
        )

    def predict(self, stamp: int) -> Prediction:
        step_seconds = (stamp - self.stamp) / SECOND
        unmeasured_seconds = self.unmeasured_seconds(stamp)
        staleness = min((stamp - self._velocity_stamp) / SECOND, _UNKNOWN_VELOCITY)
        velocity_sigmas = self.accelerations * max(unmeasured_seconds, staleness, 0.05)
        coasting = min(unmeasured_seconds, _MAX_COASTING) - min(unmeasured_seconds - step_seconds, _MAX_COASTING)
        pose = self.pose @ poses.from_vector(self.velocity * coasting)
        return Prediction(
            pose,
            velocity_sigmas * unmeasured_seconds,
            self.velocity * (unmeasured_seconds < _MAX_COASTING),
            velocity_sigmas,
        )

    def push(self, stamp: int, pose: Array, covariance: Array | None, turn_measured: bool) -> None:
        """`covariance` is the pose's by the pictures alone, or None if it was not measured at all."""
        if covariance is not None:
            self._covariance = turned(covariance, poses.inverse(pose))
        if covariance is None or self.is_coasting:
            self._levels.restart()
        else:
            self._measure_velocity(stamp, pose, turn_measured)
        if covariance is not None:
            self._remember(stamp, pose, 0 if self.is_coasting else _KEPT_POSES - 1)
        self.pose = pose
        self.stamp = stamp

    def redirect(self, pose: Array, change: Array) -> None:
        """Replaces the newest pose, and changes the velocity by a vector in the poses' axes."""
        self.pose = pose
        self.velocity = self.velocity + (change.reshape(2, 3) @ pose[:3, :3]).ravel()
        self._remember(self.stamp, pose, 0)

    def rebase(self, pose: Array, velocity: Array, scale_factor: float) -> None:
        """Follows an adjustment of the newest pose and of the scale. Its velocity stands where the frames saw none."""
        relative = poses.between(self.pose, self._measured_poses)
        relative[:, :3, 3] *= scale_factor
        self.pose, self._measured_poses = pose, poses.normalised(pose @ relative)
        self.velocity = self.velocity * np.repeat([scale_factor, 1.0], 3)
        self._seen_velocity = self._seen_velocity * np.repeat([scale_factor, 1.0], 3)
        if not self.is_coasting:
            self.velocity = velocity + self._kalman_gain @ (self.velocity - velocity)

    def coasting_covariance(self, stamp: int, keyframe: int) -> Array:
        """(6, 6) of the predicted pose against a keyframe's, in the poses' axes."""
        unmeasured_seconds = self.unmeasured_seconds(stamp)
        seconds = min(unmeasured_seconds, (stamp - keyframe) / SECOND)
        # White acceleration of density q, unmeasured for T, gives q^2 (T - 2 t / 3) t^2 over the last t seconds.
        variances = (
            self.coasting_densities(unmeasured_seconds) ** 2 * (unmeasured_seconds - 2 * seconds / 3) * seconds**2
        )
        # The prediction stops after _MAX_COASTING, but the body may have gone on.
        variances += (self.velocity * min(max(unmeasured_seconds - _MAX_COASTING, 0.0), seconds)) ** 2
        variances += (self.accelerations * _UNKNOWN_VELOCITY * seconds) ** 2 * math.isinf(self._velocity_stamp)
        return turned(np.diag(variances), self.pose)

    def implausible_motion(self, pose: Array, stamp: int) -> Array:
        """(2,) the metres and radians of the step to a pose that other sensors gave, if it is beyond belief.

        In the dark, nothing else can tell that one of them has failed.
        """
        seconds = (stamp - self.stamp) / SECOND
        unmeasured_seconds = self.unmeasured_seconds(stamp)
        change = poses.to_vector(poses.between(self.pose, pose)) / seconds - self._seen_velocity
        is_plausible = np.sum((change / self.accelerations) ** 2) < POSE_GATE * UNSEEN_SHARE**2 * max(
            unmeasured_seconds, 0.5
        )
        return lengths(change.reshape(2, 3)) * seconds * (not is_plausible and self._velocity_stamp > -math.inf)

    def unseen_covariance(self, seconds: float) -> Array:
        """(6, 6) in the poses' axes: what so many seconds add in the directions that the pictures do not fix."""
        unseen = (np.eye(6) - self._kalman_gain) * self.densities * seconds
        return turned(unseen @ unseen.T, self.pose)

    def measured_velocity(self, span: float, is_sparse: bool) -> tuple[Array, Array] | None:
        """The mean velocity from the newest pose to a time close by, and its standard deviations.

        It is that of a polynomial through the last few poses, if they were measured. Their errors in travel and in turn
        cancel in the picture, which is what a lagging ray needs. So they count only if the view `is_sparse`.
        A first step, after the start or a loss, says no more than its two keyframes, and would pin them to its error.
        """
        if self.is_coasting or len(self._measured_stamps) < 3:
            return None
        times = (np.array(self._measured_stamps[:-1]) - self.stamp) / SECOND
        means = poses.to_vector(poses.between(self.pose, self._measured_poses[:-1])) / times[:, None]
        best, coarser = (_interpolate(times[first:], means[first:], span) for first in (0, 1))
        change = self.accelerations * -times[-1]
        noise = np.sqrt(_SLOPE_NOISE * self._covariance.diagonal()) / -times[-1] * is_sparse
        sigmas = np.hypot(np.minimum(_norms(best - coarser), change / 4) + change / 50, noise)
        return np.where(noise < change, best, self.velocity), sigmas

    def _measure_velocity(self, stamp: int, pose: Array, turn_measured: bool) -> None:
        seconds = (stamp - self.stamp) / SECOND
        step = poses.to_vector(poses.between(self.pose, pose))
        before = self.velocity
        step[3:] = step[3:] if turn_measured else before[3:] * seconds
        if not turn_measured:
            self._levels.forget_turns()
        # The pose's covariance leaves out the errors that its landmarks share, which are about as large.
        self._levels.add(step, 2 * self._covariance.diagonal(), seconds)
        staleness = min((self.stamp - self._velocity_stamp) / SECOND, _UNKNOWN_VELOCITY)
        process_noise = np.diag(self.densities**2 * seconds + (self.accelerations * staleness) ** 2)
        # K = Q inv(Q + R), where R is the covariance of a velocity that is the difference of two poses.
        self._kalman_gain = process_noise @ np.linalg.inv(process_noise + 2 * self._covariance / seconds**2)
        self.velocity = before + self._kalman_gain @ (step / seconds - before)
        self._seen_velocity, self._velocity_stamp = self.velocity, stamp
        # It is capped at about three times the usual acceleration, so that one bad pose cannot raise the level far.
        squared_acceleration = np.minimum(
            _norms((self.velocity - before) / seconds) ** 2, 9 * self._mean_square_acceleration + 1
        )
        self._mean_square_acceleration += (squared_acceleration - self._mean_square_acceleration) * min(
            seconds / _ACCELERATION_MEMORY, 1.0
        )

    def _remember(self, stamp: int, pose: Array, earlier: int) -> None:
        first = max(len(self._measured_stamps) - earlier, 0)
        self._measured_stamps = [*self._measured_stamps[first:], stamp]
        self._measured_poses = np.concatenate([self._measured_poses[first:], pose[None]])


def _norms(tangent: Array) -> Array:
    """(6,) the lengths of the linear and the angular part, each three times."""
    return lengths(tangent.reshape(2, 3)).repeat(3)


def _interpolate(times: Array, values: Array, time: float) -> Array:
    return time ** np.arange(len(times)) @ np.linalg.solve(np.vander(times, increasing=True), values)
