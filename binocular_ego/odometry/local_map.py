"""The window as the fast estimate sees it."""

from __future__ import annotations

import numpy as np

from binocular_ego.estimator.factors.ray import triangulate
from binocular_ego.estimator.window import Window
from binocular_ego.odometry.calibration_doubt import disparity_doubts
from binocular_ego.odometry.landmark_priors import LandmarkPriors
from binocular_ego.odometry.motion_model import velocity_spreads
from binocular_ego.settings import MotionSettings


class LocalMap:
    """`priors` has a row for each of the window's landmarks, from its first keyframe and its last few."""

    def __init__(self, window: Window, settings: MotionSettings) -> None:
        self.window, self._keyframes, self.spin_acceleration = window, settings.keyframes, settings.angular_acceleration
        self.spreads = velocity_spreads(settings)
        self.refresh()

    def refresh(self) -> None:
        """Follows an adjustment."""
        window, seen = self.window, self.window.graph.observations
        rows, starts, views = window.state.rows(seen.frames), seen.starts(), window.solution.views
        first, last = (np.repeat(rows[ends], np.diff(starts)) for ends in (starts[:-1], starts[1:] - 1))
        chosen = seen[(rows == first) | (last - rows < self._keyframes - 1)]
        fit = triangulate(
            views,
            chosen,
            window.landmarks.points,
            window.noise,
            window.inverse_depth,
            disparity_doubts(window, chosen),
        )
        self.priors = LandmarkPriors.of(fit, views.poses)
