"""The landmarks of a window, and what is assumed of those whose distance is not yet measured."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from binocular_ego.arrays import Array, Rows, contains
from binocular_ego.estimator.observations import Observations
from binocular_ego.estimator.state import State

MIN_INLIERS, MIN_ESTABLISHED = 12, 15
FULL_TRUST, PROBATION = 1.0, 0.3
_SIGNIFICANCE = 8.0
# Standard deviations of an inverse distance, as multiples of the typical one.
_FIRM, _LOOSE = 0.5, 10.0


def assumed_precision(firm: Array | bool, typical: float) -> Array:
    """With which a landmark of unknown distance is taken to lie at the typical inverse distance."""
    return (typical * np.where(firm, _FIRM, _LOOSE)) ** -2


@dataclass(frozen=True, eq=False)
class Landmarks(Rows):
    """In order of id. `points` and `information` are as in RayFit.

    `static_time` is for how many seconds each has moved as a still point should. It is zero for a new one, and
    negative for a suspect, which is watched but shapes no estimate.
    """

    ids: Array
    points: Array
    information: Array
    static_time: Array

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
        self.static_time[rows] = np.minimum(self.static_time[rows] + seconds, FULL_TRUST)

    def suspect(self, ids: Array, degree: float = 1.0) -> None:
        """The full degree is for those that have just been seen to move."""
        self.static_time[contains(ids, self.ids)] = -degree * PROBATION

    def clear(self, ids: Array) -> None:
        self.static_time[contains(ids, self.ids) & (self.static_time < 0)] = 0.0

    def trust_only(self, ids: Array) -> None:
        self.static_time[:] = np.where(contains(ids, self.ids), PROBATION, -PROBATION)

    def pardon(self, seconds: float) -> None:
        """While nothing can be judged, suspicion fades, or it could keep the estimate lost for good."""
        self.static_time[:] = np.where(
            self.static_time < 0, np.minimum(self.static_time + seconds / 5, 0.0), self.static_time
        )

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

    def needs_firm_prior(self, state: State, observations: Observations) -> Array:
        """Without measured distances, noise passes for translation among points at infinity.

        A firm prior prevents that. It is a false measure of scale, so it is kept for the frames that have no other.
        """
        frames, starts = state.rows(observations.frames), observations.starts()
        support = np.bincount(frames, np.repeat(self.established & (self.static_time >= 0), np.diff(starts)))
        return np.logical_or.reduceat(support[frames] < MIN_ESTABLISHED, starts[:-1])
