"""The landmarks of a window, and what is assumed of those whose distance is not yet measured."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from binocular_ego.arrays import Array, Rows, contains
from binocular_ego.estimator.observations import Observations
from binocular_ego.estimator.state import State

MIN_INLIERS = 12
MIN_ESTABLISHED = 15
MAX_LOG_ODDS = 5.0  # The log odds that a landmark stands still, after a second of agreeing with the scene.
MOVED_LOG_ODDS = 1.5  # The log odds against one that has just moved.
PROVEN_LOG_ODDS = MAX_LOG_ODDS / 3
_SIGNIFICANCE = 8.0  # A distance is established once its inverse is so many sigmas above zero.
# Standard deviations of an inverse distance, as multiples of the typical one.
_FIRM, _LOOSE = 0.5, 10.0


def rests_on_edges(on_edges: Array) -> bool:
    """Whether these points are enough to find a pose, but their corners alone are not."""
    return bool(np.count_nonzero(~on_edges) < MIN_INLIERS <= len(on_edges))


def assumed_precision(firm: Array | bool, typical: float) -> Array:
    """With which a landmark of unknown distance is taken to lie at the typical inverse distance."""
    return (typical * np.where(firm, _FIRM, _LOOSE)) ** -2


@dataclass(frozen=True, eq=False)
class Landmarks(Rows):
    """In order of id. `points` and `information` are as in RayFit.

    `stillness` is the log odds that each stands still. It is negative for a suspect, which is watched but shapes no
    estimate.
    """

    ids: Array
    points: Array
    information: Array
    stillness: Array

    @classmethod
    def unknown(cls, ids: Array) -> Landmarks:
        return cls(ids, np.zeros((len(ids), 4)), np.zeros(len(ids)), np.zeros(len(ids)))

    def select(self, ids: Array) -> Landmarks:
        """The landmarks with those sorted ids, with blank rows for new ones."""
        chosen = Landmarks.unknown(ids)
        known = contains(self.ids, ids)
        (places,) = known.nonzero()
        rows = self.ids.searchsorted(ids[places])
        for column, source in zip(vars(chosen).values(), vars(self).values(), strict=True):
            column[places] = source.take(rows, 0)
        return chosen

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
        The points of one edge would all make the same false measure, so they get none.
        """
        frames = state.rows(observations.frames)
        starts = observations.starts()
        support = np.bincount(frames, np.repeat(self.established & (self.stillness >= 0), np.diff(starts)))
        return np.logical_or.reduceat((support[frames] < MIN_ESTABLISHED) & ~observations.on_edges, starts[:-1])
