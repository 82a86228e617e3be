"""A body at rest stays where it is, so that encoder steps cannot shake it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from binocular_ego.estimator.factors.base import Factor, Residuals
from binocular_ego.estimator.state import POSE
from binocular_ego.estimator.views import Views
from binocular_ego.geometry import poses

_SIGMAS = np.repeat([1e-4, 3e-5], 3)


@dataclass(frozen=True, eq=False)
class RestFactor(Factor):
    def linearise(self, views: Views) -> Residuals:
        state = views.state
        before, after = state.rows(self.frames).T
        errors = poses.minus(state[POSE][after], state[POSE][before])
        jacobians = [(POSE, before, -np.eye(6)), (POSE, after, np.eye(6))]
        return Residuals(errors, jacobians, _SIGMAS)
