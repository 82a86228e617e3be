"""Follows one camera's tracks from image to image."""

from __future__ import annotations

import math
from dataclasses import replace

import cv2
import numpy as np

from binocular_ego.arrays import SECOND, Array, contains, inverses, unit
from binocular_ego.geometry import poses
from binocular_ego.messages import GLARE_GRID, NO_TRACK, View, ViewTracks
from binocular_ego.rig.camera import Camera
from binocular_ego.rig.chain import Chain
from binocular_ego.settings import TrackingSettings
from binocular_ego.tracking import anchor, blur, epipolar, flow
from binocular_ego.tracking.corners import find_corners
from binocular_ego.tracking.epipolar import Sight
from binocular_ego.tracking.neighbours import borrowed, crowded
from binocular_ego.tracking.pyramid import build_pyramid
from binocular_ego.tracking.track_table import TrackTable, stretches

_MARGIN = anchor.RADIUS + 2.0
_RENEW_STRETCH = 1.5  # Past this, the template no longer resembles the view in its sharpness.
_MAX_WARP_SURPRISE = 1.45
_FIXATION_ANGLE = math.radians(3.0)
_ALL_LEVELS = 9
_BLUR_LEVEL, _BLUR_ERROR, _MAX_ROUGHNESS = 2, 0.3, 2.0
_WORSE, _NOTICEABLE_BLUR = 2.5, 5.0
_SATURATED = 248


class CameraTracker:
    def __init__(self, camera: Camera, chain: Chain, settings: TrackingSettings) -> None:
        self._camera, self._chain, self._settings = camera, chain, settings
        self._spacing = max(math.sqrt(camera.width * camera.height / settings.tracks), 10.0)
        self._fixated, self._was_predictable = NO_TRACK, False
        self.tracks = TrackTable.empty()
        self.sight = Sight(camera, [], np.eye(4), 0)
        self.followed_bearings = (np.zeros((0, 3)), np.zeros((0, 3)))

    def advance(self, view: View) -> None:
        """Moves the tracks into a new image, and ends those that cannot be found there."""
        before = self.sight
        self.sight = Sight(self._camera, build_pyramid(view.image), self._chain.pose(view.joints.positions), view.stamp)
        elapsed = (view.stamp - before.stamp) / SECOND
        old = self.tracks
        rays = old.bearings @ before.body_T_camera[:3, :3].T
        guesses, warps = self._predict(old, rays + elapsed * old.drifts, before)
        new, found = self._locate(old, before, guesses, warps)

        new.bearings = self._camera.unproject(new.pixels)
        new.drifts = (new.bearings @ self.sight.body_T_camera[:3, :3].T - rays) / elapsed
        new.ages = old.ages + 1
        found &= np.isfinite(new.bearings[:, 0])
        self.followed_bearings = (old.bearings[found], new.bearings[found])
        self.tracks = new[found]
        self._renew_templates()

    def detect(self, first_id: int) -> int:
        """Starts tracks where there are none, and returns how many."""
        sharp = self.tracks.pixels[self.tracks.roughness == 0]  # The others only bridge a few frames.
        room = self._settings.tracks - len(sharp)
        if room < 0.1 * self._settings.tracks:
            return 0
        pixels = find_corners(self.sight.pyramid, sharp, 0.9 * self._spacing, _MARGIN + 2)[:room]
        templates = anchor.cut_templates(self.sight.pyramid[0], pixels)
        placed = anchor.align(self.sight.pyramid[0], templates, pixels, np.tile(np.eye(2), (len(pixels), 1, 1)))
        self._add(first_id + np.arange(len(pixels)), templates, placed, np.zeros(len(pixels), np.int64))
        return len(pixels)

    def match(
        self, other: CameraTracker, rows: Array, turn: Array | None = None, beyond_infinity: bool = False
    ) -> tuple[Array, anchor.Alignment]:
        """Which of those rows of the other camera's tracks are in this image, and where.

        `turn` corrects this camera's rotation against the other's, if that is known.
        """
        source, theirs = other.sight, other.tracks
        elapsed = (self.sight.stamp - source.stamp) / SECOND
        rays = unit(theirs.bearings[rows] @ source.body_T_camera[:3, :3].T + elapsed * theirs.drifts[rows])
        target = (
            self.sight
            if turn is None
            else replace(self.sight, body_T_camera=poses.plus(self.sight.body_T_camera, np.append(np.zeros(3), turn)))
        )
        hits, guesses, warps = epipolar.search(
            source, target, theirs.pixels[rows], rays, self._settings.min_depth, turn is not None, beyond_infinity
        )
        if not len(hits):
            return hits, anchor.Alignment.empty()
        rows = rows[hits]
        guesses = flow.follow(source.pyramid, self.sight.pyramid, theirs.pixels[rows], guesses, warps, 1)
        placed, good = self._align(theirs.templates[rows], guesses, warps @ theirs.warps[rows])
        return rows[good], placed[good]

    def adopt(self, other: CameraTracker, rows: Array, turn: Array | None) -> None:
        """Takes on those of the other camera's tracks that are in this image, with their ids and templates."""
        rows, placed = self.match(other, rows, turn)
        self._add(other.tracks.ids[rows], other.tracks.templates[rows], placed, np.maximum(other.tracks.ages[rows], 1))

    def recall(self, pyramid: list[Array], tracks: TrackTable, guesses: Array, warps: Array) -> int:
        """Takes back tracks from an earlier image, and returns how many."""
        rows = np.flatnonzero(self._camera.sees(guesses, _MARGIN))
        tracks, warps = tracks[rows], warps[rows]
        pixels = flow.follow(pyramid, self.sight.pyramid, tracks.pixels, guesses[rows], warps, 2)
        placed, good = self._align(tracks.templates, pixels, warps @ tracks.warps)
        self._add(tracks.ids[good], tracks.templates[good], placed[good], tracks.ages[good] + 1)
        return int(good.sum())

    def thin(self, shared_ids: Array) -> None:
        """Ends tracks that have run together, or are too many. Old and shared ones stay."""
        ranks = self.tracks.ages + 1000 * contains(shared_ids, self.tracks.ids)
        ranks[crowded(self.tracks.pixels, ranks, 0.15 * self._spacing)] = -1
        best = np.argsort(-ranks, kind="stable")[
            : min(
                self._settings.tracks * 3 // 2 + np.count_nonzero(self.tracks.roughness), np.count_nonzero(ranks >= 0)
            )
        ]
        if len(best) < len(ranks):
            self.tracks = self.tracks[np.sort(best)]

    def report(self, view: View) -> ViewTracks:
        tracks = self.tracks
        weights = tracks.pixel_weights() @ self._camera.pixel_jacobians(tracks.bearings)
        usable = np.isfinite(weights).all(axis=(1, 2))
        self._choose_fixated(usable)
        saturated = (self.sight.pyramid[2] > _SATURATED).astype(np.float32)
        glare = cv2.resize(saturated, GLARE_GRID[::-1], interpolation=cv2.INTER_AREA).astype(float)
        ids, pixels, bearings = tracks.ids[usable], tracks.pixels[usable], tracks.bearings[usable]
        joints = view.joints
        if self._blur_change:
            joints = replace(joints, sigmas=np.hypot(joints.sigmas, 0.03 * self._blur_change / self._camera.focal))
        return ViewTracks(view.stamp, joints, ids, pixels, bearings, weights[usable], self._fixated, glare, self._blur_change)

    def _predict(self, tracks: TrackTable, body_rays: Array, before: Sight) -> tuple[Array, Array]:
        """Pixels, and the warps that the joints' rotation causes."""
        body_R_camera = self.sight.body_T_camera[:3, :3]
        bearings = unit(body_rays @ body_R_camera)
        turn = body_R_camera.T @ before.body_T_camera[:3, :3]
        warps = self._camera.pixel_jacobians(bearings) @ turn @ self._camera.bearing_jacobians(tracks.bearings)
        return self._camera.project(bearings), np.where(np.isfinite(warps), warps, np.eye(2))

    def _locate(self, old: TrackTable, before: Sight, guesses: Array, warps: Array) -> tuple[TrackTable, Array]:
        """Tries the prediction, then ever wider searches for the tracks that it misses."""
        new, found = old[np.arange(len(old))], np.zeros(len(old), bool)

        sharp = old.roughness == 0
        expected = max(int(self._camera.sees(guesses[sharp]).sum()), int(sharp.sum()) // 2)

        def attempt(starts: Array, top_level: int) -> None:
            rows = np.flatnonzero(~found & self._camera.sees(starts, _MARGIN / 2))
            if len(rows):
                pixels = flow.follow(
                    before.pyramid, self.sight.pyramid, old.pixels[rows], starts[rows], warps[rows], top_level
                )
                placed, good = self._align(old.templates[rows], pixels, warps[rows] @ old.warps[rows])
                new.place(rows[good], placed[good])
                found[rows[good]] = True

        def mostly_missed() -> bool:
            return 2 * int(found.sum()) < expected

        attempt(guesses, 1 if self._was_predictable else 2)
        misses = np.abs(new.pixels - guesses)[found].sum(axis=1)
        self._was_predictable = int(np.count_nonzero(misses < 2.5)) > 0.9 * expected
        if mostly_missed():
            attempt(guesses, _ALL_LEVELS)
        if mostly_missed():
            attempt(old.pixels + flow.whole_image_shift(before.pyramid, self.sight.pyramid), _ALL_LEVELS)
        for top_level in (1, 3) if mostly_missed() else (1,) if found.sum() < 0.95 * expected else ():
            starts = np.where(np.isfinite(guesses), guesses, old.pixels)
            starts[~found] += borrowed(old.pixels[~found], old.pixels[found], (new.pixels - starts)[found])
            attempt(starts, top_level)
        self._blur_change, rough = 0.0, old.roughness > 0
        worse = ~found | (new.residuals > _WORSE * (old.residuals + old.typical_residual()) / 2)
        if rough.any() or 2 * int(np.count_nonzero(~worse)) < expected:
            rows = np.flatnonzero(worse & (old.roughness < _MAX_ROUGHNESS) & self._camera.sees(guesses, _MARGIN))
            self._bridge(old, new, found, rows, before, guesses, warps, mostly_missed())
        return new, found

    def _bridge(self, old, new, found, rows, before, guesses, warps, missed) -> None:
        """Follows tracks roughly, at a scale that blur spares. They keep their templates for when it clears."""
        if not len(rows):
            return
        shrink = 0.5**_BLUR_LEVEL
        first, second = before.pyramid[_BLUR_LEVEL], self.sight.pyramid[_BLUR_LEVEL]
        starts = np.where(found[rows, None], new.pixels[rows], flow.follow(before.pyramid, self.sight.pyramid, old.pixels[rows], guesses[rows], warps[rows], _ALL_LEVELS, _BLUR_LEVEL + 1))
        shift = np.median((new.pixels - old.pixels)[found] if found.sum() > 10 else starts - old.pixels[rows], axis=0)
        difference = blur.blur_difference(first, second, shift * shrink) * 0.75
        least, most = np.linalg.eigvalsh(difference) * 12 / shrink**2
        self._blur_change = math.sqrt(max(most, -least))
        if self._blur_change < _NOTICEABLE_BLUR:
            keep = (old.roughness[rows] > 0) | (missed & ~found[rows])
            rows, starts, self._blur_change = rows[keep], starts[keep], 0.0
        else:
            first, second = blur.equalised(first, second, difference)
        pixels, warps = old.pixels[rows], warps[rows]
        starts = flow.follow([first], [second], pixels * shrink, starts * shrink, warps, 0, 0)
        placed = anchor.align(second, anchor.cut_templates(first, pixels * shrink), starts, warps)
        variances = 10 * (placed.residuals + 0.05) * np.trace(inverses(placed.information), axis1=1, axis2=2) / shrink**2
        new.pixels[rows], new.warps[rows] = placed.pixels / shrink, warps @ old.warps[rows]
        new.residuals[rows], new.information[rows] = old.residuals[rows], old.information[rows]
        new.roughness[rows] = np.sqrt(old.roughness[rows] ** 2 + _BLUR_ERROR**2 + variances)
        found[rows] = (placed.correlations > 0.9) & self._camera.sees(new.pixels[rows], _MARGIN)

    def _align(self, templates: Array, pixels: Array, warps: Array) -> tuple[anchor.Alignment, Array]:
        placed = anchor.align(self.sight.pyramid[0], templates, pixels, warps)
        good = (placed.correlations >= self._settings.min_correlation) & self._camera.sees(placed.pixels, _MARGIN)
        return placed, good & (stretches(placed.warps @ inverses(warps)) < _MAX_WARP_SURPRISE)

    def _add(self, ids: Array, templates: Array, placed: anchor.Alignment, ages: Array) -> None:
        if not len(ids):
            return
        moving = self.tracks.ages > 0
        drifts = borrowed(placed.pixels, self.tracks.pixels[moving], self.tracks.drifts[moving])
        bearings = self._camera.unproject(placed.pixels)
        added = TrackTable(
            ids,
            placed.pixels,
            bearings,
            drifts,
            templates,
            placed.warps,
            placed.residuals,
            placed.information,
            ages,
            np.zeros(len(ids)),
        )
        tracks = self.tracks.joined(added[np.isfinite(bearings[:, 0]) & (placed.correlations > 0)])
        self.tracks = tracks[np.argsort(tracks.ids)]

    def _renew_templates(self) -> None:
        tracks = self.tracks
        rows = np.flatnonzero((stretches(tracks.warps) > _RENEW_STRETCH) & (tracks.roughness == 0))
        if len(rows):
            tracks.templates[rows] = anchor.cut_templates(self.sight.pyramid[0], tracks.pixels[rows])
            undone = inverses(tracks.warps[rows])
            tracks.information[rows] = undone.swapaxes(1, 2) @ tracks.information[rows] @ undone
            tracks.warps[rows] = np.eye(2)

    def _choose_fixated(self, usable: Array) -> None:
        """The track on the optical axis. The choice holds until another is much nearer to it."""
        tracks = self.tracks
        offsets = np.where(usable & (tracks.ages > 0), np.hypot(*tracks.bearings[:, :2].T), np.inf)
        offsets[offsets > _FIXATION_ANGLE] = np.inf
        offsets[tracks.ids == self._fixated] /= 2
        self._fixated = int(tracks.ids[offsets.argmin()]) if np.isfinite(offsets).any() else NO_TRACK
