"""The local bundle adjustment stage."""

from __future__ import annotations

from array import array
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from binocular_ego.adjustment.drift import DriftMeter
from binocular_ego.adjustment.hindsight import Hindsight
from binocular_ego.adjustment.landmark_map import LandmarkMap
from binocular_ego.adjustment.smoother import Smoother, fill_in
from binocular_ego.adjustment.whole_recording import Archive, Refinement
from binocular_ego.arrays import SECOND, Array, contains
from binocular_ego.estimation.frames import FREE_JOINT, with_joints_free
from binocular_ego.estimation.intake import frame_of, rays_of
from binocular_ego.estimation.keyframes import KeyframePolicy, add_keyframe, keyframe_of, parallax
from binocular_ego.estimation.landmarks import MIN_INLIERS, Landmarks
from binocular_ego.estimation.layout import OLDEST, ORIGIN
from binocular_ego.estimation.locate import Fix, locate
from binocular_ego.estimation.trail import Trail
from binocular_ego.estimation.unseen import unseen_covariance
from binocular_ego.estimation.window import Window
from binocular_ego.geometry import poses
from binocular_ego.messages import Odometry, TrackingState, Tracks, Trajectory
from binocular_ego.registration.types import Cloud
from binocular_ego.rig.calibration import Calibration
from binocular_ego.rig.rig import Rig
from binocular_ego.settings import Settings

_GAP = 0.5  # Odometry is not trusted across a longer silence (s).


class LocalAdjustment:
    """Corrects the odometry over a long window of keyframes. It may be given only some of the frames."""

    def __init__(self, rig: Rig, settings: Settings) -> None:
        self._rig, self._settings = rig, settings
        self._hindsight, self._least_slip = Hindsight(rig, settings), np.zeros(2)
        self._stamps, self._odometry = array("q"), array("d")
        self._refinement: Refinement | None = None
        self._begin(None)

    def update(self, tracks: Tracks, odometry: Odometry) -> Odometry:
        if mended := self._hindsight.review(tracks, odometry):
            self._begin(mended.path)
            self._least_slip = np.array([mended.doubt, 0.0])
            for frame in mended.sound[:-1]:
                self._adjust(*frame)
        return self._adjust(tracks, odometry)

    def finish(self, proceed: Callable[[], bool] = lambda: True) -> None:
        """Adjusts the last frame too, and then the whole recording if the settings ask for that."""
        if self.window and self._last and self._keyframes[-1] < len(self._stamps) - 1:
            self._add_keyframe(self.window, *self._last)
        if self.window and self._archive and len(self._keyframes) > 1:
            self._refinement = self._archive.refine(self.window, self.keyframes().poses, proceed)

    def calibration(self) -> Calibration | None:
        if self._refinement:
            return self._refinement.calibration
        return Calibration(self.window.calibration, self.window.self_calibration.sigmas) if self.window else None

    def keyframes(self) -> Trajectory:
        """The best estimate of the body's pose at every keyframe so far."""
        if self.window is None:
            return self.odometry()
        refined = self._refinement
        path = refined.poses if refined else self._smoother.keyframe_poses(self.window.frames, self.window.calibration)
        return Trajectory(np.array(self._stamps)[self._keyframes], self._start_pose @ path)

    def trajectory(self) -> Trajectory:
        """The same at every frame."""
        keyframes, odometry = self.keyframes(), self.odometry()
        if self.window is None:
            return keyframes
        path = fill_in(odometry.poses, self._keyframes, keyframes.poses)
        if self._prologue is not None:
            path[: len(self._prologue)] = self._prologue
        return Trajectory(odometry.stamps, path)

    def odometry(self) -> Trajectory:
        """The poses as they were given."""
        return Trajectory(np.array(self._stamps), np.array(self._odometry).reshape(-1, 4, 4))

    def map(self) -> Cloud:
        """The landmarks of the whole run whose distance is well known."""
        if self.window is None:
            return Cloud(np.zeros((0, 3)))
        oldest = len(self._keyframes) + OLDEST - len(self.window.frames)
        return self._map.cloud(self.keyframes().poses, self.window.estimate, OLDEST, oldest)

    def landmarks(self) -> Array:
        """(N, 3) the window's landmarks whose distance is known."""
        if self.window is None:
            return np.zeros((0, 3))
        points = self.window.landmarks.points[self.window.landmarks.established]
        return (points / points[:, 3:]) @ (self._start_pose @ self.window.from_origin(np.eye(4)))[:3].T

    def _begin(self, prologue: Array | None) -> None:
        """Starts a window at the last of some (N, 4, 4) poses, which stand for the frames so far."""
        settings, self._prologue = self._settings, prologue
        self._trail, self._policy, self._smoother = Trail(settings.motion), KeyframePolicy(), Smoother()
        self._map, self._archive = LandmarkMap(), Archive() if settings.adjustment.refine else None
        self._drift = DriftMeter(settings.calibration.length_sigma)
        self._refinement = None
        self.window: Window | None = None
        self._start_pose = self._window_T_odom = np.eye(4)
        self._keyframes: list[int] = []
        self._last: tuple[Tracks, Odometry] | None = None
        self._blind = 0.0
        if prologue is not None:
            del self._stamps[len(prologue) - 1 :], self._odometry[16 * (len(prologue) - 1) :]

    def _adjust(self, tracks: Tracks, odometry: Odometry) -> Odometry:
        lost = odometry.state == TrackingState.LOST
        elapsed = (tracks.stamp - self._stamps[-1]) / SECOND if self._stamps else 0.0
        self._blind += elapsed if lost or elapsed > _GAP else 0.0
        self._last = tracks, odometry
        self._stamps.append(tracks.stamp)
        self._odometry.extend(odometry.pose.ravel())
        self._trail.push(tracks.stamp, odometry.pose, not lost)
        if self._settings.motion.method == "paper":
            return odometry
        if self.window is None:
            self.window = self._start(tracks, odometry)
        else:
            overturned = self._take_verdicts(self.window.landmarks, odometry, elapsed)
            due = self._policy.wants(tracks, parallax(self.window, self._window_T_odom @ odometry.pose), lost)
            if due or (not lost and (self._blind or overturned)):
                self._add_keyframe(self.window, tracks, odometry)
        return self._corrected(self.window, tracks, odometry)

    def _start(self, tracks: Tracks, odometry: Odometry) -> Window:
        rays, settings = rays_of(tracks), self._settings
        self._start_pose = odometry.pose if self._prologue is None else self._prologue[-1]
        frame = frame_of(self._rig, tracks, odometry.pose, self._trail.skew(tracks))
        window = Window(self._rig, settings, settings.adjustment.keyframes, frame)
        window.add(frame, rays, rays.ids[:0])
        self._taken(window, tracks, odometry)
        return window

    def _add_keyframe(self, window: Window, tracks: Tracks, odometry: Odometry) -> None:
        rays, skew, guess = rays_of(tracks), self._trail.skew(tracks), self._window_T_odom @ odometry.pose
        before = window.frames.poses[-1, :3, 3]
        travelled = np.linalg.norm(guess[:3, 3] - before)
        sigmas = self._trail.accelerations * (self._blind + 0.05) ** 2 + np.repeat([travelled, 0.0], 3)
        frame = frame_of(self._rig, tracks, guess, skew, window)
        corrections = odometry.joints - frame.joints(window.calibration)[0, 0]
        fix = locate(
            window, rays, with_joints_free(frame, odometry.joint_sigmas >= FREE_JOINT, corrections), sigmas, sigmas
        )
        if odometry.state == TrackingState.LOST and not self._recognises(window, fix):
            fix = Fix.guessed(frame, sigmas)
        skew.mean[:3] *= np.hypot(np.linalg.norm(fix.frame.poses[0, :3, 3] - before), 0.02) / np.hypot(travelled, 0.02)
        if retired := add_keyframe(window, fix, rays, keyframe_of(window, fix, skew, self._trail.accelerations)):
            self._smoother.retire(retired.conditional, window.frames, window.calibration)
            if self._archive:
                self._archive.add(retired)
            gone = retired.estimate.bundle
            ended = ~contains(window.landmarks.ids, gone.rays.ids[gone.pattern.starts[:-1]])
            self._map.add(retired.estimate, ended, OLDEST, len(self._keyframes) + OLDEST - len(window.frames))
        self._taken(window, tracks, odometry)

    @staticmethod
    def _take_verdicts(landmarks: Landmarks, odometry: Odometry, elapsed: float) -> bool:
        """The ego-motion sees every frame, so it is the better judge of what moves.

        Returns whether it has turned against much of what was trusted, so that the pose must be found anew.
        """
        dismissed = np.count_nonzero(contains(odometry.rejected_ids, landmarks.ids) & (landmarks.credit > 0))
        landmarks.clear(odometry.landmark_ids)
        landmarks.reward(odometry.landmark_ids, min(elapsed, 0.1))
        landmarks.suspect(odometry.rejected_ids)
        return bool(2 * dismissed > len(odometry.landmark_ids))

    @staticmethod
    def _recognises(window: Window, fix: Fix) -> bool:
        """This window is the longer one, and may hold landmarks that the ego-motion has forgotten."""
        return int(np.count_nonzero(window.landmarks.select(fix.ids[fix.used]).credit > 0)) >= MIN_INLIERS

    def _taken(self, window: Window, tracks: Tracks, odometry: Odometry) -> None:
        self._policy.taken(tracks)
        self._keyframes.append(len(self._stamps) - 1)
        self._window_T_odom = window.frames.poses[-1] @ poses.inverse(odometry.pose)
        self._blind, self._refinement = 0.0, None

    def _corrected(self, window: Window, tracks: Tracks, odometry: Odometry) -> Odometry:
        pose = self._window_T_odom @ odometry.pose
        map_T_window = self._start_pose @ poses.inverse(window.frames.poses[ORIGIN])
        corrected = map_T_window @ pose
        from_window, from_body = poses.rotate_tangents(np.array([map_T_window, corrected])[:, :3, :3])
        covariance = from_window @ window.motion_covariance(ORIGIN, pose) @ from_window.T
        covariance += from_body @ self._drift.add(tracks, odometry, window, pose, corrected) @ from_body.T
        travelled, length_sigma = corrected[:3, 3] - self._start_pose[:3, 3], self._settings.calibration.length_sigma
        slip = np.maximum(odometry.slip, self._least_slip)
        covariance = self._drift.inflation * covariance + unseen_covariance(slip, length_sigma, travelled)
        bound, refined_bound = self._drift.bounds(window)
        state = odometry.state
        if state != TrackingState.LOST:
            known = window.scale_sigma < self._settings.motion.max_scale_sigma
            state = TrackingState.TRACKING if known else TrackingState.SCALE_UNKNOWN
        return replace(
            odometry,
            pose=corrected,
            covariance=covariance,
            state=state,
            scale_sigma=window.scale_sigma,
            drift_bound=bound,
            refined_drift_bound=refined_bound,
        )
