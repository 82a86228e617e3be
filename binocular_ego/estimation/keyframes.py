"""When a frame becomes a keyframe, and how it is tied to the one before."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from binocular_ego.arrays import SECOND, Array, contains
from binocular_ego.estimation.frames import FREE_JOINT, SKEW, Frames
from binocular_ego.estimation.landmarks import MIN_INLIERS
from binocular_ego.estimation.locate import Fix
from binocular_ego.estimation.rays import Observations
from binocular_ego.estimation.trail import Expected
from binocular_ego.estimation.window import Retired, Window
from binocular_ego.geometry import poses
from binocular_ego.messages import Tracks

# The most parallax, and the least share of tracks in common with the keyframe.
_USUAL = 0.06, 0.7
_AT_ONCE = 0.2, 0.5  # Right after a keyframe: at speed, one at every frame would double the work for little gain.
_GAZE_SHIFT = 0.8  # Radians a second. Tracks are then too short to skip a frame.

_REST_SIGMAS = np.repeat([1e-4, 3e-5], 3)


class KeyframePolicy:
    """There is no timer, so a body at rest keeps its keyframe and does not drift."""

    def __init__(self) -> None:
        self._keyframe = self._previous = np.zeros(0, np.int64)
        self._just_taken = False

    def wants(self, tracks: Tracks, parallax: float, lost: bool) -> bool:
        """Called once for every frame. `parallax` is the distance from the last keyframe, over that of the scene."""
        keys = _keys(tracks)
        lasting, self._previous = np.count_nonzero(contains(self._previous, keys)), keys
        if lost:  # Corners in the noise of a dark image do not last, and must not push the landmarks out.
            return bool(lasting >= 2 * MIN_INLIERS)
        shifting = any(np.abs(view.joints.speeds).max(initial=0.0) > _GAZE_SHIFT for view in tracks.views if view)
        limits, self._just_taken = _AT_ONCE if self._just_taken and not shifting else _USUAL, False
        return bool(parallax > limits[0] or np.count_nonzero(contains(self._keyframe, keys)) < limits[1] * len(keys))

    def taken(self, tracks: Tracks) -> None:
        self._keyframe = self._previous = _keys(tracks)
        self._just_taken = True


def parallax(window: Window, pose: Array) -> float:
    return float(np.linalg.norm(pose[:3, 3] - window.frames.poses[-1, :3, 3])) * window.inverse_depth


def keyframe_of(window: Window, fix: Fix, skew: Expected, accelerations: Array) -> Frames:
    frame = fix.frame
    elapsed = min(float(frame.stamps[0] - window.frames.stamps[-1]) / SECOND, 1.0)
    # The link of a frame that was found repeats what its rays say, so it is made too weak to count twice.
    sigmas = accelerations * max(elapsed, 0.25) if fix.found else np.sqrt(fix.covariance.diagonal())
    if fix.resting:
        sigmas = _REST_SIGMAS
    elif fix.found and window.had_scale and window.scale_sigma > 0.1:
        sigmas[:3] = 0.005 + 0.15 * np.linalg.norm(
            frame.poses[0, :3, 3] - window.frames.poses[-1, :3, 3]
        )  # Holds the scale.
    if (frame.extra_sigmas >= FREE_JOINT).any():  # Then only the body's steadiness may tell its turn from the joints'.
        sigmas = np.minimum(sigmas, np.repeat([np.inf, 0.1], 3))
    extras, means, extra_sigmas = frame.extras.copy(), frame.extra_means.copy(), frame.extra_sigmas.copy()
    means[0, SKEW], extra_sigmas[0, SKEW] = skew.mean, skew.sigmas
    links, link_sigmas = (
        poses.between(window.frames.poses[-1], frame.poses),
        np.repeat(sigmas.reshape(2, 3).max(axis=1), 3),
    )
    return replace(
        frame, extras=extras, extra_means=means, extra_sigmas=extra_sigmas, links=links, link_sigmas=link_sigmas[None]
    )


def add_keyframe(window: Window, fix: Fix, rays: Observations, keyframe: Frames) -> Retired | None:
    """A frame that was not found cannot vouch for new landmarks, so they start again from it."""
    unproven = window.landmarks.ids[(window.landmarks.credit <= 0) & contains(rays.ids, window.landmarks.ids)]
    return window.add(keyframe, rays, fix.rejected if fix.found else unproven)


def _keys(tracks: Tracks) -> Array:
    return np.sort(np.concatenate([2 * view.ids + side for side, view in enumerate(tracks.views) if view is not None]))
