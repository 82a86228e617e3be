"""Errors that leave no residual, and so are missing from an adjustment's own covariance."""

from __future__ import annotations

import numpy as np

from binocular_ego.arrays import Array


def unseen_covariance(slip: Array, length_sigma: float, travelled: Array) -> Array:
    """(6, 6) for a pose this far from the start: from following a moving object, and from the rig's own calibration."""
    (shift, turn), distance = slip**2 / 3, travelled @ travelled
    return np.diag([shift + (turn + length_sigma**2) * distance] * 3 + [turn] * 3)
