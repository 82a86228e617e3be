"""Builds standard ROS messages without ROS, for writing bags."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cv2
import numpy as np
from rosbags.typesys import Stores, get_typestore

from binocular_ego.arrays import SECOND, Array
from binocular_ego.rig.camera import Camera

TYPES = get_typestore(Stores.ROS2_JAZZY)


def message(kind: str, **fields: Any) -> Any:
    """`kind` is like "std_msgs/String"."""
    return TYPES.types[kind.replace("/", "/msg/")](**fields)


def header(stamp: int, frame: str = "") -> Any:
    time = message("builtin_interfaces/Time", sec=stamp // SECOND, nanosec=stamp % SECOND)
    return message("std_msgs/Header", stamp=time, frame_id=frame)


def compressed_image(stamp: int, frame: str, image: Array) -> Any:
    data = cv2.imencode(".jpg", image, [cv2.IMWRITE_JPEG_QUALITY, 90])[1].ravel()
    return message(
        "sensor_msgs/CompressedImage", header=header(stamp, frame), format="mono8; jpeg compressed ", data=data
    )


def camera_info(stamp: int, frame: str, camera: Camera) -> Any:
    k = np.array([[camera.fx, 0, camera.cx], [0, camera.fy, camera.cy], [0, 0, 1]])
    model, count = ("rational_polynomial", 8) if len(camera.distortion) > 5 else ("plumb_bob", 5)
    model, count = ("equidistant", 4) if camera.fisheye else (model, count)
    return message(
        "sensor_msgs/CameraInfo",
        header=header(stamp, frame),
        height=camera.height,
        width=camera.width,
        distortion_model=model,
        d=np.pad(np.array(camera.distortion, float), (0, 8))[:count],
        k=k.ravel(),
        r=np.eye(3).ravel(),
        p=np.pad(k, ((0, 0), (0, 1))).ravel(),
        binning_x=0,
        binning_y=0,
        roi=message("sensor_msgs/RegionOfInterest", x_offset=0, y_offset=0, height=0, width=0, do_rectify=False),
    )


def joint_state(stamp: int, names: Sequence[str], positions: Sequence[float], frame: str = "") -> Any:
    fields = {
        "name": list(names),
        "position": np.array(positions, float),
        "velocity": np.zeros(0),
        "effort": np.zeros(0),
    }
    return message("sensor_msgs/JointState", header=header(stamp, frame), **fields)


def wheel_odometry(stamp: int, frame: str, twist: Sequence[float]) -> Any:
    """Only the twist is filled in."""
    linear, angular = (message("geometry_msgs/Vector3", x=x, y=y, z=z) for x, y, z in (twist[:3], twist[3:]))
    origin = message("geometry_msgs/Point", x=0.0, y=0.0, z=0.0)
    pose = message(
        "geometry_msgs/Pose",
        position=origin,
        orientation=message("geometry_msgs/Quaternion", x=0.0, y=0.0, z=0.0, w=1.0),
    )
    rates = message("geometry_msgs/Twist", linear=linear, angular=angular)
    return message(
        "nav_msgs/Odometry",
        header=header(stamp, "wheel_odom"),
        child_frame_id=frame,
        pose=message("geometry_msgs/PoseWithCovariance", pose=pose, covariance=np.zeros(36)),
        twist=message("geometry_msgs/TwistWithCovariance", twist=rates, covariance=np.zeros(36)),
    )
