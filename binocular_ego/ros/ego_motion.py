"""The ego_motion node: tracks and joint states in, continuous odometry out, and then what the window has made of it."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from binocular_ego_interfaces import msg, srv
from nav_msgs.msg import Odometry as OdometryMessage
from sensor_msgs.msg import JointState
from std_msgs.msg import Header
from std_srvs.srv import Trigger

from binocular_ego.arrays import SECOND, Array
from binocular_ego.diagnostics.repairs import Correction
from binocular_ego.errors import RigError
from binocular_ego.findings import Finding
from binocular_ego.io.bags.rig_messages import joint_event, stamp_of
from binocular_ego.messages import Odometry, TrackingState, Tracks
from binocular_ego.odometry.methods import MotionStage, after_gap, after_repair, after_rescaling, motion_stage
from binocular_ego.rig.imu import Imu
from binocular_ego.rig.rig import Rig
from binocular_ego.ros.downstream import CHECK_TRACKS, CHECKPOINT, REPAIRED, DownstreamNode
from binocular_ego.ros.imu_feed import ImuFeed
from binocular_ego.ros.own_messages import calibration_message, estimate_message, motion_message, odometry_of, tracks_of
from binocular_ego.ros.stage_node import FAST_SENSOR, KEPT, LATCHED, RELIABLE
from binocular_ego.ros.standard_messages import pose_of
from binocular_ego.ros.tf_output import TfOutput
from binocular_ego.sensors.joint_history import JointHistory

_MAX_ABSENCE = 60 * SECOND  # After a longer one, a restarted node does not take up its old pose.
_MISSED_FRAMES = 300
_WARNINGS = {
    TrackingState.LOST: "Tracking is lost, and the pose coasts. Check the light, and what the cameras see.",
    TrackingState.SCALE_UNKNOWN: "The scale is not yet known. Let the views overlap, or turn.",
}


class EgoMotionNode(DownstreamNode):
    def __init__(self) -> None:
        super().__init__("ego_motion")
        self._stage: MotionStage | None = None
        self._joints: JointHistory | None = None
        self._last: Odometry | None = None
        self._findings: Callable[[], Iterable[Finding]] = tuple
        self._baseline_factor = 1.0
        self._of_repair: tuple[Finding, ...] = ()
        self._start: Array = np.eye(4)
        self._epoch = time.time_ns()
        self._frame = ""
        self._paused = False
        self._is_new = self._awaits_checkpoint = True
        self._estimate, self._calibration = (
            self.output(msg.Estimate, "estimate", KEPT),
            self.output(msg.Calibration, "calibration"),
        )
        self._odometry, self._motion = self.output(OdometryMessage, "odom"), self.output(msg.Motion, "motion")
        self._tf = TfOutput(self, "ros.publish_odom_tf") if self.settings.ros.publish_odom_tf else None
        self._published = self.health.watch("odom")
        self.input(msg.Motion, CHECKPOINT, LATCHED, self._on_checkpoint, limit=1000)
        self._feed = ImuFeed(self)
        self._twists = deque[tuple[int, Any]](maxlen=_MISSED_FRAMES)
        self._imu: Imu | None = None
        self.follow_rig()
        self.input(Header, REPAIRED, RELIABLE, self._on_repair)
        self.input(
            JointState,
            self.settings.input.joints_topic or "joint_states",
            FAST_SENSOR,
            self._on_joints,
            limit=2000,
            hear=self._feed.hear_joints,
        )
        self.input(
            msg.Tracks,
            "tracks",
            RELIABLE,
            lambda tracks: self.with_rig(partial(self._on_tracks, tracks)),
            check=CHECK_TRACKS,
            hear=lambda tracks: self._twists.append((stamp_of(tracks), tracks.wheel_twist)),
        )
        self.serve(Trigger, "~/reset", lambda *_: self._reset(np.eye(4)))
        self.serve(srv.ResetToPose, "~/reset_to_pose", lambda request, _: self._reset(pose_of(request.pose)))
        self.serve(Trigger, "~/pause", partial(self._pause, True))
        self.serve(Trigger, "~/resume", partial(self._pause, False))

    def start(self, rig: Rig) -> None:
        last = self._last
        if last and not self._is_new:
            self._reset(np.eye(4))
            self._last = last if rig.reported_frame == self._frame else None  # odom must not jump.
        self._frame = rig.reported_frame
        self._baseline_factor = 1.0
        self._joints = JointHistory(rig.joints, self.settings.rig, self.health.counts)
        self._feed.start(rig)

    def is_ready(self) -> bool:
        """The first frames can overtake the last pose too. A bag of tracks has none to wait for."""
        return not (self._awaits_checkpoint and self.count_publishers(self.resolve_topic_name(CHECKPOINT)))

    def problems(self) -> list[str]:
        problems = super().problems() + (self._tf.problems() if self._tf else [])
        if not problems and self.is_holding_frames and not self.is_ready():
            return [f"Frames wait for the last pose on {self.resolve_topic_name(CHECKPOINT)}. Check its publisher."]
        return problems

    def dropped_frames(self) -> int:
        return self.worker.dropped["tracks"]

    def warnings(self) -> list[str]:
        last, rig, base = self._last, self.rig, self.settings.rig.base_frame
        if rig and self.settings.motion.planar and rig.body_frame in rig.camera_frames:
            return [f"Nothing joins '{base}' to the cameras, so odom is in optical axes. Publish that transform."]
        return ["Paused."] if self._paused else [_WARNINGS[last.state]] if last and last.state in _WARNINGS else []

    def findings(self) -> Iterable[Finding]:
        return [*self._of_repair, *self._findings()]

    def _reset(self, pose: Array) -> str:
        self._stage = None
        self._last = None
        self._start = pose
        self._is_new = False
        self._feed.propagation = None
        self._epoch = max(time.time_ns(), self._epoch + 1)
        self.health.counts["resets"] += 1
        return "The estimate starts again at the next frame."

    def _pause(self, paused: bool, *_: Any) -> str:
        if paused:
            self._stage = self._feed.propagation = None
        self._paused = paused
        return "Paused." if paused else "Running."

    def _on_repair(self, _: Header) -> None:
        self._stage = None
        self._last = self._last and after_repair(self._last, self.settings)

    def _on_checkpoint(self, message: msg.Motion) -> None:
        """optical_flow keeps the last pose, so that odom does not jump when this node is restarted."""
        if self._is_new and message.epoch:
            self._last = odometry_of(message)
            self._epoch = message.epoch
        self._awaits_checkpoint = False
        self.catch_up()

    def _on_joints(self, message: JointState) -> None:
        if self._joints:
            try:
                event = joint_event(message)
                self._joints.add(event.stamp, event.names, event.positions, event.are_commands)
            except RigError:
                self.health.counts["joint_glitches"] += 1  # optical_flow reports the cause.

    def _on_tracks(self, message: msg.Tracks, rig: Rig) -> None:
        tracks = tracks_of(message, rig)
        last = self._last
        if last and tracks.stamp == last.stamp:
            return
        if last and (tracks.stamp < last.stamp or (self._is_new and tracks.stamp - last.stamp > _MAX_ABSENCE)):
            self._reset(np.eye(4))
            self.start(rig)
        if self._paused:
            return
        # The stage is put back only if it works, so after a fault a new one goes on from the last pose.
        stage = self._stage
        self._stage = None
        self._is_new = self._awaits_checkpoint = False
        last = self._last
        imu = self._feed.imu(rig)
        known = self._imu
        if stage is None or (known and imu is not known):
            start = (
                (last.pose, after_gap(last, tracks.stamp, self.settings).covariance) if last else (self._start, None)
            )
            repaired = Correction(baseline_factor=self._baseline_factor).rig(rig)
            self._of_repair = repaired.findings[len(rig.findings) :]
            stage = motion_stage(replace(repaired, imu=imu), self.settings, *start)
        elif imu and not known:
            stage.fit_imu(imu)
        self._imu, twist = imu, self._wheel_twist(tracks, last)
        tracks = replace(tracks, wheel_twist=twist, imu=self._feed.samples(tracks.stamp, imu) if imu else None)
        self._last = stage.locate(self._with_late_joints(tracks))
        motion = self._publish(rig, self._last)  # Before the adjustment, so that it delays no pose.
        estimate = stage.adjust()
        self._stage = stage
        self._findings = stage.findings
        self._feed.propagation = stage.propagation() if self._feed.is_wanted else None
        self._estimate.publish(estimate_message(estimate, motion, self.settings.ros.map_frame))
        if estimate.window:
            self._calibration.publish(calibration_message(rig, estimate.window.calibration, tracks.stamp))
        if factor := stage.baseline_factor():
            self._baseline_factor *= factor
            self._stage = None
            self._last = after_rescaling(self._last, factor)

    def _wheel_twist(self, tracks: Tracks, last: Odometry | None) -> Array | None:
        """The mean over the frames that were dropped too."""
        since = last.stamp if last else tracks.stamp
        parts = dict(each for each in self._twists.copy() if since < each[0] <= tracks.stamp)
        if len(parts) < 2:
            return tracks.wheel_twist
        if any(len(twist) != 6 or not np.isfinite(twist).all() for twist in parts.values()):
            return None
        stamps = sorted(parts)
        return np.asarray(np.average([parts[stamp] for stamp in stamps], 0, np.diff([since, *stamps])))

    def _with_late_joints(self, tracks: Tracks) -> Tracks:
        joints = self._joints
        left, right = (
            replace(view, joints=joints.improved(view.stamp, view.joints)) if view and joints else view
            for view in tracks.views
        )
        return replace(tracks, views=(left, right))

    def _publish(self, rig: Rig, odometry: Odometry) -> msg.Motion:
        frame = self.settings.ros.odom_frame
        motion = motion_message(odometry, self._epoch, frame, rig.body_frame)
        self._odometry.publish(motion.odometry)
        self._motion.publish(motion)
        if self._tf:
            self._tf.send(odometry.stamp, frame, rig.body_frame, odometry.pose)
        self._published.tick()
        self.note_latency(odometry.stamp)
        self.health.values |= {
            "state": odometry.state.name,
            "inliers": len(odometry.landmark_ids),
            "scale_sigma": round(odometry.scale_sigma, 4),
        }
        return motion
