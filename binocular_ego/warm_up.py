"""Compiles, or loads from the cache, what the stages need, so that no live frame waits for it."""

from __future__ import annotations

import cv2
import numpy as np

from binocular_ego.arrays import SECOND
from binocular_ego.geometry import poses, rotations
from binocular_ego.messages import JointReading, StereoFrame, View
from binocular_ego.pipeline import Pipeline
from binocular_ego.rig.camera import Camera
from binocular_ego.rig.rig import Rig
from binocular_ego.sensors.interpolation import interpolate


def warm_up() -> None:
    interpolate(np.zeros(1), np.zeros(1), np.ones(2), np.zeros(1))
    rotations.log(np.eye(3))
    camera = Camera(192, 144, 200.0, 200.0, 96.0, 72.0)
    pipeline = Pipeline(Rig.fixed_pair(camera, camera, poses.from_vector(np.array([0.1, 0, 0, 0, 0, 0]))))
    wall = cv2.resize(np.random.default_rng(0).integers(0, 255, (24, 48), np.uint8), (288, 144))
    joints = JointReading(*np.zeros((4, 0)))
    for index in range(3):
        stamp = index * SECOND // 10
        images = [wall[:, 8 * index + shift :][:, :192].copy() for shift in (0, 10)]
        for image in images:  # A strip that moves otherwise calls on the code for moving objects.
            image[:40] = np.roll(image[:40], 3 * index, axis=0)
        left, right = (View(stamp, image, joints) for image in images)
        pipeline.process(StereoFrame(stamp, (left, right)))
