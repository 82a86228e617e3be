"""A frame's rays in the body's axes, where what is fixed to the rig keeps its place."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from binocular_ego.arrays import Array, contains
from binocular_ego.estimator.observations import Observations
from binocular_ego.messages import Tracks
from binocular_ego.rig.rig import Rig

_TOLERANCE, _JOINT_TOLERANCE = 1.0, 0.03  # Pixels, and a share of a camera's turn on the body.
_NEAREST = 0.15  # Metres.


@dataclass(frozen=True, eq=False)
class BodyRays:
    """By the rig's description, which does not change as self-calibration does.

    Attributes:
        keys: (N,) twice each track's id, plus its camera, in order.
        places: (2, 4, 4) the cameras on the body.
    """

    keys: Array
    directions: Array
    places: Array
    focal: float

    @classmethod
    def of(cls, rig: Rig, tracks: Tracks, seen: Observations) -> BodyRays:
        directions, places = np.zeros((len(seen), 3)), np.tile(np.eye(4), (2, 1, 1))
        for side, view in enumerate(tracks.views):
            if view:
                places[side] = rig.chains[side].pose(view.joints.positions)
                directions[seen.cameras == side] = rig.cameras[side].unproject(view.pixels) @ places[side, :3, :3].T
        return cls(2 * seen.ids + seen.cameras, np.nan_to_num(directions), places, rig.cameras[0].focal)

    def rows(self, ids: Array, sides: Array) -> Array:
        return self.keys.searchsorted(2 * ids + sides)

    def stayed(self, before: BodyRays) -> Array:
        """(N,) which could be of the same points on the body as in an earlier frame."""
        known, stayed = contains(before.keys, self.keys), np.zeros(len(self.keys), bool)
        sides, then = self.keys[known] % 2, before.directions[before.keys.searchsorted(self.keys[known])]
        moves, levers = self.directions[known] - then, (before.places - self.places)[sides, :3, 3]
        levers -= then * np.einsum("ni,ni->n", levers, then)[:, None]
        nearness = np.einsum("ni,ni->n", moves, levers) / (np.einsum("ni,ni->n", levers, levers) + 1e-12)
        misses = np.linalg.norm(moves - np.clip(nearness, 0, 1 / _NEAREST)[:, None] * levers, axis=1)
        turns = np.linalg.norm((self.places - before.places)[:, :3, :3], axis=(1, 2))
        stayed[known] = misses < _TOLERANCE / self.focal + _JOINT_TOLERANCE * turns[sides]
        return stayed
