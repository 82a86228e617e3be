"""The local_ba node: estimates in; corrected odometry, map -> odom, the paths and the map out."""

from __future__ import annotations

import math
import time
from array import array
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from binocular_ego_interfaces import msg, srv
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry as OdometryMessage
from nav_msgs.msg import Path as PathMessage
from sensor_msgs.msg import PointCloud2
from std_srvs.srv import Trigger

from binocular_ego.arrays import Array
from binocular_ego.errors import InputError, OutputError
from binocular_ego.findings import Finding
from binocular_ego.geometry import poses
from binocular_ego.io.bags.rig_messages import stamp_of
from binocular_ego.io.results.maps import map_path, write_map
from binocular_ego.io.results.outputs import Outputs, unused
from binocular_ego.io.tables.trajectories import write_tum
from binocular_ego.mapping.loops.map_file import place_count
from binocular_ego.mapping.mapper import Mapper, known_map
from binocular_ego.messages import Trajectory
from binocular_ego.rig.rig import Rig
from binocular_ego.ros.downstream import DownstreamNode
from binocular_ego.ros.graph import replay_outputs
from binocular_ego.ros.map_outputs import MapOutputs
from binocular_ego.ros.own_messages import estimate_of
from binocular_ego.ros.parameters import declare
from binocular_ego.ros.pictures import PicturesInput
from binocular_ego.ros.service_paths import confined
from binocular_ego.ros.stage_node import KEPT, RELIABLE, RESENT
from binocular_ego.ros.standard_messages import cloud_message, odometry_message, path_message, pose_of, unpacked
from binocular_ego.ros.tf_output import TfOutput
from binocular_ego.run.runner import write_maps

_BACKLOG = 2000  # Estimates are small and quick to take, and wait only for the rig, or while a long path is saved.
_PICTURES_WAIT = 4.0  # Seconds. DDS may take three to notice a lost packet.
_LEAST_HINT_RADIUS = 1.0  # Metres.


class LocalBaNode(DownstreamNode):
    def __init__(self) -> None:
        super().__init__("local_ba", _BACKLOG)
        self.settings = self.settings.updated({"map.repeatable": False})
        self._known = known_map(self.settings)
        self._map_is_saved = True
        self._map_path = map_path(self.settings.map.save) if self.settings.map.save else None
        self._mapper: Mapper | None = None
        self._epoch = 0
        self._stamp = 0
        self._drawn = 0
        self._out = declare(self, "out", "", "A folder for the results, which are also saved when the node stops.")
        self._corrected = array("d")
        self._is_saved = True
        self._results = replay_outputs(Path(self._out), self.settings) if self._out else None
        self._has_ended = False
        self._odometry = self.output(OdometryMessage, "odom_corrected")
        self._path, self._odom_path = (self.output(PathMessage, topic) for topic in ("path", "odom_path"))
        self._landmarks = self.output(PointCloud2, "landmarks")
        self._tf = TfOutput(self, "ros.publish_map_tf") if self.settings.ros.publish_map_tf else None
        self._waiting = deque[msg.Estimate](maxlen=_BACKLOG)
        self._waiting_since = math.inf
        self.follow_rig()
        self.input(
            msg.Estimate,
            "estimate",
            KEPT if self.settings.ros.offboard else RESENT,
            self._on_estimate,
            _BACKLOG,
            check="Check that ego_motion runs and is not paused.",
        )
        self.serve(srv.SaveTrajectory, "~/save_trajectory", self._save)
        self.serve(Trigger, "~/save_results", self._on_end)
        self.serve(srv.SaveMap, "~/save_map", self._on_save_map)
        if self._known:
            self.input(PoseWithCovarianceStamped, "initialpose", RELIABLE, self._on_hint, limit=1)
        self._hint: tuple[Array, float] | None = None
        self._outputs = MapOutputs(self)
        wake = partial(self.worker.submit, "wakings", _BACKLOG, self._take_waiting)
        self._pictures = PicturesInput(self, wake)
        self.every(1.0, wake)
        self._listen()
        self.every(0.5, self._listen)
        self.every(1.0, lambda: self.worker.submit("drawings", 1, self._draw))

    def start(self, rig: Rig) -> None:
        if self._map_path and not self._map_is_saved:
            with suppress(OutputError):  # It may hold no place yet.
                self._save_map(unused(self._map_path.parent, self._map_path.name + ".before_restart_{}"), "interrupted")
        self._map_is_saved = True
        if not self._is_saved:
            self.get_logger().warning("The estimate starts afresh, so the path so far is saved apart.")
            self._save_results(replay_outputs(unused(Path(self._out), "before_restart_{}"), self.settings))
        self._mapper = None

    def problems(self) -> list[str]:
        return super().problems() + (self._tf.problems() if self._tf else [])

    def warnings(self) -> list[str]:
        return self._outputs.warnings()

    def findings(self) -> Iterable[Finding]:
        return list(mapper.findings()) if (mapper := self._mapper) else []

    def close(self) -> None:
        self.finished.set()
        self._outputs.close()
        saves: list[Callable[[], str]] = [] if self._is_saved else [partial(self._save_results, self._results)]
        if self._map_path and not self._map_is_saved:
            status = "open" if not self._out else "complete" if self._has_ended else "interrupted"
            saves.append(partial(self._save_map, self._map_path, status))
        for save in saves:
            try:
                self.worker.call(save)
            except OutputError as error:
                self.failure = error
        super().close()

    def _listen(self) -> None:
        wanted, outputs = self.settings.map, self._outputs
        wants_pictures = wanted.has_places or wanted.dense or outputs.wants_depth or outputs.wants_scan
        self._pictures.listen(wants_pictures, outputs.wants_depth)

    def _on_hint(self, message: PoseWithCovarianceStamped) -> None:
        frame = message.header.frame_id.lstrip("/")
        map_frame = self.settings.ros.map_frame
        if frame not in ("", map_frame):
            raise InputError(f"The initial pose is in the frame '{frame}'. Make '{map_frame}' RViz's fixed frame.")
        variances = np.diag(unpacked(message.pose.covariance, (6, 6), "covariance"))[:3]
        self._hint = pose_of(message.pose.pose), max(3 * math.sqrt(np.abs(variances).max()), _LEAST_HINT_RADIUS)

    def _on_estimate(self, message: msg.Estimate) -> None:
        self._waiting.append(message)
        self._take_waiting()

    def _take_waiting(self) -> None:
        while self._waiting:
            first = self._waiting[0]
            if first.window and self._pictures.are_on_their_way(stamp_of(first)):
                self._waiting_since = min(self._waiting_since, time.monotonic())
                if time.monotonic() < self._waiting_since + _PICTURES_WAIT:
                    return
            elif first.window:
                self._waiting_since = math.inf
            self.with_rig(partial(self._add, self._waiting.popleft()))

    def _add(self, message: msg.Estimate, rig: Rig) -> None:
        estimate = estimate_of(message)
        if message.epoch != self._epoch or stamp_of(message) <= self._stamp:
            self.start(rig)
        if self._mapper is None:
            self._mapper = Mapper(rig, self.settings, self._known)
            self._corrected = array("d")
        mapper = self._mapper
        frame = self._pictures.frame(rig, estimate.odometry.stamp)
        mapper.is_scanning = self.settings.map.dense or self._outputs.wants_scan
        corrected = mapper.add(estimate, frame)
        map_frame = self.settings.ros.map_frame
        if self._hint:
            mapper.hint(*self._hint)
        self._hint = None
        self._map_is_saved = self._map_path is None
        self._has_ended = False
        self._epoch = message.epoch
        self._stamp = corrected.stamp
        self._odometry.publish(odometry_message(corrected, map_frame, rig.body_frame))
        if self._tf:
            map_T_odom = corrected.pose @ poses.inverse(estimate.odometry.pose)
            self._tf.send(corrected.stamp, map_frame, message.header.frame_id, map_T_odom)
        self._outputs.add(mapper, corrected.stamp)
        if frame and (joints := self._pictures.joints(rig, corrected.stamp)) is not None:
            self._outputs.add_depth(rig, mapper, replace(corrected, joints=joints), frame)
        if self._out:
            self._corrected.extend(corrected.pose.ravel())
            self._is_saved = False
        self.note_latency(corrected.stamp)
        self.health.values |= {
            "state": corrected.state.name,
            "scale_sigma": round(corrected.scale_sigma, 4),
            "drift_bound_m": round(corrected.drift_bound, 5),
        } | ({"localised": corrected.localised} if self._known else {})

    def _draw(self) -> None:
        mapper, frames = self._mapper, self.settings.ros
        if mapper is None or self._drawn == self._stamp:
            return
        self._drawn = self._stamp
        self._outputs.draw(mapper, self._stamp)
        if self._path.get_subscription_count():
            self._path.publish(path_message(mapper.keyframes(), frames.map_frame))
        if self._odom_path.get_subscription_count():
            self._odom_path.publish(path_message(mapper.odometry(), frames.odom_frame))
        if self._landmarks.get_subscription_count():
            self._landmarks.publish(cloud_message(self._stamp, frames.map_frame, mapper.landmarks))

    def _save(self, request: Any, _: Any) -> str:
        if self._mapper is None:
            raise OutputError("There is no trajectory yet. Wait for the first odometry.")
        path = confined(request.path, self.settings, self._out)
        with Outputs.single(path, "saved trajectory").replacing() as folder:
            self._mapper.refine()
            write_tum(folder / path.name, trajectory := self._mapper.trajectory())
        return f"{len(trajectory.stamps)} poses written to {path}"

    def _on_save_map(self, request: Any, _: Any) -> str:
        is_own = self._map_path and request.path in ("", self.settings.map.save, str(self._map_path))
        path = self._map_path if is_own else None
        return self._save_map(map_path(path or confined(request.path, self.settings, self._out)), "open")

    def _save_map(self, path: Path, status: str) -> str:
        if self._mapper is None:
            raise OutputError("There is no map yet. Wait for the first odometry.")
        written = write_map(path, self._mapper, status)
        self._map_is_saved |= path == self._map_path
        report = f"{place_count(written)} places written to {written}"
        self.get_logger().info(report)
        is_old = bool(self._known) and not self._mapper.is_localised
        return report + ". They are the old map's, as this run is not localised in it." * is_old

    def _on_end(self, *_: Any) -> str:
        report = self._save_results(self._results, refine=True)
        self._has_ended = True
        return report

    def _save_results(self, outputs: Outputs | None, refine: bool = False) -> str:
        if outputs is None:
            raise OutputError("local_ba has no folder for results. Start it with the parameter out.")
        if self._mapper is None:
            raise OutputError("The graph published no odometry. Correct what the nodes report above.")
        if refine:
            self._mapper.refine()
        path = self._mapper.trajectory()
        with outputs.replacing() as folder:
            write_tum(folder / "odometry.tum", Trajectory(path.stamps, np.array(self._corrected).reshape(-1, 4, 4)))
            write_tum(folder / "trajectory.tum", path)
            scan = self._mapper.fusion()(lambda: True) if self.settings.map.dense else None
            grid = self._mapper.occupancy()() if self.settings.map.grid else None
            write_maps(folder, scan, self._mapper.photos(), grid)
        self._is_saved = True
        report = f"{len(path.stamps)} poses written to {outputs.folder}"
        self.get_logger().info(report)
        return report
