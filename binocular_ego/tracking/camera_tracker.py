"""Follows one camera's tracks from image to image."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace

import cv2
import numpy as np

from binocular_ego.arrays import SECOND, Array, contains, inverses, unit
from binocular_ego.compiled import brief
from binocular_ego.compiled.lanes import GREY_LEVEL
from binocular_ego.geometry import poses, rotations
from binocular_ego.geometry.warps import stretches
from binocular_ego.messages import GLARE_GRID, NO_TRACK, JointReading, View, ViewTracks
from binocular_ego.rig.camera import Camera
from binocular_ego.settings import TrackingSettings
from binocular_ego.tracking import epipolar, flow, template
from binocular_ego.tracking.corners import find_corners
from binocular_ego.tracking.epipolar import PlacedImage
from binocular_ego.tracking.following import MARGIN, Following
from binocular_ego.tracking.neighbours import crowded, neighbours_median
from binocular_ego.tracking.pyramid import build_pyramid
from binocular_ego.tracking.repeats import has_copy
from binocular_ego.tracking.track_table import TrackTable

_RENEW_STRETCH = 1.5  # Past this, the template no longer resembles the view in its sharpness.
_FIXATION_ANGLE = math.radians(3.0)
_UPRIGHT = np.eye(2)
_SATURATED = 248 * GREY_LEVEL
_BLUR_MEMORY = 0.6  # Seconds. Only changes of blur are measured, and its end may go unnoticed.
_BLUR_SLIDE = 0.04  # A track may slide along a streak by this share of its length.
_BLUR_LAG = 0.03  # A streak's centre is off the mid-exposure pose by about this share of a change in its length.


class CameraTracker:
    def __init__(
        self,
        camera: Camera,
        place: Callable[[JointReading], Array],
        settings: TrackingSettings,
        mask: Array | None = None,
    ) -> None:
        """`place` gives body_T_camera for a reading of the joints. No track's template leaves the `mask`."""
        self._mask = (
            None if mask is None else cv2.erode(mask.view(np.uint8), np.ones((2 * template.RADIUS + 1,) * 2)) > 0
        )
        self._camera = camera
        self._place = place
        self._settings = settings
        area = camera.width * camera.height if mask is None else np.count_nonzero(mask)
        self._spacing = max(math.sqrt(area / settings.tracks), 10.0)
        self._forget()

    def _forget(self) -> None:
        self._fixated = NO_TRACK
        self._was_predictable = False
        self._blur = self._blur_change = 0.0
        self.tracks = TrackTable.empty()
        self.templates = np.zeros((0, template.TEMPLATE_SIZE), np.float32)
        self._slots_used = 0
        self.sight = PlacedImage(self._camera, [], np.eye(4), 0)
        self.followed_bearings = self.drift_changes = (np.zeros((0, 3)), np.zeros((0, 3)))
        self._joints: JointReading | None = None

    def calibrate(self, camera: Camera, place: Callable[[JointReading], Array]) -> None:
        """The last image is placed anew too, so that the change does not pass for motion."""
        self._camera = camera
        self._place = place
        if self._joints:
            self.sight = replace(self.sight, camera=camera, body_T_camera=place(self._joints))
            bearings = camera.unproject(self.tracks.pixels)
            self.tracks = replace(self.tracks, bearings=np.where(np.isfinite(bearings), bearings, self.tracks.bearings))

    def restarted(self, view: View) -> CameraTracker:
        """Another tracker for this camera, which has that image and no tracks."""
        other = copy(self)
        other._forget()
        other.advance(view)
        return other

    def advance(self, view: View, rate_change: Array | None = None) -> None:
        """Moves the tracks into a new image, and ends those that cannot be found there.

        `rate_change` is by how much the body's angular velocity is expected to have changed.
        """
        before = self.sight
        self._joints = view.joints
        self.sight = PlacedImage(self._camera, build_pyramid(view.image), self._place(view.joints), view.stamp)
        if not before.pyramid:
            return
        old = self.tracks
        rays = self.tracks.bearings @ before.body_T_camera[:3, :3].T
        expected = old if rate_change is None else replace(old, drifts=old.drifts + rays @ rotations.hat(rate_change))
        step = Following(
            expected, self.templates, before, self.sight, self._settings.min_correlation, self._was_predictable
        )
        self._was_predictable = step.was_predictable
        self._blur_change = max(step.streaks)
        gone, come = step.streaks
        elapsed = (view.stamp - before.stamp or 1) / SECOND
        self._blur = max(math.exp(-abs(elapsed) / _BLUR_MEMORY) * self._blur - gone, 0.0) + come
        new = step.tracks
        new.bearings = self._camera.unproject(new.pixels)
        new.ages = old.ages + 1
        new.drifts = (new.bearings @ self.sight.body_T_camera[:3, :3].T - rays) / elapsed
        rows = self._unmasked(new.pixels, step.found & np.isfinite(new.bearings[:, 0]))
        self.tracks = new[rows]
        self.followed_bearings = (old.bearings.take(rows, 0), self.tracks.bearings)
        if rate_change is not None:
            followed_before = rows[old.ages[rows] > 0]
            self.drift_changes = rays[followed_before], new.drifts[followed_before] - old.drifts[followed_before]
        self._renew_templates()

    def detect(self, first_id: int) -> int:
        """Starts tracks where there are none, and returns how many."""
        sharp = self.tracks.pixels.compress(self.tracks.coarse_sigmas == 0, 0)  # The others only bridge a few frames.
        room = self._settings.tracks - len(sharp)
        if room < 0.1 * self._settings.tracks:
            return 0
        pixels = find_corners(self.sight.pyramid, sharp, 0.9 * self._spacing, MARGIN + 2)
        pixels = pixels.take(self._unmasked(pixels, np.ones(len(pixels), bool))[:room], 0)
        templates = template.cut_templates(self.sight.pyramid[0], pixels)
        placed = template.align(self.sight.pyramid[0], templates, pixels, np.zeros((len(pixels), 2, 2)) + _UPRIGHT)
        self._add(first_id + np.arange(len(pixels)), templates, placed, np.zeros(len(pixels), np.int64))
        return len(pixels)

    def _match(
        self, other: CameraTracker, rows: Array, turn: Array | None, behind: bool
    ) -> tuple[Array, template.Alignment]:
        """Which of those rows of the other camera's tracks are in this image, and where.

        `turn` corrects this camera's rotation against the other's, if that is known.
        """
        source, theirs = other.sight, other.tracks
        elapsed = (self.sight.stamp - source.stamp) / SECOND
        rays = unit(
            theirs.bearings.take(rows, 0) @ source.body_T_camera[:3, :3].T + elapsed * theirs.drifts.take(rows, 0)
        )
        target = (
            self.sight
            if turn is None
            else replace(self.sight, body_T_camera=poses.plus(self.sight.body_T_camera, np.append(np.zeros(3), turn)))
        )
        hits, guesses, warps = epipolar.search(
            source, target, theirs.pixels.take(rows, 0), rays, self._settings.min_depth, turn is not None, behind
        )
        if not len(hits):
            return hits, template.Alignment.empty()
        rows = rows[hits]
        guesses = flow.follow(source.pyramid, self.sight.pyramid, theirs.pixels.take(rows, 0), guesses, warps, 1)
        rows, placed = self._align(theirs, other.templates, rows, guesses, warps)
        # A match that has a copy beside it is ambiguous, so that track's distance waits for motion.
        baseline = (source.body_T_camera - self.sight.body_T_camera)[:3, 3] @ self.sight.body_T_camera[:3, :3]
        along_curves = unit(self._camera.pixel_jacobians(self._camera.unproject(placed.pixels)) @ baseline)
        is_unique = ~has_copy(self.sight.pyramid[0], placed.pixels, np.nan_to_num(along_curves))
        return rows[is_unique], placed[is_unique]

    def adopt(self, other: CameraTracker, rows: Array, turn: Array | None, behind: bool) -> None:
        """Takes on those of the other camera's tracks that are in this image, with their ids and templates."""
        rows, placed = self._match(other, rows, turn, behind)
        self._add(
            other.tracks.ids[rows],
            other.templates.take(other.tracks.slots[rows], axis=0),
            placed,
            np.maximum(other.tracks.ages[rows], 1),
        )

    def recall(self, pyramid: list[Array], tracks: TrackTable, templates: Array, guesses: Array, warps: Array) -> int:
        """Takes back tracks from an earlier image, and returns how many."""
        rows = np.flatnonzero(self._camera.sees(guesses, MARGIN))
        pixels = flow.follow(pyramid, self.sight.pyramid, tracks.pixels, guesses, warps, 2, rows=rows)
        rows, placed = self._align(tracks, templates, rows, pixels, warps[rows])
        self._add(tracks.ids[rows], templates[tracks.slots[rows]], placed, tracks.ages[rows] + 1)
        return len(rows)

    def thin(self, shared: Array) -> None:
        """Ends tracks that have run together, or are too many. Old and shared ones stay."""
        ranks = self.tracks.ages + 1000 * contains(shared, self.tracks.ids)
        ranks[crowded(self.tracks.pixels, ranks, 0.15 * self._spacing)] = -1
        most = self._settings.tracks * 3 // 2 + np.count_nonzero(self.tracks.coarse_sigmas)
        apart = ranks >= 0
        if np.count_nonzero(apart) > most:
            self.tracks = self.tracks[np.sort(np.argsort(-ranks, kind="stable")[:most])]
        elif not apart.all():
            self.tracks = self.tracks[apart]

    def report(self, view: View) -> ViewTracks:
        tracks, joints = self.tracks, view.joints
        weights = tracks.weights(self._camera.pixel_jacobians(tracks.bearings), _BLUR_SLIDE * self._blur)
        if not np.isfinite(weights.sum()):
            usable = np.flatnonzero(np.isfinite(weights).all(axis=(1, 2)))
            self.tracks = tracks = tracks[usable]
            weights = weights[usable]
        self._choose_fixated()
        if self._blur_change:
            joints = replace(joints, sigmas=np.hypot(joints.sigmas, _BLUR_LAG * self._blur_change / self._camera.focal))
        rays = tracks.ids, tracks.pixels, tracks.bearings, weights
        return ViewTracks(view.stamp, joints, *rays, self._fixated, _glare(self.sight.pyramid[2]), self._blur)

    def _align(
        self, tracks: TrackTable, templates: Array, rows: Array, pixels: Array, turns: Array
    ) -> tuple[Array, template.Alignment]:
        """Which of those rows are near the pixels, and where. `turns` warp their last view into this one."""
        placed = template.align(
            self.sight.pyramid[0], templates, pixels, turns @ tracks.warps.take(rows, 0), tracks.slots[rows]
        )
        good = (placed.correlations >= self._settings.min_correlation) & self._camera.sees(placed.pixels, MARGIN)
        return rows[good], placed[good]

    def _add(self, ids: Array, templates: Array, placed: template.Alignment, ages: Array) -> None:
        if not len(ids):
            return
        slots = self._stored(templates)
        old = self.tracks
        moving = self.tracks.ages > 0
        drifts = neighbours_median(placed.pixels, old.pixels.compress(moving, 0), old.drifts.compress(moving, 0))
        bearings = self._camera.unproject(placed.pixels)
        added = TrackTable(
            ids, placed.pixels, bearings, drifts, slots, placed.warps, placed.residuals, placed.information, ages,
            np.zeros(len(ids)),
        )  # fmt: skip
        sound = self._unmasked(placed.pixels, np.isfinite(bearings[:, 0]) & (placed.correlations > 0))
        self.tracks = old.joined(added if len(sound) == len(ids) else added[sound])
        if len(old) and ids[0] < old.ids[-1]:
            self.tracks = self.tracks[self.tracks.ids.argsort(kind="stable")]

    def _stored(self, templates: Array) -> Array:
        """Their slots. None is ever overwritten, so earlier tracks still go with the `templates` of their time."""
        if self._slots_used + len(templates) > len(self.templates):
            live = self.templates[self.tracks.slots]
            self._slots_used = len(self.tracks)
            self.templates = np.empty((4 * (len(live) + len(templates)), template.TEMPLATE_SIZE), np.float32)
            self.templates[: len(live)] = live
            self.tracks = replace(self.tracks, slots=np.arange(len(live)))
        start = self._slots_used
        self._slots_used = self._slots_used + len(templates)
        self.templates[start : self._slots_used] = templates
        return np.arange(start, self._slots_used)

    def _unmasked(self, pixels: Array, chosen: Array) -> Array:
        """The rows of the chosen pixels, which are in the image, that the mask allows."""
        (rows,) = chosen.nonzero()
        return rows if self._mask is None else rows[self._mask[tuple(pixels[rows].astype(int).T[::-1])]]

    def _renew_templates(self) -> None:
        tracks = self.tracks
        rows = ((stretches(tracks.warps) > _RENEW_STRETCH) & (tracks.coarse_sigmas == 0)).nonzero()[0]
        if len(rows):
            slots = self._stored(template.cut_templates(self.sight.pyramid[0], tracks.pixels[rows]))
            self.tracks.slots[rows] = slots
            undone = inverses(tracks.warps[rows])
            tracks.information[rows] = undone.swapaxes(1, 2) @ tracks.information[rows] @ undone
            tracks.warps[rows] = _UPRIGHT

    def _choose_fixated(self) -> None:
        """The track on the optical axis. The choice holds until another is much nearer to it."""
        tracks = self.tracks
        offsets = np.hypot(tracks.bearings[:, 0], tracks.bearings[:, 1])
        near = ((offsets <= _FIXATION_ANGLE) & (tracks.ages > 0)).nonzero()[0].tolist()
        row = min(near, key=lambda row: offsets[row] / (1 + (tracks.ids[row] == self._fixated)), default=None)
        self._fixated = NO_TRACK if row is None else int(tracks.ids[row])


def shared_ids(cameras: Sequence[CameraTracker]) -> Array:
    left_ids, right_ids = (camera.tracks.ids for camera in cameras)
    return np.asarray(left_ids[contains(right_ids, left_ids)])


def _glare(image: Array) -> Array:
    shares = np.zeros(GLARE_GRID)
    _share_saturated(image, shares)
    return shares


@brief
def _share_saturated(image: Array, shares: Array) -> None:
    (height, width), (rows, columns) = image.shape, shares.shape
    for row in range(rows):
        top, bottom = row * height // rows, (row + 1) * height // rows
        for column in range(columns):
            left = column * width // columns
            right = (column + 1) * width // columns
            count = 0
            for y in range(top, bottom):
                line = image[y, left:right]
                for x in range(len(line)):
                    count += line[x] > _SATURATED
            shares[row, column] = count / ((bottom - top) * (right - left))
