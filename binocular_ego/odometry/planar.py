"""A ground robot's motion, kept to the plane in which it starts.

The estimate itself stays free, so that a bump or a pitched mount does not bend it. Each step is then laid flat.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.estimator.map_points import MapPoints
from binocular_ego.findings import Finding
from binocular_ego.geometry import poses
from binocular_ego.messages import Odometry, Tracks
from binocular_ego.odometry.ego_motion import EgoMotion
from binocular_ego.odometry.estimate import Estimate, WindowUpdate
from binocular_ego.odometry.paper_baseline import PaperMotion
from binocular_ego.rig.rig import LEFT, Rig

_HELD = 1e-6  # The variance of what is kept at zero. A filter cannot take none.
_STEEP, _FAR = math.radians(4), 1.0  # From this tilt, over so many metres, the base is not level.


class Plane:
    """Follows one path."""

    def __init__(self, rig: Rig) -> None:
        up = np.eye(3)[1 if rig.body_frame == rig.camera_frames[LEFT] else 2]
        self._free, self._up = np.concatenate([1 - up, up]), up
        self._last = self._flat = np.eye(4)

    def laid_flat(self, pose: Array) -> Array:
        step = poses.to_vector(poses.between(self._last, pose))
        self._last, self._flat = pose, poses.normalised(self._flat @ poses.from_vector(step * self._free))
        return self._flat

    def path(self, path: Array) -> Array:
        """All at once."""
        steps = poses.to_vector(poses.between(np.concatenate([np.eye(4)[None], path[:-1]]), path))
        return poses.chained(poses.from_vector(steps * self._free))

    def odometry(self, odometry: Odometry) -> Odometry:
        pose, held = self.laid_flat(odometry.pose), np.diag(_HELD * (1 - self._free))
        turn = self._free[:, None] * poses.rotate_tangents(pose[:3, :3] @ odometry.pose[:3, :3].T)
        return replace(
            odometry,
            pose=pose,
            covariance=turn @ odometry.covariance @ turn.T + held,
            twist=odometry.twist * self._free,
            twist_covariance=odometry.twist_covariance * np.outer(self._free, self._free) + held,
        )

    def slope(self, moments: Array) -> float:
        """The angle at which the body's steps leave the plane, from the sum of their outer products."""
        return math.asin(min(abs(np.linalg.eigh(moments)[1][:, -1] @ self._up), 1.0))


class PlanarMotion:
    def __init__(self, rig: Rig, stage: EgoMotion | PaperMotion) -> None:
        self._stage, self._continuous, self._corrected, self._frame = stage, Plane(rig), Plane(rig), rig.body_frame
        self._moments, self._way = np.zeros((3, 3)), 0.0
        self._position: Array | None = None

    def locate(self, tracks: Tracks) -> Odometry:
        free = self._stage.locate(tracks)
        step = (free.pose[:3, 3] - (free.pose[:3, 3] if self._position is None else self._position)) @ free.pose[:3, :3]
        self._moments, self._way = self._moments + np.outer(step, step), self._way + float(np.linalg.norm(step))
        self._position, self._odometry = free.pose[:3, 3], self._continuous.odometry(free)
        return self._odometry

    def adjust(self) -> Estimate:
        free = self._stage.adjust()
        corrected, window = self._corrected.odometry(free.corrected), free.window
        if window:
            flat_T_free = corrected.pose @ poses.inverse(free.corrected.pose)
            window = replace(window, landmarks=window.landmarks @ flat_T_free[:3, :3].T + flat_T_free[:3, 3])
        return replace(free, odometry=self._odometry, corrected=corrected, window=window)

    def finish(self) -> WindowUpdate | None:
        return self._stage.finish()

    def map_points(self) -> MapPoints | None:
        return self._stage.map_points()

    def findings(self) -> Iterator[Finding]:
        yield from self._stage.findings()
        if self._way > _FAR and (slope := self._continuous.slope(self._moments)) > _STEEP:
            yield Finding(
                "not_level",
                f"'{self._frame}' travels {math.degrees(slope):.0f} degrees out of its own horizontal, so the planar "
                "path is too short and turns too little. Set rig.base_frame to a level frame, or correct the "
                "camera's pitch in the URDF.",
            )
