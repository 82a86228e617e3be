"""Where each unknown stands in the normal equations."""

from __future__ import annotations

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.estimation.frames import Frames

# Frame 0 is the pose at the start. It has no views, and stays so that later knowledge can correct the whole path.
ORIGIN, OLDEST = 0, 1


class Layout:
    """The calibration comes first, then the frames in order. Holding the oldest frame's pose fixes the gauge."""

    def __init__(self, frames: Frames, calibration_size: int, held: int = OLDEST) -> None:
        self.calibration_size = calibration_size
        self.free = np.ones((len(frames), 6 + frames.extras.shape[1]), bool)
        self.free[:, 6:] = frames.extra_sigmas > 0
        self.free[held, :6] = False
        self.size = calibration_size + int(np.count_nonzero(self.free))
        self.columns = np.full(self.free.shape, -1)
        self.columns[self.free] = np.arange(calibration_size, self.size)

    def view_columns(self) -> Array:
        """The columns of the Jacobians that `view_poses` gives."""
        shared = np.broadcast_to(np.arange(self.calibration_size), (len(self.columns), self.calibration_size))
        return np.repeat(np.hstack([self.columns, shared]), 2, axis=0)

    def split(self, vector: Array) -> tuple[Array, Array]:
        """The calibration's part of a vector, and a row for each frame with zero for what is held."""
        rows = np.zeros(self.free.shape)
        rows[self.free] = vector[self.calibration_size :]
        return vector[: self.calibration_size], rows

    def joined(self, calibration: Array, rows: Array) -> Array:
        return np.concatenate([calibration, rows[self.free]])
