"""The ego-motion stage."""

from __future__ import annotations

import numpy as np

from binocular_ego.arrays import SECOND, Array, contains
from binocular_ego.estimation.frames import JOINTS
from binocular_ego.estimation.intake import frame_of, rays_of
from binocular_ego.estimation.keyframes import KeyframePolicy, add_keyframe, keyframe_of, parallax
from binocular_ego.estimation.landmarks import MIN_INLIERS, Landmarks
from binocular_ego.estimation.layout import ORIGIN
from binocular_ego.estimation.locate import Fix, locate
from binocular_ego.estimation.rays import Observations
from binocular_ego.estimation.trail import Trail
from binocular_ego.estimation.unseen import unseen_covariance
from binocular_ego.estimation.window import Window
from binocular_ego.geometry import poses
from binocular_ego.messages import Odometry, TrackingState, Tracks
from binocular_ego.motion.encoder_watch import EncoderWatch
from binocular_ego.motion.rivalry import Rivalry
from binocular_ego.rig.rig import Rig
from binocular_ego.settings import Settings

_MAX_CORRECTION = 0.25  # Of the step that it is added to: more would be a jump.


class EgoMotion:
    """Turns tracks into a pose that never jumps, at every frame. It may start at a pose of known covariance."""

    def __init__(
        self, rig: Rig, settings: Settings, start: Array | None = None, covariance: Array | None = None
    ) -> None:
        self._rig, self._settings = rig, settings
        self._trail, self._policy = Trail(settings.motion), KeyframePolicy()
        self._encoders, self._rivalry = EncoderWatch(rig), Rivalry(settings.motion)
        self._window: Window | None = None
        self._origin = self._pose = np.eye(4) if start is None else start
        self._origin_covariance = np.zeros((6, 6)) if covariance is None else covariance
        self._last_covariance = np.zeros((6, 6))
        self._best_support = 0

    def update(self, tracks: Tracks) -> Odometry:
        rays, trail = rays_of(tracks), self._trail
        if self._window is None:
            return self._start(tracks, rays)
        window, previous = self._window, trail.poses[-1]
        elapsed = (tracks.stamp - trail.stamps[-1]) / SECOND

        guess, sigmas = trail.predict(tracks.stamp, None if trail.measured_last else tracks.wheel_twist)
        frame = frame_of(self._rig, tracks, guess, trail.rough_skew(tracks), window)
        fix = self._encoders.locate(
            frame, elapsed, lambda frame: locate(window, rays, frame, sigmas, sigmas * trail.calm)
        )
        resumed = fix.found and not trail.measured_last
        trail.push(tracks.stamp, fix.frame.poses[0], fix.found, not self._encoders.hides_turns)
        step = poses.between(previous, guess if resumed else fix.frame.poses[0])
        if rival := self._rivalry.review(window, rays, fix, elapsed):
            window.landmarks.trust_only(rival.ids)
            fix = locate(window, rays, rival.frame, sigmas, sigmas)
            trail.redirect(fix.frame.poses[0], rival.velocity)
            step = poses.from_vector(trail.velocity * elapsed)
        _account(window.landmarks, fix, elapsed)

        self._best_support = max(self._best_support, int(fix.used.sum()))
        fading = fix.found and 2 * int(fix.used.sum()) < self._best_support
        if self._policy.wants(tracks, parallax(window, fix.frame.poses[0]), not fix.found) or fading:
            step = step @ self._add_keyframe(window, tracks, rays, fix, step)
        self._pose = poses.normalised(self._pose @ step)
        return self._report(window, rays, fix, poses.to_vector(step) / elapsed, elapsed)

    def _start(self, tracks: Tracks, rays: Observations) -> Odometry:
        frame = frame_of(self._rig, tracks, np.eye(4), self._trail.rough_skew(tracks))
        self._window = Window(self._rig, self._settings, self._settings.motion.keyframes, frame)
        self._window.add(frame, rays, rays.ids[:0])
        self._trail.push(tracks.stamp, np.eye(4), True)
        self._policy.taken(tracks)
        landmarks = self._window.landmarks
        every = np.ones(len(landmarks), bool)
        fix = Fix(frame, len(rays) >= MIN_INLIERS, np.zeros((6, 6)), landmarks.ids, landmarks.points, every, every)
        return self._report(self._window, rays, fix, np.zeros(6), None)

    def _add_keyframe(self, window: Window, tracks: Tracks, rays: Observations, fix: Fix, step: Array) -> Array:
        """Returns as much of the adjustment's correction to the pose as may be added to this step."""
        keyframe = keyframe_of(window, fix, self._trail.skew(tracks), self._trail.accelerations)
        add_keyframe(window, fix, rays, keyframe)
        self._policy.taken(tracks)
        self._best_support = 0
        self._trail.rebase(window.frames.poses[-1], window.stretch)
        correction = poses.to_vector(
            poses.between(window.frames.poses[-2] @ keyframe.links[0], window.frames.poses[-1])
        )
        allowed = _MAX_CORRECTION * np.linalg.norm(step[:3, 3]) + 0.002
        correction[:3] *= min(1.0, allowed / (np.linalg.norm(correction[:3]) + 1e-12))
        return poses.from_vector(correction)

    def _report(self, window: Window, rays: Observations, fix: Fix, twist: Array, elapsed: float | None) -> Odometry:
        in_window = self._trail.poses[-1]
        own = fix.covariance.copy()
        reach = in_window[:3, 3] - window.frames.poses[-1, :3, 3]
        own[:3, :3] += window.scale_sigma**2 * np.outer(reach, reach)
        turn = poses.rotate_tangents(self._origin[:3, :3] @ window.frames.poses[ORIGIN, :3, :3].T)
        # What was learnt too late to be put in without a jump is an error that is known.
        withheld = poses.minus(self._pose, self._origin @ window.from_origin(in_window))
        covariance = turn @ (window.motion_covariance(ORIGIN, in_window) + own) @ turn.T + np.outer(withheld, withheld)
        travelled = self._pose[:3, 3] - self._origin[:3, 3]
        carried = poses.carry_tangents(travelled)
        covariance += carried @ self._origin_covariance @ carried.T
        covariance += unseen_covariance(self._rivalry.slip, self._settings.calibration.length_sigma, travelled)

        to_body = poses.rotate_tangents(in_window[:3, :3].T)
        if elapsed is None:
            twist_covariance = np.diag(self._trail.accelerations**2)
        else:
            twist_covariance = to_body @ (fix.covariance + self._last_covariance) @ to_body.T / elapsed**2
            twist_covariance[:3, :3] += window.scale_sigma**2 * np.outer(twist[:3], twist[:3])
        self._last_covariance = fix.covariance

        known = window.scale_sigma < self._settings.motion.max_scale_sigma
        state = (
            TrackingState.LOST if not fix.found else TrackingState.TRACKING if known else TrackingState.SCALE_UNKNOWN
        )
        return Odometry(
            stamp=int(fix.frame.stamps[0]),
            pose=self._pose,
            covariance=covariance,
            twist=twist,
            twist_covariance=twist_covariance,
            joints=fix.frame.joints(window.calibration)[0, 0],
            joint_sigmas=fix.frame.extra_sigmas[0, JOINTS],
            state=state,
            scale_sigma=window.scale_sigma,
            landmark_ids=fix.ids[fix.used],
            landmark_points=fix.points[fix.used] @ poses.inverse(fix.frame.poses[0]).T,
            rejected_ids=window.landmarks.ids[(window.landmarks.credit < 0) & contains(rays.ids, window.landmarks.ids)],
            slip=self._rivalry.slip,
        )


def _account(landmarks: Landmarks, fix: Fix, elapsed: float) -> None:
    if not fix.found:
        landmarks.pardon(elapsed)
        return
    landmarks.clear(fix.ids[fix.used])
    was_eligible = landmarks.credit[contains(fix.ids, landmarks.ids)] >= 0
    landmarks.reward(fix.ids[fix.agreeing], min(elapsed, 0.1))
    landmarks.suspect(fix.ids[was_eligible & ~fix.used], degree=0.9)
    landmarks.suspect(fix.rejected)
