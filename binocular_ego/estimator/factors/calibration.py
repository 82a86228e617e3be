"""The calibration is near what was known of it before the run."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.estimator.factors.base import Factor, Residuals
from binocular_ego.estimator.state import CALIBRATION, State
from binocular_ego.estimator.views import Views


def calibration_vector(state: State) -> Array:
    """The calibration's blocks, end to end."""
    return np.concatenate([state[block].ravel() for block in CALIBRATION])


@dataclass(frozen=True, eq=False)
class CalibrationPrior(Factor):
    """One factor, which touches no frame. `means` and `whitening` are in the order of `calibration_vector`."""

    means: Array
    whitening: Array

    def linearise(self, views: Views) -> Residuals:
        state = views.state
        parts = np.hsplit(self.whitening[0], np.cumsum([state[block].size for block in CALIBRATION])[:-1])
        jacobians = [
            (block, np.arange(len(state[block]))[None], part) for block, part in zip(CALIBRATION, parts, strict=True)
        ]
        errors = (calibration_vector(state) - self.means) @ self.whitening[0].T
        return Residuals(errors, jacobians, np.ones(errors.shape))
