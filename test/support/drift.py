"""Holds the reported bound against the truth."""

from collections import Counter

import numpy as np

from binocular_ego import Pipeline, Settings
from binocular_ego.arrays import SECOND
from binocular_ego.geometry import poses


def estimate(recording, change=lambda frame: frame):
    """The refined path, and each frame's odometry."""
    pipeline = Pipeline(recording.rig)
    odometry = [each for _, each in pipeline.run(map(change, recording.frames(Settings().rig, Counter())))]
    pipeline.adjustment.finish()
    return pipeline.trajectory(), odometry


def within_bound(path, odometry, sim):
    """For each frame after the first second, whether the path's last second is as right as was said."""
    starts = np.searchsorted(path.stamps, path.stamps - SECOND, "right") - 1
    ends = np.flatnonzero(starts >= 0)
    true, found = (poses.between(p[starts[ends]], p[ends]) for p in (sim.ground_truth(path.stamps).poses, path.poses))
    return np.linalg.norm((found - true)[:, :3, 3], axis=1) <= np.array([each.drift_bound for each in odometry])[ends]
