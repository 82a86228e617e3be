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
    pipeline.finish()
    return pipeline.trajectory(), odometry


def within_bounds(path, odometry, sim):
    """(2, N): for each frame after the first second, whether the live and the refined motion are as right as said."""
    starts = np.searchsorted(path.stamps, path.stamps - SECOND, "right") - 1
    ends = np.flatnonzero(starts >= 0)
    true, live, refined = (
        poses.between(each[starts[ends]], each[ends])[:, :3, 3]
        for each in (sim.ground_truth(path.stamps).poses, np.array([each.pose for each in odometry]), path.poses)
    )
    bounds = np.array([(each.drift_bound, each.refined_drift_bound) for each in odometry])[ends].T
    return np.linalg.norm([live - true, refined - true], axis=2) <= bounds
