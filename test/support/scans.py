"""Scans of made-up scenes."""

import numpy as np

from binocular_ego.geometry import poses, rotations
from binocular_ego.sim.world import furnished_room


def random_pose(rng, reach=10.0):
    return poses.compose(rotations.from_quat_xyzw(rng.normal(size=4)), rng.uniform(-reach, reach, 3))


def moved(points, pose):
    return points @ pose[:3, :3].T + pose[:3, 3]


def room_scans(seed, places, count=20_000):
    """What a scanner sees from each (x, y) in a furnished room, with 5 mm of noise."""
    rng = np.random.default_rng(seed)
    boxes, scans = furnished_room(rng, np.array(places, float)).boxes, []
    for place in places:
        origin, rays = np.array([*place, 1.2]), rng.normal(size=(count, 3))
        crossings = (boxes - origin) / rays[:, None, None]
        enter, leave = crossings.min(axis=2).max(axis=2), crossings.max(axis=2).min(axis=2)
        ranges = np.minimum(np.where((enter > 0) & (enter < leave), enter, np.inf).min(axis=1), leave[:, 0])
        scans.append(origin + rays * ranges[:, None] + rng.normal(0, 0.005, rays.shape))
    return scans


def lump_scan(seed, facing, rng, count=8000):
    """Most of one side of a smooth, irregular object."""
    waves, rays = np.random.default_rng(seed).normal(0, 2.0, (8, 4)), rng.normal(size=(count, 3))
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    rays = rays[rays @ facing > -0.2]
    return rays * (1 + 0.1 * np.sin(rays @ waves[:, :3].T + waves[:, 3]).sum(axis=1, keepdims=True)) + rng.normal(
        0, 0.002, rays.shape
    )


def misses(matrix, truth, points):
    """The error in degrees, and in distance at the points' centre."""
    centre = points.mean(axis=0, keepdims=True)
    angle = np.linalg.norm(rotations.log(rotations.nearest(matrix[:3, :3] @ np.linalg.inv(truth[:3, :3]))))
    return np.degrees(angle), np.linalg.norm(moved(centre, matrix) - moved(centre, truth))
