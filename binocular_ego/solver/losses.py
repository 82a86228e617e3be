"""Robust losses, as functions of a residual's squared length."""

from __future__ import annotations

import numpy as np

from binocular_ego.arrays import Array

LOSSES = ("squared", "huber", "cauchy", "tukey")


def loss_and_weight(loss: str, squares: Array, scale: float) -> tuple[Array, Array]:
    """Twice each cost, and its derivative on the square, by which least squares is reweighted."""
    ratio = squares / scale**2
    if loss == "huber":
        root = np.sqrt(np.maximum(ratio, 1.0))
        return np.where(ratio > 1, scale**2 * (2 * root - 1), squares), 1 / root
    if loss == "cauchy":
        return scale**2 * np.log1p(ratio), 1 / (1 + ratio)
    if loss == "tukey":
        rest = np.maximum(1 - ratio, 0.0)
        return scale**2 / 3 * (1 - rest**3), rest**2
    return squares, np.ones_like(squares)
