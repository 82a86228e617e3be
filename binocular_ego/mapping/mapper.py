"""The mapping stage."""

from __future__ import annotations

from array import array
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from binocular_ego.arrays import Array, contains
from binocular_ego.estimator.map_points import MapPoints
from binocular_ego.estimator.state import State
from binocular_ego.geometry import poses, rotations
from binocular_ego.mapping.landmark_map import LandmarkMap
from binocular_ego.mapping.smoother import Smoother, fill_in
from binocular_ego.mapping.whole_recording import Archive, Refinement
from binocular_ego.messages import Odometry, Trajectory
from binocular_ego.odometry.estimate import Estimate, WindowUpdate
from binocular_ego.odometry.planar import Plane
from binocular_ego.registration.types import Cloud
from binocular_ego.rig.calibration import Calibration
from binocular_ego.rig.rig import Rig
from binocular_ego.settings import Settings


class Mapper:
    """Keeps the whole path and its landmarks. It may join a run late, and miss some of its frames.

    Attributes:
        landmarks: (N, 3) those of the window whose distance is known.
        down: the direction of gravity in the map before any levelling, if an IMU shows it.
        state: the window's.
    """

    def __init__(self, rig: Rig, settings: Settings) -> None:
        self._smoother, self._map, self._archive = Smoother(), LandmarkMap(), Archive(rig, settings.calibration)
        self._stamps, self._odometry, self._reckoned = array("q"), array("d"), array("d")
        self._taken, self._planar_rig = array("q"), rig if settings.motion.planar else None
        self._calibration: Calibration | None = None
        self._refinement: Refinement | None = None
        self._mended: Array | None = None
        self._up, self._level = rig.up if settings.imu.level else None, np.eye(4)
        self.landmarks = np.zeros((0, 3))
        self.down: Array | None = None
        self.state: State | None = None

    def add(self, estimate: Estimate) -> None:
        self._stamps.append(estimate.odometry.stamp)
        self._taken.append(estimate.taken)
        self._odometry.extend(estimate.odometry.pose.ravel())
        self._reckoned.extend(estimate.reckoned.ravel())
        if estimate.window:
            self.add_window(estimate.window)
        if estimate.mended is not None and len(estimate.mended) >= len(self._stamps):
            self._mended = estimate.mended[-len(self._stamps) :]

    def add_window(self, update: WindowUpdate) -> None:
        self._calibration, self.landmarks, self._refinement = update.calibration, update.landmarks, None
        self.down, self.state = update.down, update.state
        if self._up is not None and self.down is not None:
            turn, start = rotations.aligning(-self.down, self._up), np.array(self._odometry[3:12:4] or [0.0] * 3)
            self._level = poses.compose(turn, start - turn @ start)
        self.landmarks = self.landmarks @ self._level[:3, :3].T + self._level[:3, 3]
        self._smoother.add(update.state, update.retired, update.map_T_world)
        if update.ended:
            self._map.add(update.ended)
        if update.measurements:
            self._archive.add(update.measurements)

    def levelled(self, corrected: Odometry) -> Odometry:
        """In the map as it is turned now, if the settings ask for that."""
        if self._up is None:
            return corrected
        turn = poses.rotate_tangents(self._level[:3, :3])
        return replace(corrected, pose=self._level @ corrected.pose, covariance=turn @ corrected.covariance @ turn.T)

    def refine(self, proceed: Callable[[], bool] = lambda: True) -> None:
        """Adjusts the whole recording so far, if the odometry has handed over its measurements."""
        self._refinement = self._archive.refine(self._smoother.keyframes(), proceed)

    def calibration(self) -> Calibration | None:
        return self._refinement.calibration if self._refinement else self._calibration

    def odometry(self) -> Trajectory:
        """The continuous poses, as they were given."""
        return Trajectory(np.array(self._stamps), np.array(self._odometry).reshape(-1, 4, 4))

    def trajectory(self) -> Trajectory:
        """The best estimate of the body's pose at every frame so far."""
        return self._paths()[0]

    def keyframes(self) -> Trajectory:
        """The same at every keyframe."""
        return self._paths()[1]

    def cloud(self, in_window: MapPoints | None) -> Cloud:
        """The landmarks of the whole run whose distance is well known."""
        if in_window is None:
            return Cloud(np.zeros((0, 3)))
        return self._map.cloud(Trajectory(np.array(self._taken), self.trajectory().poses), in_window)

    def _paths(self) -> tuple[Trajectory, Trajectory]:
        stamps, keyframes = np.array(self._stamps), self._refinement or self._smoother.keyframes()
        if not (known := contains(taken := np.array(self._taken), keyframes.stamps)).any():
            return self.odometry(), self.odometry()
        rows = taken.searchsorted(keyframes.stamps[known])
        path = fill_in(np.array(self._reckoned).reshape(-1, 4, 4), rows, keyframes.poses[known])
        if self._mended is not None:
            last = len(self._mended) - 1
            path = np.concatenate([self._mended[:last], self._mended[last] @ poses.between(path[last], path[last:])])
        path = Plane(self._planar_rig, np.reshape(self._odometry[:16], (4, 4))).path(path) if self._planar_rig else path
        path = self._level @ path
        return Trajectory(stamps, path), Trajectory(stamps[rows], path[rows])
