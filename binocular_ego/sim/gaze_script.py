"""Scripted gaze: each camera pursues a point of the true scene, and shifts to another from time to time."""

from __future__ import annotations

import math

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.geometry import poses
from binocular_ego.sim.head import MAX_SPEED
from binocular_ego.sim.scenes import Scene

STEP = 0.005
_MOTOR_LAG = 0.05
_APART = (0.55, 1.15)  # Pan angles between which the two views cannot overlap.


def scripted_joints(scene: Scene, policy: str, rng: np.random.Generator) -> Array:
    """The (T, 4) true joint angles at every STEP, to a little past the scene's end."""
    times = np.arange(0.0, scene.duration + 0.2, STEP)
    angles = np.zeros((len(times), 4))
    if policy == "fixed":
        return angles
    targets: list[Array | None] = [None, None]
    expiry, was_verged = [0.0, 0.0], None
    for index, time in enumerate(times):
        world_T_base, now = scene.route(time), angles[index]
        verged = policy == "verged" or (policy == "auto" and time % 4 < 1.2)
        for side, outwards in enumerate((1, -1)):
            target = targets[side]
            pan = outwards * _aim(scene, world_T_base, side, target, now)[0] if target is not None else math.inf
            in_range = abs(pan) < 0.5 if verged else _APART[0] < pan < _APART[1]
            if verged != was_verged or time > expiry[side] or not in_range:
                pan = rng.uniform(-0.2, 0.2) if verged else outwards * rng.uniform(0.62, 0.95)
                for follower in (0, 1) if verged else (side,):
                    targets[follower] = _point_seen(scene, world_T_base, side, pan, 0.12 + 0.1 * math.sin(7 * time))
                    expiry[follower] = time + rng.uniform(1.0, 2.5)
        was_verged = verged
        # Aiming where the point will be after the motor's lag keeps it centred.
        ahead = scene.route(time + _MOTOR_LAG * (index > 0))
        goal = np.concatenate([_aim(scene, ahead, side, np.asarray(targets[side]), now) for side in range(2)])
        if index == 0:
            now[:] = goal
        if index + 1 < len(times):
            angles[index + 1] = now + STEP * np.clip((goal - now) / _MOTOR_LAG, -MAX_SPEED, MAX_SPEED)
    return angles


def _aim(scene: Scene, world_T_base: Array, side: int, point: Array, angles: Array) -> Array:
    """The pan and tilt that point a camera at a world point, from where its optical centre is now."""
    x, y, z = poses.inverse(world_T_base)[:3] @ [*point, 1.0] - scene.head.rig.chains[side].pose(angles)[:3, 3]
    return np.array([math.atan2(y, x), -math.atan2(z, math.hypot(x, y))])


def _point_seen(scene: Scene, world_T_base: Array, side: int, pan: float, tilt: float) -> Array:
    camera = world_T_base @ scene.head.rig.chains[side].pose(np.array([pan, tilt, pan, tilt]))
    return camera[:3, 3] + camera[:3, 2] * scene.world.distance(camera[:3, 3], camera[:3, 2])
