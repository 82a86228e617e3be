"""What the sensors said at each frame, in the form that the estimator keeps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from binocular_ego.arrays import SECOND, Array, Rows
from binocular_ego.messages import Tracks


@dataclass(frozen=True, eq=False)
class Observations(Rows):
    """N sightings of landmarks, in order of track id, then of frame, then of camera.

    Attributes:
        frames: (N,) the stamp of the frame that each belongs to.
        times: (N,) when each was made, in seconds after that stamp.
        pixels, bearings, weights: as in `ViewTracks`.
    """

    ids: Array
    frames: Array
    cameras: Array
    times: Array
    pixels: Array
    bearings: Array
    weights: Array

    @classmethod
    def of(cls, tracks: Tracks) -> Observations:
        parts = []
        for camera, view in enumerate(tracks.views):
            if view is not None:
                time = (view.stamp - tracks.stamp) / SECOND
                frames, cameras, times = (np.full(len(view.ids), value) for value in (tracks.stamp, camera, time))
                parts.append(cls(view.ids, frames, cameras, times, view.pixels, view.bearings, view.weights))
        return cls.concatenate(parts).by_landmark()

    def by_landmark(self) -> Observations:
        return self[np.argsort(self.ids, kind="stable")]

    def starts(self) -> Array:
        """(P + 1,) where each landmark's observations begin."""
        edges = np.ones(len(self.ids) + 1, bool)
        edges[1:-1] = self.ids[1:] != self.ids[:-1]
        return np.flatnonzero(edges)


@dataclass(frozen=True, eq=False)
class JointReadings(Rows):
    """The n joints of K frames, as read for each of the two cameras' images.

    Attributes:
        times: (K, 2) of the images, in seconds after the frame's stamp.
        positions, speeds, accelerations: (K, 2, n).
    """

    times: Array
    positions: Array
    speeds: Array
    accelerations: Array

    @classmethod
    def of(cls, tracks: Tracks) -> JointReadings:
        """A missing view borrows the other's."""
        present = [view for view in tracks.views if view is not None]
        views = present[0], present[-1]
        return cls(
            np.array([[(view.stamp - tracks.stamp) / SECOND for view in views]]),
            np.array([[view.joints.positions for view in views]]),
            np.array([[view.joints.speeds for view in views]]),
            np.array([[view.joints.accelerations for view in views]]),
        )
