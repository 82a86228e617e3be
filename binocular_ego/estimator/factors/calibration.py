"""The calibration is near what was known of it before the run."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.estimator.factors.base import Factor, Residuals
from binocular_ego.estimator.state import CALIBRATION, State


def calibration_vector(state: State) -> Array:
    """The calibration's blocks, end to end."""
    return np.concatenate([state[block].ravel() for block in CALIBRATION])


@dataclass(frozen=True, eq=False)
class CalibrationPrior(Factor):
    """One factor, which touches no frame. `means` and `sigmas` are in the order of `calibration_vector`."""

    means: Array
    sigmas: Array

    def linearise(self, state: State) -> Residuals:
        ends = np.cumsum([state[block].size for block in CALIBRATION])
        parts = np.split(np.eye(ends[-1]), ends[:-1], axis=1)
        jacobians = [
            (block, np.arange(len(state[block]))[None], part) for block, part in zip(CALIBRATION, parts, strict=True)
        ]
        return Residuals(calibration_vector(state) - self.means, jacobians, self.sigmas)
