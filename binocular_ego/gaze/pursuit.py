"""Turns fixation points into joint commands, ahead of time."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from binocular_ego.arrays import SECOND, Array, unit
from binocular_ego.gaze.eye import Eye
from binocular_ego.geometry import poses
from binocular_ego.messages import Odometry
from binocular_ego.rig.rig import Rig
from binocular_ego.settings import Settings

_MAX_HORIZON = 0.5  # The furthest that the body's motion is extrapolated (s).
_MAX_LEAD = 0.4  # Seconds.
_LEARNING_RATE = 0.08
_LOOSE_JOINT_ACCELERATION = 2.5  # Radians a second squared.
_NECK_SPEED = 0.5  # Radians a second.
_LOOSE_JOINT_SIGMA = 0.004  # Radians: a reading with this error gets half the trust.


def looseness(odometry: Odometry) -> float:
    """Above 1, the joints count as only commanded. The best known one says so, since any may be briefly unsure."""
    return float(odometry.joint_sigmas.min()) / _LOOSE_JOINT_SIGMA


class Pursuit:
    """Attributes:
    lead: how long after a command the joints get there. It starts at the setting, and is learnt while pursuing.
    """

    def __init__(self, rig: Rig, settings: Settings) -> None:
        self.lead = settings.head.latency
        self._max_speeds = np.minimum([joint.max_speed for joint in rig.joints], settings.gaze.max_speed)
        self._odometry: Odometry | None = None
        self._twist = np.zeros(6)
        self._acceleration = np.zeros(6)
        self._period = 0.0
        self._bias = self._readings = np.zeros(len(rig.joints))
        self._command: Array | None = None
        self._commanded_at = 0
        self._speeds = np.zeros(len(rig.joints))
        self._trust = 1.0
        self._rest = np.zeros(len(rig.joints))

    def rest_here(self) -> None:
        """A camera without a point will stay where it was last sent."""
        self._rest = self._rest if self._command is None else self._command.copy()

    def observe(self, odometry: Odometry, readings: Array) -> None:
        # What loose joints miss passes for a turn of the body. Extrapolated, that would shake the head.
        self._trust = trust = 1 / (1 + looseness(odometry) ** 2)
        change = (odometry.twist - self._twist) * (trust if self._period else 1.0)
        if (before := self._odometry) and odometry.stamp > before.stamp:
            is_first = not self._period
            self._period = (odometry.stamp - before.stamp) / SECOND
            if not is_first:
                self._acceleration += 0.6 * (trust * change / self._period - self._acceleration)
        self._twist = self._twist + change
        self._odometry = odometry
        self._readings = readings
        self._bias = self._bias + 0.1 * (np.clip(odometry.joints - readings, -0.05, 0.05) - self._bias)

    def learn(self, eye: Eye, point: Array, speeds: Array) -> None:
        """A camera that trails its point needs its commands earlier."""
        if odometry := self._odometry:
            error = eye.aim(poses.inverse(odometry.pose) @ point, odometry.joints) - odometry.joints[eye.own]
            lag = np.clip(error @ speeds[eye.own] / (speeds[eye.own] @ speeds[eye.own] + 0.02), -0.05, 0.05)
            self.lead = float(np.clip(self.lead + _LEARNING_RATE * lag, 0.0, _MAX_LEAD))

    def angles_for(self, eye: Eye, point: Array, ahead: float, joints: Array | None = None) -> Array:
        """The camera's angles for a point of the odometry frame, `ahead` seconds after the last frame."""
        assert self._odometry
        # The twist is the mean over the last period, so it is half a period old.
        step = ahead * (self._twist + self._acceleration * ((ahead + self._period) / 2 if ahead < 0.25 else 0.0))
        in_body = poses.inverse(self._odometry.pose @ poses.from_vector(step)) @ point
        return eye.aim(in_body, self._odometry.joints if joints is None else joints)

    def command(self, now: int, eyes: Sequence[Eye], neck: Eye, points: Sequence[Array | None]) -> Array | None:
        """Readings for all the rig's joints to reach. A camera without a point goes to its rest, at first zero."""
        if self._odometry is None:
            return None
        elapsed = (now - self._commanded_at) / SECOND
        previous = self._command if self._command is not None and 0 <= elapsed < _MAX_HORIZON else self._readings
        goal = previous.copy()
        ahead = min(max((now - self._odometry.stamp) / SECOND, 0.0) + self.lead, _MAX_HORIZON)
        joints = self._odometry.joints.copy()
        if len(neck.own):
            goal[neck.own] = self._neck_goal(neck, eyes, points, previous[neck.own], min(abs(elapsed), 0.1))
            joints[neck.own] = goal[neck.own]
        for eye, point in zip(eyes, points, strict=True):
            angles = self._rest[eye.own]
            if point is not None and len(eye.own):
                angles = self.angles_for(eye, point, ahead, joints) - self._bias[eye.own]
            # The right camera aims from where a joint that it shares with the left will be.
            goal[eye.own] = joints[eye.own] = np.clip(angles, eye.lower, eye.upper)
        if previous is self._readings:
            elapsed = 0.02
            self._speeds = 0 * self._speeds
        # Loose joints are where their model says only while their speed changes gently.
        max_acceleration = _LOOSE_JOINT_ACCELERATION / (1 - self._trust + 1e-9)
        # From the speed sqrt(2 a d), a joint can still stop within the distance d.
        speed_limits = np.minimum(self._max_speeds, np.sqrt(2 * max_acceleration * np.abs(goal - previous)))
        wanted = np.clip((goal - previous) / (elapsed or 1.0), -speed_limits, speed_limits)
        self._speeds = self._speeds + np.clip(
            wanted - self._speeds, -max_acceleration * elapsed, max_acceleration * elapsed
        )
        self._command = previous + self._speeds * elapsed
        self._commanded_at = now
        return self._command

    def _neck_goal(
        self, neck: Eye, eyes: Sequence[Eye], points: Sequence[Array | None], previous: Array, elapsed: float
    ) -> Array:
        """A neck under two eyes slowly faces between their points, which keeps them clear of their limits."""
        assert self._odometry
        if not (wanted := [point for point in points if point is not None]):
            return previous
        joints, centre = self._odometry.joints.copy(), self._odometry.pose[:3, 3]
        for eye in eyes:
            joints[eye.own] = 0.0
        between = np.sum([unit(point[:3] - point[3] * centre) for point in wanted], axis=0)
        angles = np.clip(self.angles_for(neck, np.append(between, 0.0), 0.0, joints), neck.lower, neck.upper)
        return np.asarray(previous + np.clip(angles - previous, -_NECK_SPEED * elapsed, _NECK_SPEED * elapsed))
