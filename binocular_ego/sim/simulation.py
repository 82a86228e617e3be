"""A scene and a gaze, played out as the images and encoder readings that a real head would give."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import cv2
import numpy as np

from binocular_ego.arrays import SECOND, Array
from binocular_ego.io.recording import Event, ImageEvent, JointEvent, Recording
from binocular_ego.messages import Trajectory
from binocular_ego.sim.gaze_script import STEP, scripted_joints
from binocular_ego.sim.renderer import Renderer
from binocular_ego.sim.scenes import Scene

START = 1_700_000_000 * SECOND
_JOINT_RATE = 100.0
_FIRST_IMAGE = 0.0137  # Images fall between joint readings, as they do on a real head.


class Simulation:
    def __init__(self, scene: Scene, gaze: str, seed: int) -> None:
        self.scene, self._seed = scene, seed
        self._angles = scripted_joints(scene, gaze, np.random.default_rng([seed, 1]))
        self._renderers = [Renderer(camera) for camera in scene.head.cameras]
        # Fresh noise for every image would cost more than its rays.
        pixels = max(camera.width * camera.height for camera in scene.head.cameras)
        self._noise = np.random.default_rng(seed).standard_normal(4 * pixels, np.float32)
        self.frame_times = _FIRST_IMAGE + np.arange(round(scene.duration * scene.frame_rate)) / scene.frame_rate

    def recording(self) -> Recording:
        return Recording(self.scene.head.rig, len(self.frame_times), lambda _: self.events())

    def ground_truth(self, stamps: Array | None = None) -> Trajectory:
        """The pose of base_link, by default at every left frame."""
        stamps = np.array([_stamp(time) for time in self.frame_times]) if stamps is None else stamps
        return Trajectory(stamps, np.array([self.scene.route(time) for time in (stamps - START) / SECOND]))

    def hold_gaze(self, angles: Array) -> None:
        self._angles[:] = angles

    def events(self) -> Iterator[Event]:
        """Each image is rendered when it is decoded."""
        head = self.scene.head
        names = [joint.name for joint in head.rig.joints]
        events: list[Event] = [
            JointEvent(
                _stamp(time), names, (np.round(self.joints(time) / head.encoder_step) * head.encoder_step).tolist()
            )
            for time in np.arange(0.0, self.frame_times[-1] + head.right_delay + 0.03, 1 / _JOINT_RATE)
        ]
        for side, times in enumerate((self.frame_times, self.frame_times + head.right_delay)):
            events += [ImageEvent(_stamp(time), side, partial(self.image, side, time)) for time in times]
        return iter(sorted(events, key=lambda event: event.stamp))

    def joints(self, time: float) -> Array:
        index, share = divmod(time / STEP, 1)
        return (1 - share) * self._angles[int(index)] + share * self._angles[int(index) + 1]

    def camera_pose(self, side: int, time: float) -> Array:
        return self.scene.route(time) @ self.scene.head.rig.chains[side].pose(self.joints(time))

    def image(self, side: int, time: float) -> Array:
        light = cv2.GaussianBlur(
            self._renderers[side].render(self.scene.world, self.camera_pose(side, time)), (3, 3), 0.5
        )
        exposure = 1 + 0.12 * np.sin(0.9 * time + 2 * side)
        start = np.random.default_rng([self._seed, side, _stamp(time)]).integers(len(self._noise) - light.size)
        noise = self._noise[start : start + light.size].reshape(light.shape)
        return cv2.addWeighted(light, exposure, noise, self.scene.head.image_noise, 0.0, dtype=cv2.CV_8U)


def _stamp(time: float) -> int:
    return START + round(time * SECOND)
