"""A head that sees known points, with no images."""

import numpy as np

from binocular_ego.arrays import SECOND
from binocular_ego.geometry import poses
from binocular_ego.sim.head import Head, random_camera
from binocular_ego.sim.point_tracks import observe

RIG = Head((random_camera(np.random.default_rng(0)),) * 2).rig
PERIOD = SECOND // 15
JOINTS = np.array([0.1, 0.02, -0.1, 0.0])
STEP = np.array([0.1, 0.03, 0.01, 0.0, 0.01, 0.02])


def steady_tracks(rng, count, step=STEP, joints=JOINTS, noise=0.1):
    """The tracks and the true poses of a body that keeps its step."""
    points = rng.uniform([3, -3, -1], [7, 3, 1.5], (500, 3))
    path = poses.chained(poses.from_vector(np.outer(np.arange(count) > 0, step)))
    return [observe(RIG, n * PERIOD, pose, joints, points, noise, rng) for n, pose in enumerate(path)], path
