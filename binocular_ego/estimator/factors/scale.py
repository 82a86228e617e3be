"""Keeps the scale sensible for as long as nothing measures it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.estimator.factors.base import Factor, Residuals
from binocular_ego.estimator.state import POSE
from binocular_ego.estimator.views import Views

_SIGMA = 0.5  # Of the scale's logarithm.


@dataclass(frozen=True, eq=False)
class ScalePrior(Factor):
    """One factor on the frames that share a scale. It is made anew for each solve, and never marginalised."""

    extents: Array

    def linearise(self, views: Views) -> Residuals:
        state = views.state
        rows = state.rows(self.frames)
        size, gradient = state.extent(rows[0])
        by_poses = np.hstack([gradient, 0 * gradient]).reshape(1, 1, -1)
        errors = np.log(size / self.extents)[None]
        jacobians = [(POSE, rows, by_poses)]
        return Residuals(errors, jacobians, np.full((1, 1), _SIGMA))
