"""One picture of a keyframe, and its depth: against the other camera, and against another keyframe."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.spatial import cKDTree

from binocular_ego.arrays import Array, contains, unit
from binocular_ego.estimator.state import POSE
from binocular_ego.geometry import poses
from binocular_ego.mapping.dense.stereo import Depth, stereo_depth
from binocular_ego.mapping.viewpoint import Viewpoint
from binocular_ego.messages import View
from binocular_ego.odometry.estimate import WindowUpdate
from binocular_ego.rig.rig import LEFT, RIGHT, Rig

FEWEST_LANDMARKS = 15  # Without so many in both pictures, their turn against each other is not known well enough.
_LEAST_POINTS = 500
_CELL = 8  # Pixels.
_LONGEST_BASELINE = 0.3  # Of the scene's distance. Beyond it, a patch looks too different.
_MOST_KEYFRAMES = 2  # With which one picture is matched. In a bend, each shares only one side of its view.
_WORTH_MATCHING = 1.2  # Another keyframe must give so many times the parallax that there is without it.
_MOTION_NOISE = 1.5  # A patch changes its shape between keyframes, which its residual hardly shows.
_LEAST_PARALLAX, _AMPLE_PARALLAX = 2.0, 30.0  # Pixels.

Pictures = Mapping[int, Sequence[View | None]]  # Of the keyframes in the window, by their stamps.


@dataclass(frozen=True, eq=False)
class Shot:
    """Attributes:
    is_paired: the other camera shares enough tracks with it.
    ids, pixels, is_moving: its tracks, and which of them were last suspected of moving.
    window: the newest that holds its keyframe.
    """

    stamp: int
    side: int
    is_paired: bool
    ids: Array
    pixels: Array
    is_moving: Array
    window: WindowUpdate

    @classmethod
    def of(cls, window: WindowUpdate, side: int, is_paired: bool) -> Shot:
        """Of the newest keyframe."""
        assert window.snapshot
        own = window.snapshot.seen_cameras == side
        tracks = window.snapshot.seen_ids[own], window.snapshot.seen_pixels[own], np.zeros(own.sum(), bool)
        return cls(int(window.state.stamps[-1]), side, is_paired, *tracks, window).updated(window)

    def updated(self, window: WindowUpdate) -> Shot:
        assert window.snapshot
        is_still, is_moving = (contains(each, self.ids) for each in (window.snapshot.ids, window.snapshot.suspects))
        return replace(self, window=window, is_moving=is_moving | (self.is_moving & ~is_still))

    def viewpoint(self, rig: Rig) -> Viewpoint:
        return Viewpoint.of_keyframe(rig, self.window, self._row, self.side)

    def depths(self, rig: Rig, pictures: Pictures, min_depth: float, pixels: int) -> Iterator[Depth]:
        """In the frame of the body at its keyframe."""
        own, view = self.viewpoint(rig), pictures[self.stamp][self.side]
        assert view and self.window.snapshot
        body_T_world = poses.inverse(self.window.state[POSE][self._row])
        landmarks = self.window.snapshot.points @ body_T_world.T
        landmarks = landmarks[(landmarks[:, 3] > 0) & own.camera.sees(own.project(landmarks))]
        if len(landmarks) < FEWEST_LANDMARKS:
            return
        nearest = max(0.6 / np.sort(_inverse_distances(own, landmarks))[-2], min_depth)
        mask = self._stillness(view.image.shape) & (True if rig.masks[self.side] is None else rig.masks[self.side])
        for other, side, image in self._partners(rig, pictures, own, landmarks):
            masks = mask, rig.masks[side]
            reach = max(nearest, float(np.linalg.norm(other.centre - own.centre)) / (2 * _LONGEST_BASELINE))
            depth = stereo_depth((own, other), (view.image, image), reach, pixels, masks, view.coloured())
            if depth and np.count_nonzero(np.isfinite(depth.distances)) >= _LEAST_POINTS:
                yield depth if side != self.side else replace(depth, sigmas=_MOTION_NOISE * depth.sigmas)

    @property
    def _row(self) -> int:
        return int(self.window.state.rows(np.array(self.stamp)))

    def _partners(
        self, rig: Rig, pictures: Pictures, own: Viewpoint, landmarks: Array
    ) -> list[tuple[Viewpoint, int, Array]]:
        """The other camera, which sees near things, and the pictures that add most to the far ones' parallax."""
        stamps = self.window.state.stamps.tolist()
        candidates = {
            (row, side): (Viewpoint.of_keyframe(rig, self.window, row, side, self._row), side, view.image)
            for row, side in product(range(len(stamps)), (LEFT, RIGHT))
            if stamps[row] in pictures and (view := pictures[stamps[row]][side])
        }
        chosen = [(self._row, 1 - self.side)] if self.is_paired else []
        parallaxes = {key: _parallaxes(own, other, landmarks) for key, (other, *_) in candidates.items()}
        had = np.maximum(parallaxes[chosen[0]] if chosen else np.zeros(len(landmarks)), _LEAST_PARALLAX)
        for _ in range(_MOST_KEYFRAMES):
            if np.count_nonzero(far := had < _AMPLE_PARALLAX) < FEWEST_LANDMARKS:
                break
            gains = {key: np.log(np.maximum(each / had, 1.0))[far].mean() for key, each in parallaxes.items()}
            best = max(gains, key=gains.__getitem__)
            if best[0] == self._row or gains[best] < math.log(_WORTH_MATCHING):
                break
            chosen.append(best)
            had = np.maximum(had, parallaxes[best])
        return [candidates[key] for key in chosen]

    def _stillness(self, shape: tuple[int, ...]) -> Array:
        """Where in the picture the nearest tracks do not nearly all move."""
        height, width = shape
        cells = np.indices((width // _CELL + 1, height // _CELL + 1)).T
        moving = self.is_moving[cKDTree(self.pixels).query((cells + 0.5) * _CELL, 5)[1]].sum(axis=2)
        return np.kron(moving < 4, np.ones((_CELL, _CELL), bool))[:height, :width]


def _inverse_distances(viewpoint: Viewpoint, landmarks: Array) -> Array:
    return landmarks[:, 3] / np.linalg.norm(landmarks[:, :3] - landmarks[:, 3:] * viewpoint.centre, axis=1)


def _parallaxes(own: Viewpoint, other: Viewpoint, landmarks: Array) -> Array:
    """The angle between the two rays to each landmark, in pixels. It is zero if the two could not be matched."""
    baseline = np.linalg.norm(other.centre - own.centre)
    is_usable = other.camera.sees(other.project(landmarks))
    is_usable &= baseline * _inverse_distances(own, landmarks) < _LONGEST_BASELINE
    first, second = (unit(landmarks[:, :3] - landmarks[:, 3:] * each.centre) for each in (own, other))
    return np.asarray(np.linalg.norm(first - second, axis=1) * own.camera.focal * is_usable)
