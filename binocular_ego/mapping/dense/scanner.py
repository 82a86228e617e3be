"""Keeps the depth of the keyframes that show something new."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from binocular_ego.arrays import SECOND, Array, contains
from binocular_ego.mapping.dense.photos import Photo
from binocular_ego.mapping.dense.range_rays import RangeRays
from binocular_ego.mapping.dense.shots import FEWEST_LANDMARKS, Pictures, Shot
from binocular_ego.mapping.dense.stereo import Depth, stereo_depth
from binocular_ego.mapping.viewpoint import Viewpoint
from binocular_ego.messages import Odometry, StereoFrame, Trajectory
from binocular_ego.odometry.estimate import WindowUpdate
from binocular_ego.rig.calibration import Calibration
from binocular_ego.rig.rig import LEFT, RIGHT, Rig
from binocular_ego.settings import Settings

MAX_VIEWS = 3000
_PIXELS, _QUICK_PIXELS = 500_000, 80_000  # The most at which pictures are matched: for a scan, and for obstacles.
_SAME_VIEW, _COPIES = 0.15, 3  # Within this parallax and turn (rad), so many views are enough.
_OUTDATED = 10 * SECOND  # An older one of those gives way to a new one, so that what has left is forgotten.
_BACKLOG = 8


@dataclass(frozen=True, eq=False)
class DenseView:
    """What is kept of a shot, in the body's frame. Only a scan needs the depths and the photo."""

    depths: list[Depth]
    rays: list[RangeRays]
    photo: Photo | None


Placed = list[tuple[DenseView, Array]]  # Each with the body's pose, the oldest first.


class Scanner:
    """A keyframe is matched shortly before it leaves the window, when the calibration at it is well known.

    It can then still be paired with an earlier one. After forward motion, only that shows the edges of its view.
    """

    def __init__(self, rig: Rig, settings: Settings) -> None:
        self._rig = rig
        self._settings = settings
        self._worker = ThreadPoolExecutor(1)
        self._pictures: Pictures = {}
        self._shots: deque[Shot] = deque()
        self._jobs: dict[tuple[int, int], Future[DenseView]] = {}  # By stamp and side.
        self._early_jobs: dict[tuple[int, int], Future[DenseView]] = {}  # Of shots that are still in the window.
        self._recent_jobs = deque[Future[DenseView]](maxlen=_BACKLOG)
        self._keys = np.zeros((0, 2), np.int64)
        self._cameras = np.zeros((0, 2, 3))  # Where each view was taken, and its direction.
        self._typicals: list[float] = []
        self.keeps_depths = settings.map.dense
        self.is_full = False

    @property
    def typical_distance(self) -> float:
        return float(np.median(self._typicals or [1.0]))

    def add(self, window: WindowUpdate, pose: Array, frame: StereoFrame | None) -> None:
        """Takes every adjustment of the window, with the newest keyframe's best pose and its pictures."""
        if not (snapshot := window.snapshot):
            return
        self._early_jobs = {}
        oldest, newest = window.state.stamps[[0, -1]].tolist()
        is_full = len(window.state) >= self._settings.adjustment.keyframes
        while self._shots and self._shots[0].stamp < window.state.stamps[is_full * len(window.state) // 6]:
            shot = self._shots.popleft()
            self._recent_jobs.append(self._worker.submit(self._matched, shot, self._pictures))
            self._jobs[shot.stamp, shot.side] = self._recent_jobs[-1]
        self._shots = deque(shot.updated(window) for shot in self._shots)
        self._pictures = {stamp: views for stamp, views in self._pictures.items() if stamp >= oldest}
        if frame is None:
            return
        self._pictures = {**self._pictures, newest: frame.views}
        if not self._keeps_up():
            return
        own = [
            snapshot.points[contains(snapshot.seen_ids[snapshot.seen_cameras == side], snapshot.ids), 3]
            for side in (LEFT, RIGHT)
        ]
        shared = np.count_nonzero(contains(snapshot.seen_ids[1:][np.diff(snapshot.seen_ids) == 0], snapshot.ids))
        for side, inverse_distances in enumerate(own):
            is_covered = side == RIGHT and 2 * shared > len(inverse_distances)  # By the left picture.
            if frame.views[side] and not is_covered and np.count_nonzero(inverse_distances > 0) >= FEWEST_LANDMARKS:
                shot = Shot.of(window, side, bool(side == LEFT and all(frame.views) and shared >= FEWEST_LANDMARKS))
                self._consider(shot, pose, 1 / float(np.median(inverse_distances[inverse_distances > 0])))

    def views(self, path: Trajectory) -> Callable[[], Placed]:
        """A job, for any thread, that gives the views so far whose stamps the path has."""
        for shot in self._shots:
            if (shot.stamp, shot.side) not in self._early_jobs:
                self._early_jobs[shot.stamp, shot.side] = self._worker.submit(self._matched, shot, self._pictures)
        jobs = self._jobs | self._early_jobs
        stamps = np.array([stamp for stamp, _ in jobs], np.int64)
        placed = zip(jobs.values(), path.stamps.searchsorted(stamps), contains(path.stamps, stamps), strict=True)
        return lambda: [(job.result(), path.poses[row]) for job, row, is_on_path in placed if is_on_path]

    def _keeps_up(self) -> bool:
        if len(self._recent_jobs) == _BACKLOG and self._settings.map.repeatable:
            self._recent_jobs[0].result()
        return len(self._recent_jobs) < _BACKLOG or self._recent_jobs[0].done()

    def _consider(self, shot: Shot, pose: Array, typical: float) -> None:
        camera = (pose @ shot.viewpoint(self._rig).body_T_camera)[:3, [3, 2]].T
        apart = np.sum(((self._cameras - camera) * [[1 / typical], [1.0]]) ** 2, axis=(1, 2))
        if len(alike := np.flatnonzero(apart < _SAME_VIEW**2)) >= _COPIES:
            stamp, side = self._keys[alike[0]].tolist()
            if shot.stamp - stamp < _OUTDATED or self._jobs.pop((stamp, side), None) is None:
                return
            self._keys = np.delete(self._keys, alike[0], axis=0)
            self._cameras = np.delete(self._cameras, alike[0], axis=0)
            del self._typicals[alike[0]]
        if len(self._keys) >= MAX_VIEWS:
            self.is_full = True
            return
        self._keys = np.vstack([self._keys, [shot.stamp, shot.side]])
        self._cameras = np.concatenate([self._cameras, camera[None]])
        self._typicals.append(typical)
        self._shots.append(shot)

    def _matched(self, shot: Shot, pictures: Pictures) -> DenseView:
        wanted, keeps_depths = self._settings.map, self.keeps_depths
        pixels = _PIXELS if keeps_depths else _QUICK_PIXELS
        depths = list(shot.depths(self._rig, pictures, self._settings.tracking.min_depth, pixels))
        view = pictures[shot.stamp][shot.side]
        photo = Photo.of(shot.stamp, shot.side, shot.viewpoint(self._rig), view) if wanted.dense and view else None
        return DenseView(depths * keeps_depths, [RangeRays.of(each) for each in depths if wanted.grid], photo)


def frame_depth(
    rig: Rig, settings: Settings, calibration: Calibration, odometry: Odometry, pictures: tuple[Array, Array]
) -> Depth | None:
    """What one frame shows, quickly and coarsely. Passers-by are in it."""
    viewpoints = [Viewpoint.of_frame(rig, calibration, odometry, side) for side in (LEFT, RIGHT)]
    return stereo_depth(viewpoints, pictures, settings.tracking.min_depth, _QUICK_PIXELS, rig.masks)
