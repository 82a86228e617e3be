"""The rig, from the topics that describe it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import CameraInfo
from std_msgs.msg import String
from tf2_msgs.msg import TFMessage

from binocular_ego.errors import BinocularEgoError
from binocular_ego.io.calibrations import calibrated
from binocular_ego.io.masks import masked
from binocular_ego.io.rig_messages import CameraDescription, assemble_rig, describe_camera, is_rectified, static_edges
from binocular_ego.io.urdf import parse_urdf, read_urdf
from binocular_ego.rig.rig import SIDES, Rig
from binocular_ego.rig.tree import Edge
from binocular_ego.ros.image_input import ImageInput
from binocular_ego.ros.stage_node import SENSOR, StageNode

_ALL_LATCHED = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)


class RigInput:
    """Calls `handle` whenever the description has changed and is complete. `problem` says why it is not."""

    def __init__(self, node: StageNode, images: Sequence[ImageInput], handle: Callable[[Rig], None]) -> None:
        self._node, self._images, self._handle = node, images, handle
        self._infos: list[object] = [None, None]
        self._cameras: list[CameraDescription | None] = [None, None]
        self._urdf = read_urdf(Path(node.settings.ros.urdf)) if node.settings.ros.urdf else []
        self._static: dict[str, Edge] = {}
        self._errors: dict[str, str] = {}
        for side, image in enumerate(images):
            node.input(CameraInfo, image.info_topic, SENSOR, partial(self._on_info, side), limit=1000)
        # A bag that was recorded without QoS plays these once, unlatched.
        for qos in (_ALL_LATCHED, SENSOR):
            self._listen(TFMessage, "/tf_static", qos, self._on_static)
            if not node.settings.ros.urdf:
                self._listen(String, "robot_description", qos, self._on_description)

    @property
    def problem(self) -> str:
        missing = [image.info_topic for image, info in zip(self._images, self._infos, strict=True) if info is None]
        if missing:
            return f"No calibration arrives on {' or '.join(missing)}. Check the driver, and the topic's name."
        return next(iter(self._errors.copy().values()), "")

    def _listen(self, kind: Any, topic: str, qos: QoSProfile, handle: Callable[[Any], None]) -> None:
        self._node.create_subscription(
            kind, topic, lambda message: self._node.worker.submit(topic, 200, lambda: handle(message)), qos
        )

    def _on_info(self, side: int, info: CameraInfo) -> None:
        content = (info.header.frame_id, info.width, info.height, info.binning_x, info.roi, *info.k, *info.d, *info.p)
        if content != self._infos[side]:
            self._infos[side], image = content, self._images[side]
            rectified = is_rectified(image.topic, self._node.settings.input.images)
            self._update(
                SIDES[side], lambda: self._cameras.__setitem__(side, describe_camera(info, rectified, image.info_topic))
            )

    def _on_description(self, message: String) -> None:
        self._update("urdf", lambda: setattr(self, "_urdf", parse_urdf(message.data, "robot_description")))

    def _on_static(self, message: TFMessage) -> None:
        self._update(
            "static", lambda: self._static.update({edge.child: edge for edge in static_edges(message.transforms)})
        )

    def _update(self, source: str, change: Callable[[], None]) -> None:
        try:
            change()
            self._errors.pop(source, None)
            source, (left, right) = "rig", self._cameras
            if left and right:
                rig = assemble_rig(left, right, [*self._urdf, *self._static.values()], self._node.settings.rig)
                self._handle(masked(calibrated(rig, self._node.settings.calibration.file), self._node.settings.input))
                self._errors.pop(source, None)
        except BinocularEgoError as error:
            self._errors[source] = str(error).replace("--urdf", "ros.urdf or robot_description")
