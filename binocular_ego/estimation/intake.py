"""A frame's tracks and joint readings, in the estimator's own terms."""

from __future__ import annotations

import math

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.estimation.frames import Frames
from binocular_ego.estimation.rays import Observations
from binocular_ego.estimation.trail import Expected
from binocular_ego.estimation.window import Window
from binocular_ego.messages import Tracks
from binocular_ego.rig.rig import LEFT, Rig

_SPEED_SPAN = 0.015  # Seconds by which a joint's measured speed lags.


def rays_of(tracks: Tracks) -> Observations:
    rays = Observations.empty()
    for side, view in enumerate(tracks.views):
        if view is not None:
            rays = rays.joined(Observations(view.ids, np.full(len(view.ids), side), view.bearings, view.weights))
    return rays[np.argsort(rays.ids, kind="stable")]


def frame_of(rig: Rig, tracks: Tracks, pose: Array, skew: Expected, window: Window | None = None) -> Frames:
    """A frame whose joints are as they were read."""
    present = [view.joints for view in tracks.views if view is not None]
    left, right = present[0], present[-1]
    # The unknown delay moves a reading along its speed. That misses the bend, and magnifies the reading's noise.
    delay = float(window.calibration[-1]) if window else 0.0
    accelerations = np.array([left.accelerations, right.accelerations])
    bends, misses = accelerations * delay**2 / 2, accelerations * abs(delay) * (abs(delay) / 2 + _SPEED_SPAN)
    spreads = np.hypot(np.array([left.sigmas, right.sigmas]) * math.hypot(1, delay / _SPEED_SPAN), misses)
    sigmas = np.where(rig.chains[LEFT].moved_by, *spreads)
    extras = np.concatenate([0 * sigmas, skew.mean])
    return Frames(
        stamps=np.array([tracks.stamp]),
        poses=pose[None],
        extras=extras[None],
        extra_means=extras[None],
        extra_sigmas=np.concatenate([sigmas, skew.sigmas])[None],
        readings=np.array([[left.positions, right.positions]]) + bends / 2,
        speeds=np.array([[left.speeds, right.speeds]]),
        links=np.eye(4)[None],
        link_sigmas=np.ones((1, 6)),
    )
