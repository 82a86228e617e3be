"""The local_ba node: tracks and odometry in; corrected odometry, map -> odom, the paths and the landmarks out."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from binocular_ego_interfaces import msg, srv
from nav_msgs.msg import Odometry as OdometryMessage
from nav_msgs.msg import Path as PathMessage
from sensor_msgs.msg import PointCloud2
from tf2_msgs.msg import TFMessage

from binocular_ego.adjustment.local_adjustment import LocalAdjustment
from binocular_ego.errors import OutputError
from binocular_ego.geometry import poses
from binocular_ego.io.trajectories import write_tum
from binocular_ego.rig.rig import Rig
from binocular_ego.ros.downstream import DownstreamNode
from binocular_ego.ros.own_messages import odometry_of, tracks_of
from binocular_ego.ros.standard_messages import cloud_message, odometry_message, path_message, tf_message


class LocalBaNode(DownstreamNode):
    def __init__(self) -> None:
        super().__init__("local_ba")
        self._stage: LocalAdjustment | None = None
        self._epoch, self._stamp, self._drawn = 0, 0, 0
        self._odometry = self.output(OdometryMessage, "odom_corrected")
        self._path, self._odom_path = (self.output(PathMessage, topic) for topic in ("path", "odom_path"))
        self._landmarks = self.output(PointCloud2, "landmarks")
        self._tf = self.output(TFMessage, "/tf") if self.settings.ros.publish_map_tf else None
        # The adjustment may lag behind for a while without delaying anything, so it is given a longer queue.
        self.follow_frames(self._on_frame, 3 * self.settings.ros.queue_size)
        self.serve(srv.SaveTrajectory, "~/save_trajectory", self._save)
        self.every(1.0, lambda: self.worker.submit("drawings", 1, self._draw))

    def start(self, rig: Rig) -> None:
        self._stage = None

    def _on_frame(self, rig: Rig, tracks: msg.Tracks, motion: msg.Motion) -> None:
        seen, odometry, frames = tracks_of(tracks, rig), odometry_of(motion), self.settings.ros
        if self._stage is None or motion.epoch != self._epoch or odometry.stamp <= self._stamp:
            self._stage, self._epoch = LocalAdjustment(rig, self.settings), motion.epoch
        self._stamp = odometry.stamp
        corrected = self._stage.update(seen, odometry)
        self._odometry.publish(odometry_message(corrected, frames.map_frame, rig.body_frame))
        if self._tf:
            map_T_odom = corrected.pose @ poses.inverse(odometry.pose)
            self._tf.publish(tf_message(odometry.stamp, frames.map_frame, motion.header.frame_id, map_T_odom))
        self.note_latency(odometry.stamp)
        self.health.values |= {
            "state": corrected.state.name,
            "scale_sigma": round(corrected.scale_sigma, 4),
            "drift_bound_m": round(corrected.drift_bound, 5),
        }

    def _draw(self) -> None:
        stage, frames = self._stage, self.settings.ros
        if stage is None or self._drawn == self._stamp:
            return
        self._drawn = self._stamp
        if self._path.get_subscription_count():
            self._path.publish(path_message(stage.keyframes(), frames.map_frame))
        if self._odom_path.get_subscription_count():
            self._odom_path.publish(path_message(stage.odometry(), frames.odom_frame))
        if self._landmarks.get_subscription_count():
            self._landmarks.publish(cloud_message(self._stamp, frames.map_frame, stage.landmarks()))

    def _save(self, request: Any, _: Any) -> str:
        if self._stage is None:
            raise OutputError("There is no trajectory yet. Wait for the first odometry.")
        path = Path(request.path).expanduser().absolute()
        if not request.path or path.is_dir():
            raise OutputError("The request names no file. Give the path of a TUM file to write.")
        self._stage.finish()
        trajectory = self._stage.trajectory()
        write_tum(path, trajectory)
        return f"{len(trajectory.stamps)} poses written to {path}"
