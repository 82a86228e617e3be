"""One camera's live tracks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from binocular_ego.arrays import Array, Rows, inverses
from binocular_ego.tracking.anchor import TEMPLATE_SIZE, Alignment

_PIXEL_FLOOR = 0.04  # No track is trusted to better than this, in pixels.
_CORRELATED_PIXELS = (
    10.0  # Blur and model errors make neighbouring residuals alike, so a patch has fewer independent ones.
)


@dataclass(eq=False)
class TrackTable(Rows):
    """Attributes:
    drifts: (N, 3) how fast each ray turns in the body's axes, which takes the joints' motion out.
    templates, warps, residuals, information: as in `Alignment`.
    ages: (N,) frames since the track began.
    roughness: (N,) the error, in pixels, gathered since the track last matched its template.
    """

    ids: Array
    pixels: Array
    bearings: Array
    drifts: Array
    templates: Array
    warps: Array
    residuals: Array
    information: Array
    ages: Array
    roughness: Array

    @classmethod
    def empty(cls) -> TrackTable:
        whole, templates = np.zeros(0, np.int64), np.zeros((0, TEMPLATE_SIZE), np.float32)
        pairs, triples, matrices = np.zeros((0, 2)), np.zeros((0, 3)), np.zeros((0, 2, 2))
        return cls(whole, pairs, triples, triples, templates, matrices, np.zeros(0), matrices, whole, np.zeros(0))

    def place(self, rows: Array, alignment: Alignment) -> None:
        self.pixels[rows], self.warps[rows] = alignment.pixels, alignment.warps
        self.residuals[rows], self.information[rows] = alignment.residuals, alignment.information
        self.roughness[rows] = 0.0

    def typical_residual(self) -> float:
        seasoned = np.sort(self.residuals[self.ages > 0])
        return float(seasoned[len(seasoned) // 2]) if len(seasoned) else 4.0

    def pixel_weights(self) -> Array:
        """(N, 2, 2) inverse square roots of the pixels' covariances."""
        # A new track matches itself perfectly, so it borrows the residual that the others show.
        typical = self.typical_residual()
        variances = _CORRELATED_PIXELS * (np.where(self.ages > 0, self.residuals, typical) + typical + 0.1) / 2
        covariances = self.warps @ inverses(self.information) @ self.warps.swapaxes(1, 2) * variances[:, None, None]
        precisions = inverses(covariances + (_PIXEL_FLOOR**2 + self.roughness**2)[:, None, None] * np.eye(2))
        weights = np.zeros_like(precisions)
        weights[:, 0, 0] = np.sqrt(precisions[:, 0, 0])
        weights[:, 0, 1] = precisions[:, 0, 1] / weights[:, 0, 0]
        weights[:, 1, 1] = np.sqrt(precisions[:, 1, 1] - weights[:, 0, 1] ** 2)
        return weights


def stretches(warps: Array) -> Array:
    """The factor by which each (2, 2) warp stretches or squeezes at worst; infinite if it mirrors."""
    a, b, c, d = warps.reshape(-1, 4).T
    even, odd = np.hypot(a + d, b - c) / 2, np.hypot(a - d, b + c) / 2
    return np.where(even > odd, np.maximum(even + odd, 1 / np.maximum(even - odd, 1e-9)), np.inf)
