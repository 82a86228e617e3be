"""The local_ba node: estimates in; corrected odometry, map -> odom, the paths and the landmarks out."""

from __future__ import annotations

from array import array
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from binocular_ego_interfaces import msg, srv
from nav_msgs.msg import Odometry as OdometryMessage
from nav_msgs.msg import Path as PathMessage
from sensor_msgs.msg import PointCloud2
from std_srvs.srv import Trigger

from binocular_ego.errors import OutputError
from binocular_ego.geometry import poses
from binocular_ego.io.files import make_folder
from binocular_ego.io.results import replacing_results
from binocular_ego.io.rig_messages import stamp_of
from binocular_ego.io.trajectories import write_tum
from binocular_ego.io.window_updates import WINDOW_FORMAT
from binocular_ego.mapping.mapper import Mapper
from binocular_ego.messages import Trajectory
from binocular_ego.odometry.estimate import Estimate
from binocular_ego.odometry.methods import MotionStage, motion_stage
from binocular_ego.rig.rig import Rig
from binocular_ego.ros.downstream import DownstreamNode
from binocular_ego.ros.own_messages import estimate_of, odometry_of, tracks_of
from binocular_ego.ros.parameters import declare
from binocular_ego.ros.stage_node import RELIABLE
from binocular_ego.ros.standard_messages import cloud_message, odometry_message, path_message
from binocular_ego.ros.tf_output import TfOutput
from binocular_ego.run.runner import earlier_results

_BACKLOG = 2000  # Estimates are small and quick to take, and wait only while a long path is being saved.


class LocalBaNode(DownstreamNode):
    """A bag may hold tracks and motion but no estimates. This node then runs the estimator itself."""

    def __init__(self) -> None:
        super().__init__("local_ba")
        self._mapper: Mapper | None = None
        self._stand_in: MotionStage | None = None
        self._epoch, self._stamp, self._drawn = 0, 0, 0
        self._served_epoch, self._is_format_known = -1, True
        self._out = declare(self, "out", "", "A folder for the results, which are also saved when the node stops.")
        self._corrected, self._is_saved, self._restarts = array("d"), True, 0
        if self._out:
            make_folder(Path(self._out))
        self._odometry = self.output(OdometryMessage, "odom_corrected")
        self._path, self._odom_path = (self.output(PathMessage, topic) for topic in ("path", "odom_path"))
        self._landmarks = self.output(PointCloud2, "landmarks")
        self._tf = TfOutput(self, "ros.publish_map_tf") if self.settings.ros.publish_map_tf else None
        self.input(
            msg.Estimate, "estimate", RELIABLE, lambda each: self.with_rig(partial(self._on_estimate, each)), _BACKLOG
        )
        self.follow_frames(self._on_frame, 3 * self.settings.ros.queue_size)
        self.serve(srv.SaveTrajectory, "~/save_trajectory", self._save)
        self.serve(Trigger, "~/save_results", lambda *_: self._save_results(Path(self._out)))
        self.every(1.0, lambda: self.worker.submit("drawings", 1, self._draw))

    def start(self, rig: Rig) -> None:
        if not self._is_saved:
            self._restarts += 1
            self.get_logger().warning("The estimate starts afresh, so the path so far is saved apart.")
            make_folder(part := Path(self._out, f"before_restart_{self._restarts}"))
            self._save_results(part, refine=False)
        self._mapper = self._stand_in = None

    def problems(self) -> list[str]:
        return super().problems() + (self._tf.problems() if self._tf else [])

    def close(self) -> None:
        try:
            if not self._is_saved:
                self.worker.call(partial(self._save_results, Path(self._out), refine=False))
        except OutputError as error:
            self.failure = error
        super().close()

    def _on_estimate(self, message: msg.Estimate, rig: Rig) -> None:
        self._is_format_known = 1 <= message.window_format <= WINDOW_FORMAT
        if self._is_format_known:
            if self._stand_in or self._is_new_run(message):
                self.start(rig)
            self._served_epoch = message.epoch
            self._take(rig, message, estimate_of(message))

    def _on_frame(self, rig: Rig, tracks: msg.Tracks, motion: msg.Motion) -> None:
        has_source = self.count_publishers(self.resolve_topic_name("estimate")) and self._is_format_known
        if has_source or motion.epoch == self._served_epoch:
            return
        odometry = odometry_of(motion)
        if self._stand_in is None or self._is_new_run(motion):
            self.start(rig)
            self._stand_in = motion_stage(rig, self.settings, odometry.pose)
        own = self._stand_in.locate(tracks_of(tracks, rig))
        self._take(rig, motion, replace(self._stand_in.adjust(), odometry=replace(own, pose=odometry.pose)))

    def _is_new_run(self, message: Any) -> bool:
        return bool(message.epoch != self._epoch or stamp_of(message) <= self._stamp)

    def _take(self, rig: Rig, message: Any, estimate: Estimate) -> None:
        if self._mapper is None:
            self._mapper, self._corrected = Mapper(rig, self.settings), array("d")
        self._mapper.add(estimate)
        corrected, map_frame = self._mapper.levelled(estimate.corrected), self.settings.ros.map_frame
        self._epoch, self._stamp = message.epoch, corrected.stamp
        self._odometry.publish(odometry_message(corrected, map_frame, rig.body_frame))
        if self._tf:
            map_T_odom = corrected.pose @ poses.inverse(estimate.odometry.pose)
            self._tf.send(corrected.stamp, map_frame, message.header.frame_id, map_T_odom)
        if self._out:
            self._corrected.extend(corrected.pose.ravel())
            self._is_saved = False
        self.note_latency(corrected.stamp)
        self.health.values |= {
            "state": corrected.state.name,
            "scale_sigma": round(corrected.scale_sigma, 4),
            "drift_bound_m": round(corrected.drift_bound, 5),
        }

    def _draw(self) -> None:
        mapper, frames = self._mapper, self.settings.ros
        if mapper is None or self._drawn == self._stamp:
            return
        self._drawn = self._stamp
        if self._path.get_subscription_count():
            self._path.publish(path_message(mapper.keyframes(), frames.map_frame))
        if self._odom_path.get_subscription_count():
            self._odom_path.publish(path_message(mapper.odometry(), frames.odom_frame))
        if self._landmarks.get_subscription_count():
            self._landmarks.publish(cloud_message(self._stamp, frames.map_frame, mapper.landmarks))

    def _save(self, request: Any, _: Any) -> str:
        if self._mapper is None:
            raise OutputError("There is no trajectory yet. Wait for the first odometry.")
        path = Path(request.path).expanduser().absolute()
        if not request.path or path.is_dir():
            raise OutputError("The request names no file. Give the path of a TUM file to write.")
        self._mapper.refine()
        trajectory = self._mapper.trajectory()
        write_tum(path, trajectory)
        return f"{len(trajectory.stamps)} poses written to {path}"

    def _save_results(self, out: Path, refine: bool = True) -> str:
        if not self._out:
            raise OutputError("local_ba has no folder for results. Start it with the parameter out.")
        if self._mapper is None:
            raise OutputError("The graph published no odometry. Correct what the nodes report above.")
        if refine:
            self._mapper.refine()
        path = self._mapper.trajectory()
        with replacing_results(out, "trajectory.tum", earlier_results(out)) as folder:
            write_tum(folder / "odometry.tum", Trajectory(path.stamps, np.array(self._corrected).reshape(-1, 4, 4)))
            write_tum(folder / "trajectory.tum", path)
        self._is_saved, report = True, f"{len(path.stamps)} poses written to {out}"
        self.get_logger().info(report)
        return report
