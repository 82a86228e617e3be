"""The one routine that bends a path through better poses: those of the keyframes, and then those of the loops."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy import ndimage

from binocular_ego.arrays import Array, lengths
from binocular_ego.geometry import poses


def bend_through(path: Array, rows: Array, anchors: Array, weights: Array | None = None) -> Array:
    """(N, 4, 4) poses, moved so that those at the rising `rows` become the anchors.

    `weights` are (N,), for the step to each pose: how readily it gives way. Before the first anchor and after the last,
    the path moves rigidly.
    """
    weights = np.ones(len(path)) if weights is None else weights
    bent = anchors[0] @ poses.between(path[rows[0]], path)
    for index, (start, end) in enumerate(pairwise(rows)):
        bent[start : end + 1] = _bend(path[start : end + 1], weights[start + 1 : end + 1], *anchors[index : index + 2])
    bent[rows[-1] :] = anchors[-1] @ poses.between(path[rows[-1]], path[rows[-1] :])
    return bent


def smoothed_variances(variances: Array, is_lost: Array) -> Array:
    """The (N,) variances that the steps added as they came, shared out again with hindsight.

    While a pose is lost, each step adds more than the last. But what follows shows the velocity again, so the last
    steps are in truth as sure as the first.
    """
    result = variances.copy()
    for (run,) in ndimage.find_objects(ndimage.label(is_lost)[0]):
        tapered = variances[run] * np.arange(run.stop - run.start, 0, -1)
        result[run] = tapered * variances[run].sum() / tapered.sum()
    return result


def _bend(path: Array, weights: Array, start: Array, end: Array) -> Array:
    """A change of scale takes up what it can of the gap at the end. The steps share the rest by their weights."""
    local, goal = poses.between(path[0], path), poses.between(start, end)
    steps = np.diff(local[:, :3, 3], axis=0) * (weights / weights.max())[:, None]
    reach = steps.sum(axis=0)
    damping = (0.05 * lengths(steps).sum()) ** 2 + 1e-6  # A path that ends near its start says little about scale.
    growth = (goal[:3, 3] - local[-1, :3, 3]) @ reach / (reach @ reach + damping)
    local[1:, :3, 3] += growth * steps.cumsum(axis=0)
    shares = np.append(0.0, weights.cumsum() / weights.sum())
    # Each pose lies between where the start puts it and where the end does, so sure steps at either end stay whole.
    from_end = goal @ poses.between(local[-1], local)
    return start @ poses.plus(local, shares[:, None] * poses.minus(from_end, local))
