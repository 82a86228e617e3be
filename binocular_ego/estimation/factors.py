"""What is known of the frames besides the rays."""

from __future__ import annotations

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.estimation.frames import JOINTS, SKEW, Frames
from binocular_ego.estimation.layout import OLDEST
from binocular_ego.geometry import poses
from binocular_ego.solver.normal import Factors

JOINT_SPREAD = 3.0
_LEAST_LENGTH = 0.02  # Motion shorter than this says nothing about scale (m).


def independent(values: Array, sigmas: Array, columns: Array) -> Factors:
    """A Gaussian about zero on each of some unknowns."""
    return Factors((values / sigmas).reshape(-1, 1), (1 / sigmas).reshape(-1, 1, 1), columns.reshape(-1, 1).copy())


def joint_factors(frames: Frames, columns: Array) -> tuple[Factors, float]:
    """The readings under Huber's loss, and their cost.

    The body can turn against all its joints and leave the images unchanged, so a loss that gave up would let it.
    """
    corrections, sigmas = frames.extras[:, JOINTS], frames.extra_sigmas[:, JOINTS]
    sizes = np.abs(corrections / sigmas)
    capped = np.minimum(sizes, JOINT_SPREAD)
    factors = independent(corrections, sigmas * np.sqrt(np.maximum(sizes / JOINT_SPREAD, 1)), columns[:, 6:][:, JOINTS])
    return factors, float(np.vdot(capped, sizes - capped / 2))


def link_factors(frames: Frames, columns: Array) -> Factors:
    """Ties each frame to the one before, which matters only where the images do not."""
    before, weights = frames.poses[:-1], 1 / frames.link_sigmas[1:]
    expected = before @ frames.links[1:]
    jacobians = np.empty((len(before), 6, 12))
    jacobians[:, :, :6] = -poses.carry_tangents(expected[:, :3, 3] - before[:, :3, 3])
    jacobians[:, :, 6:] = np.eye(6)
    residuals = poses.minus(frames.poses[1:], expected)
    return Factors(residuals * weights, jacobians * weights[:, :, None], np.hstack([columns[:-1, :6], columns[1:, :6]]))


def skew_factors(frames: Frames, columns: Array) -> Factors:
    """The expected skew grows with the step from the frame before, so that it is no false yardstick for scale."""
    rows = 1 + np.flatnonzero(frames.extra_sigmas[1:, -1])
    steps = frames.poses[rows, :3, 3] - frames.poses[rows - 1, :3, 3]
    lengths, expected_lengths = _length(steps), _length(frames.links[rows, :3, 3])
    means, weights = frames.extra_means[rows, SKEW], 1 / frames.extra_sigmas[rows, SKEW]
    jacobians = np.zeros((len(rows), 6, 12))
    jacobians[:, :3, :3] = means[:, :3, None] * (steps / (lengths * expected_lengths))[:, None]
    jacobians[:, :3, 3:6], jacobians[:, :, 6:] = -jacobians[:, :3, :3], np.eye(6)
    means[:, :3] *= lengths / expected_lengths
    return Factors(
        (frames.extras[rows, SKEW] - means) * weights,
        jacobians * weights[:, :, None],
        np.hstack([columns[rows - 1, :3], columns[rows, :3], columns[rows, SKEW]]),
    )


def extent(frame_poses: Array) -> tuple[float, Array]:
    """A length that grows with the map's scale, and the (K, 3) gradient of its logarithm on the positions."""
    offsets = frame_poses[:, :3, 3] - frame_poses[OLDEST, :3, 3]
    offsets[:OLDEST] = 0
    square = float(np.vdot(offsets, offsets)) + _LEAST_LENGTH**2
    return square**0.5, offsets / square


def scale_factor(frames: Frames, columns: Array, expected_extent: float, sigma: float) -> Factors:
    """Keeps the scale sensible for as long as nothing measures it."""
    size, gradient = extent(frames.poses)
    residual = np.full((1, 1), np.log(size / expected_extent) / sigma)
    return Factors(residual, gradient.reshape(1, 1, -1) / sigma, columns[:, :3].reshape(1, -1))


def _length(vectors: Array) -> Array:
    return np.sqrt(np.sum(vectors**2, axis=1, keepdims=True) + _LEAST_LENGTH**2)
