"""The landmarks of a window, and what is assumed of those whose distance is not yet measured."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from binocular_ego.arrays import Array, Rows, contains
from binocular_ego.estimation.rays import Observations

MIN_INLIERS, MIN_ESTABLISHED = 12, 15
FULL_CREDIT, PROBATION = 1.0, 0.3
_SIGNIFICANCE = 8.0
# Standard deviations of an inverse distance, as multiples of the typical one.
_FIRM, _LOOSE = 0.5, 10.0


def assumed_precision(firm: Array | bool, typical: float) -> Array:
    """With which a landmark of unknown distance is taken to lie at the typical inverse distance."""
    return (typical * np.where(firm, _FIRM, _LOOSE)) ** -2


@dataclass(frozen=True, eq=False)
class Landmarks(Rows):
    """In order of id. `points` and `information` are as in RayFit.

    `credit` is for how many seconds each has moved as a still point should. It is zero for a new one, and negative for
    a suspect, which is watched but shapes no estimate.
    """

    ids: Array
    points: Array
    information: Array
    credit: Array

    @classmethod
    def unknown(cls, ids: Array) -> Landmarks:
        return cls(ids, np.zeros((len(ids), 4)), np.zeros(len(ids)), np.zeros(len(ids)))

    def select(self, ids: Array) -> Landmarks:
        """The landmarks with those sorted ids, with blank rows for new ones."""
        chosen, known = Landmarks.unknown(ids), contains(self.ids, ids)
        rows = np.searchsorted(self.ids, ids[known])
        for column, source in zip(vars(chosen).values(), vars(self).values(), strict=True):
            column[known] = source[rows]
        return chosen

    def reward(self, ids: Array, seconds: float) -> None:
        rows = contains(ids, self.ids)
        self.credit[rows] = np.minimum(self.credit[rows] + seconds, FULL_CREDIT)

    def suspect(self, ids: Array, degree: float = 1.0) -> None:
        """The full degree is for those that have just been seen to move."""
        self.credit[contains(ids, self.ids)] = -degree * PROBATION

    def clear(self, ids: Array) -> None:
        self.credit[contains(ids, self.ids) & (self.credit < 0)] = 0.0

    def trust_only(self, ids: Array) -> None:
        self.credit[:] = np.where(contains(ids, self.ids), PROBATION, -PROBATION)

    def pardon(self, seconds: float) -> None:
        """While nothing can be judged, suspicion fades, or it could keep the estimate lost for good."""
        self.credit[:] = np.where(self.credit < 0, np.minimum(self.credit + seconds / 5, 0.0), self.credit)

    @property
    def significance(self) -> Array:
        """Each inverse distance in standard deviations. Well below zero, no still point explains the rays."""
        return self.points[:, 3] * np.sqrt(self.information)

    @property
    def established(self) -> Array:
        return self.significance > _SIGNIFICANCE

    def depth_priors(self, firm: Array | bool, typical: float) -> Array:
        precisions = np.where(self.established, 0.0, assumed_precision(firm, typical))
        return np.column_stack([np.full(len(self), typical), precisions])

    def needs_firm_prior(self, rays: Observations, starts: Array) -> Array:
        """Without measured distances, noise passes for translation among points at infinity.

        A firm prior prevents that. It is a false measure of scale, so it is kept for the frames that have no other.
        """
        frames = rays.views // 2
        support = np.bincount(frames, np.repeat(self.established & (self.credit >= 0), np.diff(starts)))
        return np.logical_or.reduceat(support[frames] < MIN_ESTABLISHED, starts[:-1])
