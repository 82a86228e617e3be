"""Catches one camera whose pictures are a frame ahead of the other's, though their stamps agree.

A point's two rays miss each other by what the calibration has wrong, which stays the same from frame to frame. If the
pictures are of different moments, the miss also changes with the motion, and stops doing so when they are paired anew.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass
from functools import reduce

import numpy as np

from binocular_ego.arrays import Array, unit
from binocular_ego.geometry import rotations
from binocular_ego.tracking.camera_tracker import CameraTracker
from binocular_ego.tracking.faults import Repair, RigFault

_ENOUGH = 15
_NOISE = 0.03  # Pixels. No change in a miss is measured better.
_MARGIN, _PROOF = 0.25, 1.5  # The logarithm by which another pairing must be better: in a frame, and in all.
_PERIOD = 5  # Frames between two looks, while there is no suspicion.


@dataclass(frozen=True, eq=False)
class _Pair:
    """Each camera's stamp, track ids, bearings and place on the body."""

    stamps: Array
    ids: tuple[Array, Array]
    bearings: tuple[Array, Array]
    places: Array


class SyncCheck:
    def __init__(self, focal: float) -> None:
        self._noise, self._frames = _NOISE / focal, 0
        self._recent: deque[_Pair] = deque(maxlen=4)
        self._evidence = np.zeros(2)  # That the right picture is the next frame's, and that it is the last one's.
        self._in_step_at = 0

    def restart(self) -> None:
        """For a frame that cannot be used."""
        self._recent.clear()

    def update(self, left: CameraTracker, right: CameraTracker) -> None:
        stamps, places = ([getattr(each.sight, name) for each in (left, right)] for name in ("stamp", "body_T_camera"))
        ids, bearings = (left.tracks.ids, right.tracks.ids), (left.tracks.bearings, right.tracks.bearings)
        self._recent.append(_Pair(np.array(stamps), ids, bearings, np.array(places)))
        self._frames += 1
        is_due = self._evidence.any() or not self._in_step_at or self._frames % _PERIOD == 0
        if len(self._recent) < 4 or not is_due or (changes := self._changes()) is None:
            return
        gains = np.log(changes[1] / changes[::2])
        self._evidence = np.maximum(self._evidence + np.minimum(gains - _MARGIN, _PROOF / 3), 0.0)
        if gains.max() < -_MARGIN and not self._evidence.any():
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
        lefts, rights = (
            np.array([pair.bearings[side][pair.ids[side].searchsorted(shared)] for pair in self._recent])
            for side in range(2)
        )
        stamps, places = (np.array([getattr(pair, name) for pair in self._recent]) for name in ("stamps", "places"))
        # The left rays are taken on to the right camera's stamps.
        rays, times = lefts @ places[:, 0, :3, :3].swapaxes(1, 2), (stamps - stamps[0, 0]).astype(float)
        rates = np.gradient(rays, times[:, 0], axis=0)
        rays, places = (rays + rates * np.diff(times)[:, :, None])[1:3], places[1:3]
        normals = unit(rays @ rotations.hat(places[:, 0, :3, 3] - places[:, 1, :3, 3]) + 1e-12) @ places[:, 1, :3, :3]
        misses = np.array([np.einsum("kni,kni->kn", normals, rights[first : first + 2]) for first in range(3)])
        return np.asarray(np.hypot(np.median(np.abs(misses[:, 1] - misses[:, 0]), axis=1), self._noise))
