"""A joint is where its encoder says."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.estimator.factors.base import HUBER_KNEE, Factor, Residuals
from binocular_ego.estimator.state import JOINT_ERRORS, State

FREE_JOINT = 10.0  # The standard deviation of a reading that says nothing.


@dataclass(frozen=True, eq=False)
class JointFactor(Factor):
    """The body can turn against all its joints and leave the images unchanged, so a loss that gave up would let it."""

    sigmas: Array

    def linearise(self, state: State) -> Residuals:
        rows = state.rows(self.frames[:, 0])
        jacobians = [(JOINT_ERRORS, rows, np.eye(self.sigmas.shape[1]))]
        return Residuals(state[JOINT_ERRORS][rows], jacobians, self.sigmas, HUBER_KNEE)
