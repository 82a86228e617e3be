"""Catches swapped cameras by their disparities, before they yield a confident wrong trajectory."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from binocular_ego.arrays import Array, contains, unit
from binocular_ego.findings import Finding
from binocular_ego.geometry import rotations
from binocular_ego.rig.rig import LEFT, RIGHT, Rig
from binocular_ego.tracking.camera_tracker import CameraTracker
from binocular_ego.tracking.faults import RigFault
from binocular_ego.tracking.joint_check import SWAP_CURE

_PERIOD = 5
_ENOUGH = 20
_DISTANT = 0.005  # A disparity, in radians.


class SwapCheck:
    """It stops for good once the rig has passed."""

    def __init__(self, rig: Rig) -> None:
        self._rig, self._frames, self.is_passed = rig, 0, False
        self._known = rig.first_guess
        self._suspects: tuple[Array, Array, Array] | None = None  # Ids, rays and disparities, with the images swapped.

    def update(self, cameras: Sequence[CameraTracker]) -> None:
        if self._frames % _PERIOD == 0:
            self._check(cameras)
        self._frames += 1

    def _check(self, cameras: Sequence[CameraTracker]) -> None:
        """Compares the points that lie in front as the rig is described, and with the images swapped."""
        ids = cameras[LEFT].tracks.ids
        (described, _, disparities), (swapped, rays, others) = (self._matches(cameras, side) for side in (LEFT, RIGHT))
        # Distant points match either way, and say nothing.
        support, against = (int(np.count_nonzero(each > _DISTANT)) for each in (disparities, others))
        self.is_passed = support > max(_ENOUGH, 3 * against)
        if against <= max(_ENOUGH, 0.1 * len(ids), 4 * support):
            return
        # A fixed pair is not out of true by more than is searched, but a joint's zero can be.
        is_plain = not self._rig.joints and len(np.setdiff1d(swapped, described)) > against / 2
        if is_plain or self._motion_agrees(ids, rays):
            cause = f"{against} points lie in front of them if they change places, and {support} as they are."
            raise RigFault(Finding("swapped_cameras", f"The cameras look swapped: {cause} {SWAP_CURE}"))
        self._suspects = ids[swapped], rays[swapped], others

    def _matches(self, cameras: Sequence[CameraTracker], side: int) -> tuple[Array, Array, Array]:
        """With the left image as this side's: its rows that match, all its rays, and the matches' disparities."""
        first, second = self._placed(cameras, LEFT, side), self._placed(cameras, RIGHT, 1 - side)
        rows, found = second.match(first, np.arange(len(first.tracks)))
        here, there = first.sight.body_T_camera, second.sight.body_T_camera
        rays, others = first.tracks.bearings @ here[:3, :3].T, second.sight.camera.unproject(found.pixels)
        return rows, rays, np.nan_to_num(others @ there[:3, :3].T - rays[rows]) @ unit(here[:3, 3] - there[:3, 3])

    def _motion_agrees(self, ids: Array, rays: Array) -> bool:
        """Whether the points that seem nearer with the images swapped have also moved faster since the last look.

        A joint's offset puts points beyond infinity too, but leaves them in the opposite order.
        """
        if self._suspects is None or np.count_nonzero(kept := contains(ids, self._suspects[0])) < _ENOUGH:
            return False
        followed, before, disparities = (each[kept] for each in self._suspects)
        flows, across = rays[ids.searchsorted(followed)] - before, np.eye(3) - before[:, :, None] * before[:, None]

        def misfit(nearness: Array) -> float:
            slopes = np.concatenate([rotations.hat(before), nearness[:, None, None] * across], axis=2).reshape(-1, 6)
            errors = slopes @ np.linalg.lstsq(slopes, flows.ravel(), rcond=None)[0] - flows.ravel()
            return float(np.mean(np.abs(errors)))

        offsets = disparities.max() * np.array([1.0, 1.5, 2.5, 5.0])
        return 1.5 * misfit(disparities) < min(misfit(offset - disparities) for offset in offsets)

    def _placed(self, cameras: Sequence[CameraTracker], image: int, side: int) -> CameraTracker:
        """One image and its tracks, by a side's description. Self-calibration would explain a swap away."""
        camera, described = copy(cameras[image]), self._rig.cameras[side]
        described = replace(described, width=camera.sight.camera.width, height=camera.sight.camera.height)
        camera.calibrate(self._known.camera(described, side), self._known.placement(self._rig.chains[side], side))
        return camera
