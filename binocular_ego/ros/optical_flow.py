"""The optical_flow node: images and joint states in, tracks out."""

from __future__ import annotations

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
from binocular_ego_interfaces import msg
from geometry_msgs.msg import Point
from nav_msgs.msg import Odometry
from sensor_msgs.msg import Image
from std_msgs.msg import ColorRGBA, Header, String
from visualization_msgs.msg import Marker, MarkerArray

from binocular_ego.arrays import SECOND
from binocular_ego.diagnostics.checked_tracker import Tracked
from binocular_ego.diagnostics.repairs import Correction, Repair
from binocular_ego.findings import Finding
from binocular_ego.front_end.stream import FrontEnd
from binocular_ego.io.bags.rig_messages import stamp_of, wheel_event
from binocular_ego.messages import Tracks
from binocular_ego.report.track_images import draw_tracks
from binocular_ego.rig.imu import Imu
from binocular_ego.rig.rig import LEFT, RIGHT, SIDES, Rig
from binocular_ego.ros.downstream import CHECKPOINT, REPAIRED
from binocular_ego.ros.image_input import ImageInput
from binocular_ego.ros.imu_input import ImuInput
from binocular_ego.ros.own_messages import (
    calibration_message,
    calibration_of,
    imu_mount_message,
    rig_message,
    tracks_message,
)
from binocular_ego.ros.pictures import PicturesOutput
from binocular_ego.ros.rig_input import RigInput
from binocular_ego.ros.stage_node import FAST_SENSOR, LATCHED, RELIABLE, SENSOR, StageNode
from binocular_ego.ros.standard_messages import header, image_message, xyz
from binocular_ego.sensors.synchroniser import Synchroniser


class OpticalFlowNode(StageNode):
    def __init__(self) -> None:
        super().__init__("optical_flow")
        self._front_end = FrontEnd(self.settings, ThreadPoolExecutor(1))
        self.health.counts = self._front_end.counts
        self._rig: Rig | None = None
        self._described: Any = None
        self._repairs: tuple[Repair, ...] = ()
        self._repaired = self.output(Header, REPAIRED)
        self._imu_topics = tuple[str, ...]()
        # Kept here for a restarted ego_motion, which may discover any other node only after its first tracks.
        checkpoint = self.output(msg.Motion, CHECKPOINT, LATCHED)
        checkpoint.publish(msg.Motion())
        self.create_subscription(msg.Motion, "motion", checkpoint.publish, SENSOR, raw=True)
        self._tracks, self._rig_output = self.output(msg.Tracks, "tracks"), self.output(msg.Rig, "rig", LATCHED)
        self._reported_frame = self.output(String, "reported_frame", LATCHED)
        self._known_calibration = self.output(msg.Calibration, "rig_calibration", LATCHED)
        self.input(msg.Calibration, "calibration", RELIABLE, self._on_keyframe)
        self._pictures = [self.output(Image, f"{side}/tracks_image") for side in SIDES]
        self._plain_pictures = PicturesOutput(self)
        self._gaze = self.output(MarkerArray, "gaze_markers")
        self._published, self._paired, self._timed = (
            self.health.watch(name) for name in ("tracks", "pairs", "fresh_joints")
        )
        if wheels := self.settings.input.wheel_topic:
            check = "Check the wheels' driver, or clear input.wheel_topic."
            self.input(
                Odometry,
                wheels,
                FAST_SENSOR,
                lambda message: self._front_end.add(wheel_event(message)),
                2000,
                check,
            )
        self._imu_mount = self.output(msg.ImuMount, "imu_mount", LATCHED)
        self._imu_input = ImuInput(self, self._on_imu, self._front_end.add)
        self._images = [ImageInput(self, side, self._front_end.add) for side in (LEFT, RIGHT)]
        self._rig_input = RigInput(self, self._images, self._on_rig, self._front_end.add)

    def idle(self) -> bool:
        tracked = self._front_end.next_tracks(self.worker.dropped["left_images"])
        synchroniser = self._synchroniser
        if synchroniser and (damage := synchroniser.last_damage):
            synchroniser.last_damage = None
            self.report(damage)
        if tracked and self._rig:
            if tracked.repairs != self._repairs:
                self._announce(tracked)
            self._publish(self._rig, tracked)
            if synchroniser and not synchroniser.joints.is_stale(tracked.tracks.stamp):
                self._timed.tick()
        return tracked is not None

    def dropped_frames(self) -> int:
        return self._front_end.dropped_frames(self.worker.dropped["left_images"])

    def problems(self) -> list[str]:
        problems = super().problems()
        synchroniser = self._synchroniser
        if self.health.excuse and synchroniser is None and any(image.stream.times for image in self._images):
            return [*problems, self._rig_input.problem]  # A short bag ends before any silence is noticed.
        if any(image.stream.is_silent or not image.stream.times for image in self._images):
            return problems
        if self._rig_input.problem or synchroniser is None:
            return [*problems, self._rig_input.problem] if self._published.is_silent else problems
        left, right = (image.stamp for image in self._images)
        if self._timed.is_silent and (
            names := synchroniser.joints.behind(left - SECOND) or synchroniser.joints.ahead(left)
        ):
            problems.append(
                f"No reading of {', '.join(names)} on {self._rig_input.joints_topic} is stamped near the images. Check "
                "that they are published, under the URDF's names and by the cameras' clock."
            )
        elif self._paired.is_silent and not problems and abs(left - right) > SECOND // 5:
            problems.append(
                f"The left and right stamps never pair: they are {abs(left - right) / SECOND:.2f} s apart. Stamp both "
                "cameras from one clock."
            )
        return problems

    def findings(self) -> Iterable[Finding]:
        return [*self._front_end.findings(), *self._imu_input.findings]

    @property
    def _synchroniser(self) -> Synchroniser | None:
        return self._front_end.loop.synchroniser if self._front_end.loop else None

    def _on_keyframe(self, message: msg.Calibration) -> None:
        if self._rig:
            self._plain_pictures.send_keyframe(self._rig, stamp_of(message))
        if self._rig and (calibration := calibration_of(message, self._rig)):
            self._front_end.tracker.calibrate(calibration)

    def _on_rig(self, rig: Rig) -> None:
        if (rig.reported_frame, message := rig_message(rig)) != self._described:
            self._described, self._repairs = (rig.reported_frame, message), ()
            self._publish_rig(rig)
            self._front_end.start(rig)
        self._front_end.describe(rig)
        self._imu_input.follow(rig)

    def _on_imu(self, imu: Imu, topics: tuple[str, ...]) -> None:
        self._imu_topics = topics
        if loop := self._front_end.loop:
            self._front_end.describe(replace(loop.rig, imu=imu))
            imu = Correction.at(0, self._repairs).rig(loop.rig).imu or imu
        self._imu_mount.publish(imu_mount_message(imu, topics))

    def _announce(self, tracked: Tracked) -> None:
        """Has the other nodes start again from their last pose, with a corrected rig if there is one."""
        assert self._front_end.loop
        described = self._front_end.loop.rig
        before, after = (Correction.at(0, each).of_rig for each in (self._repairs, tracked.repairs))
        self._repairs = tracked.repairs
        if before != after:
            self._publish_rig(after.rig(described))
            if described.imu:
                self._on_imu(described.imu, self._imu_topics)
        if tracked.repairs:
            self._repaired.publish(header(tracked.tracks.stamp, described.body_frame))

    def _publish_rig(self, rig: Rig) -> None:
        self._rig = rig
        self._reported_frame.publish(String(data=rig.reported_frame))
        if rig.calibration:
            self._known_calibration.publish(calibration_message(rig, rig.calibration, 0))
        self._rig_output.publish(rig_message(rig))

    def _publish(self, rig: Rig, tracked: Tracked) -> None:
        frame, tracks = tracked.frame, tracked.tracks
        self._tracks.publish(tracks_message(tracks, rig.body_frame))
        self._published.tick()
        self._rig_input.transforms.send(tracks.stamp, next(view for view in tracks.views if view).joints.positions)
        self._plain_pictures.add(rig, tracked.fresh)
        if None not in tracks.views:
            self._paired.tick()
        self.note_latency(tracks.stamp)
        for side, (view, seen) in enumerate(zip(frame.views, tracks.views, strict=True)):
            self.health.values[f"{SIDES[side]}_tracks"] = len(seen.ids) if seen else 0
            if view and self._pictures[side].get_subscription_count():
                picture = draw_tracks(view.image, tracks, side)
                # A pair that only its camera_info describes has no frame on TF for the right camera.
                name = rig.camera_frames[side]
                name = name if rig.tree and rig.tree.common_ancestor(rig.body_frame, name) else rig.body_frame
                self._pictures[side].publish(image_message(tracks.stamp if side == LEFT else view.stamp, name, picture))
        if self._gaze.get_subscription_count():
            self._gaze.publish(_gaze_markers(rig, tracks))


def _gaze_markers(rig: Rig, tracks: Tracks) -> MarkerArray:
    markers = []
    for side, view in enumerate(tracks.views):
        if view:
            camera = rig.chains[side].pose(view.joints.positions)
            marker = Marker(header=header(tracks.stamp, rig.body_frame), ns=SIDES[side], type=Marker.ARROW)
            marker.points = [xyz(Point, camera[:3] @ np.array([0, 0, reach, 1.0])) for reach in (0.0, 1.0)]
            marker.scale.x = 0.015
            marker.scale.y = 0.04
            marker.scale.z = 0.08
            marker.color = ColorRGBA(r=1.0 - side, g=0.6, b=float(side), a=1.0)
            markers.append(marker)
    return MarkerArray(markers=markers)
