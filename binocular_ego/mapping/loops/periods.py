"""Wallpaper, tiles and shelves repeat. A view that matches such a place matches as well a whole period away."""

from __future__ import annotations

import cv2
import numpy as np

from binocular_ego.arrays import Array, lengths
from binocular_ego.mapping.loops.matching import MIN_MATCHES
from binocular_ego.mapping.loops.place import Features

_ALIKE_BITS = 40  # Of ORB's 256. Unrelated features differ in about half.
_NEIGHBOURS = 6  # A corner is found at several scales, so its nearest descriptors are its own.
_TOLERANCE = 0.05  # Two shifts are the same within this share of the features' distance.
_MOST_PERIODS = 2  # A surface repeats in two directions.


def periods(features: Features) -> list[Array]:
    """The (3,) shifts, up to their signs, that take many of a place's features to others that look the same."""
    features = features[features.points[:, 3] > 0]
    if len(features) < 2 * MIN_MATCHES:
        return []
    descriptors, points = features.descriptors, features.points[:, :3] / features.points[:, 3:]
    bits, rows = cv2.batchDistance(descriptors, descriptors, cv2.CV_32S, normType=cv2.NORM_HAMMING, K=_NEIGHBOURS)
    tolerance = _TOLERANCE / np.median(features.points[:, 3])
    own, nth = np.nonzero(bits < _ALIKE_BITS)
    shifts = points[rows.astype(np.int64)[own, nth]] - points[own]
    shifts = shifts[lengths(shifts) > 2 * tolerance]
    found: list[Array] = []
    while len(found) < _MOST_PERIODS and len(shifts) >= MIN_MATCHES:
        signs = np.sign(shifts @ shifts.T)
        is_same = np.linalg.norm(shifts[:, None] - signs[:, :, None] * shifts, axis=2) < tolerance
        best = int(is_same.sum(axis=1).argmax())
        if np.count_nonzero(is_same[best]) < MIN_MATCHES:
            break
        found.append(np.median((signs[best, :, None] * shifts)[is_same[best]], axis=0))
        shifts = shifts[~is_same[best]]
    return found
