"""Catches one camera whose pictures are a frame ahead of the other's, though their stamps agree.

A point's two rays miss each other by what the calibration has wrong, which stays the same from frame to frame. If the
pictures are of different moments, the miss also changes with the motion, and stops doing so when they are paired anew.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from binocular_ego.arrays import Array, unit
from binocular_ego.geometry import rotations
from binocular_ego.messages import View
from binocular_ego.rig.rig import Rig
from binocular_ego.tracking.camera_tracker import CameraTracker
from binocular_ego.tracking.faults import Repair, RigFault

_ENOUGH = 15
_NOISE = 0.03  # Pixels. No change in a miss is measured better.
_MARGIN, _PROOF = 0.1, 1.5  # The logarithm by which another pairing must be better: in a frame, and in all.
_PLAIN = 0.25  # The same by which one frame shows that the cameras are in step.
_PERIOD = 5  # Frames between two looks, while there is no suspicion.


@dataclass(frozen=True, eq=False)
class _Pair:
    """Each camera's stamp, track ids and pixels, and the joints at its image."""

    stamps: Array
    ids: tuple[Array, Array]
    pixels: tuple[Array, Array]
    joints: Array


class SyncCheck:
    def __init__(self, rig: Rig) -> None:
        # The calibration is held, since a change in it would change the misses too.
        self._lenses = [rig.first_guess.camera(camera, side) for side, camera in enumerate(rig.cameras)]
        self._chains, self._noise, self._frames = rig.chains, _NOISE / self._lenses[0].focal, 0
        self._recent: deque[_Pair] = deque(maxlen=4)
        self._evidence = np.zeros(2)  # That the right picture is the next frame's, and that it is the last one's.
        self._in_step_at = 0

    def restart(self) -> None:
        """For a frame that cannot be used."""
        self._recent.clear()

    def update(self, cameras: Sequence[CameraTracker], views: Sequence[View]) -> None:
        left, right = (camera.tracks for camera in cameras)
        stamps, joints = np.array([view.stamp for view in views]), np.array([view.joints.positions for view in views])
        self._recent.append(_Pair(stamps, (left.ids, right.ids), (left.pixels, right.pixels), joints))
        self._frames += 1
        is_due = self._evidence.any() or not self._in_step_at or self._frames % _PERIOD == 0
        if len(self._recent) < 4 or not is_due or (changes := self._changes()) is None:
            return
        gains = np.log(changes[1] / changes[::2])
        self._evidence = np.maximum(self._evidence + np.minimum(gains - _MARGIN, _PROOF / 3), 0.0)
        if gains.max() < -_PLAIN and not self._evidence.any():
            self._in_step_at = int(self._recent[2].stamps[1])
        if self._evidence.max() > _PROOF:
            period = int(np.median(np.diff([pair.stamps[1] for pair in self._recent])))
            delay = period if self._evidence.argmax() == 0 else -period
            raise RigFault(Repair(delay, self._in_step_at and self._in_step_at + period // 2))

    def _changes(self) -> Array | None:
        """How much the misses change between the middle frames, with the right pictures of the frames before, of the
        same ones, and of those after."""
        shared = reduce(lambda a, b: np.intersect1d(a, b, True), (ids for pair in self._recent for ids in pair.ids))
        if len(shared) < _ENOUGH:
            return None
        pixels = np.array(
            [[pair.pixels[side][pair.ids[side].searchsorted(shared)] for pair in self._recent] for side in range(2)]
        )
        lefts, rights = (
            lens.unproject(own.reshape(-1, 2)).reshape(4, -1, 3) for lens, own in zip(self._lenses, pixels, strict=True)
        )
        stamps, joints = (np.array([getattr(pair, name) for pair in self._recent]) for name in ("stamps", "joints"))
        places = np.stack([chain.poses_and_jacobians(joints[:, side])[0] for side, chain in enumerate(self._chains)], 1)
        # The left rays are taken on to the right camera's stamps.
        rays, times = lefts @ places[:, 0, :3, :3].swapaxes(1, 2), (stamps - stamps[0, 0]).astype(float)
        rates = np.gradient(rays, times[:, 0], axis=0)
        rays, places = (rays + rates * np.diff(times)[:, :, None])[1:3], places[1:3]
        normals = unit(rays @ rotations.hat(places[:, 0, :3, 3] - places[:, 1, :3, 3]) + 1e-12) @ places[:, 1, :3, :3]
        misses = np.array([np.einsum("kni,kni->kn", normals, rights[first : first + 2]) for first in range(3)])
        return np.asarray(np.hypot(np.sort(np.abs(misses[:, 1] - misses[:, 0]))[:, 2 * len(shared) // 3], self._noise))
