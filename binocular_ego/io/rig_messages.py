"""A rig from ROS's descriptions of it. A message is anything with the fields of its ROS type."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from binocular_ego.arrays import SECOND, Array
from binocular_ego.errors import RigError
from binocular_ego.findings import Finding
from binocular_ego.geometry import poses, rotations
from binocular_ego.rig.camera import Camera
from binocular_ego.rig.rig import MIN_BASELINE, Rig
from binocular_ego.rig.tree import Edge, FrameTree
from binocular_ego.sensors.events import COMMANDS_FRAME, JointEvent, WheelEvent
from binocular_ego.settings import RigSettings

_PINHOLE_MODELS = ("plumb_bob", "rational_polynomial", "rational", "radtan", "brown_conrady", "none", "")
_FISHEYE_MODELS = ("equidistant", "fisheye", "kannala_brandt")
_SAME_TURN, _SAME_BASELINE = np.radians(0.05), 0.003


@dataclass(frozen=True, eq=False)
class CameraDescription:
    """What one camera_info says. `image` is the frame that the pixels are in, `pair` the rectified left camera's."""

    camera: Camera
    frame: str
    optical_T_image: Array
    pair_T_image: Array
    is_rectified: bool = False


def stamp_of(message: Any) -> int:
    return int(message.header.stamp.sec) * SECOND + int(message.header.stamp.nanosec)


def frame_of(message: Any) -> str:
    return str(message.header.frame_id).strip().lstrip("/")


def joint_event(message: Any) -> JointEvent:
    return JointEvent(stamp_of(message), message.name, message.position.tolist(), frame_of(message) == COMMANDS_FRAME)


def wheel_event(message: Any) -> WheelEvent:
    """From nav_msgs Odometry, whose twist is that of its child frame."""
    parts = message.twist.twist.linear, message.twist.twist.angular
    twist = [getattr(part, axis) for part in parts for axis in "xyz"]
    return WheelEvent(stamp_of(message), twist, str(message.child_frame_id).strip().lstrip("/"))


def is_rectified(topic: str, setting: str) -> bool:
    words = topic.lower().replace("/", "_").split("_")
    return setting == "rectified" or (setting == "auto" and ("rect" in words or "rectified" in words))


def describe_camera(info: Any, rectified: bool, topic: str) -> CameraDescription:
    d, k, r, p = (np.array(getattr(info, name if hasattr(info, name) else name.upper()), float) for name in "dkrp")
    k, r, p = k.reshape(3, 3), r.reshape(3, 3), p.reshape(3, 4)
    if not (k[0, 0] or p[0, 0]) or not np.isfinite(np.hstack([k, r, p])).all():
        raise RigError(f"{topic} holds no calibration: its K and P are zero or not finite. Calibrate the camera.")
    rectified = bool(p[0, 0]) and (rectified or not k[0, 0])
    model = info.distortion_model.strip().lower()
    if not rectified and model not in _PINHOLE_MODELS + _FISHEYE_MODELS:
        raise RigError(f"{topic} has the lens model '{model}'. Use plumb_bob, rational_polynomial or equidistant.")
    matrix, roi = p if rectified else k, info.roi
    bin_x, bin_y = max(info.binning_x, 1), max(info.binning_y, 1)
    try:
        camera = Camera(
            width=(roi.width or info.width) // bin_x,
            height=(roi.height or info.height) // bin_y,
            fx=matrix[0, 0] / bin_x,
            fy=matrix[1, 1] / bin_y,
            cx=(matrix[0, 2] - roi.x_offset + 0.5) / bin_x - 0.5,
            cy=(matrix[1, 2] - roi.y_offset + 0.5) / bin_y - 0.5,
            distortion=() if rectified else tuple(d.tolist()),
            fisheye=not rectified and model in _FISHEYE_MODELS,
        )
    except RigError as error:
        raise RigError(f"{topic}: {error}") from None
    rectified_T_optical = poses.compose(rotations.nearest(r) if r.any() else np.eye(3), np.zeros(3))
    pair_T_rectified = poses.compose(np.eye(3), -np.array([p[0, 3] / (p[0, 0] or 1), p[1, 3] / (p[1, 1] or 1), 0]))
    if rectified:
        return CameraDescription(camera, frame_of(info), poses.inverse(rectified_T_optical), pair_T_rectified, True)
    return CameraDescription(camera, frame_of(info), np.eye(4), pair_T_rectified @ rectified_T_optical)


def static_edges(transforms: Iterable[Any]) -> list[Edge]:
    """Edges from geometry_msgs TransformStamped."""
    edges = []
    for stamped in transforms:
        t, q = stamped.transform.translation, stamped.transform.rotation
        child, numbers = stamped.child_frame_id.strip().lstrip("/"), np.array([t.x, t.y, t.z, q.x, q.y, q.z, q.w])
        if not np.isfinite(numbers).all() or not numbers[3:].any():
            raise RigError(f"The static transform to '{child}' is not a valid pose. Correct its publisher.")
        edges.append(Edge(frame_of(stamped), child, poses.compose(rotations.from_quat_xyzw(numbers[3:]), numbers[:3])))
    return edges


def assemble_rig(
    left: CameraDescription, right: CameraDescription, edges: Sequence[Edge], settings: RigSettings
) -> Rig:
    """The frame tree places the cameras. A fixed pair's R and P overrule it, and serve where it does not join them."""
    left = replace(left, frame=settings.left_frame.lstrip("/") or left.frame)
    right = replace(right, frame=settings.right_frame.lstrip("/") or right.frame)
    tree, base = FrameTree(edges), settings.base_frame.lstrip("/")
    has_base = tree.common_ancestor(base, left.frame) is not None
    fork = tree.common_ancestor(left.frame, right.frame) if left.frame != right.frame else None
    left_T_right = _pair_offset(left, right, tree) if fork is None else None
    is_steered = fork and tree.joints_between(left.frame, right.frame)
    if not has_base and (base != RigSettings().base_frame or base in tree.frames):
        raise RigError(
            f"Nothing joins the base frame '{base}' to the left camera's frame '{left.frame}'. Give a URDF that holds "
            f"both (--urdf), or set rig.base_frame (to '{left.frame}' for the camera's own pose)."
        )
    body = base if has_base else fork if fork and is_steered else left.frame
    ends = (left.frame, right.frame if fork else left.frame)
    joints = tuple(dict.fromkeys(joint for end in ends for joint in tree.joints_between(body, end)))
    left_chain, right_chain = (tree.chain(body, end, joints) for end in ends)
    chains, findings = (
        (left_chain.extended(left.optical_T_image), right_chain.extended(right.optical_T_image)),
        list[Finding](),
    )
    if left_T_right is None:
        placed = poses.between(*(chain.pose(np.zeros(len(joints))) for chain in chains))
        if not is_steered and (conflict := _conflict(placed, left, right)):
            chains, findings = (chains[0], chains[0].extended(conflict[0])), [conflict[1]]
    else:  # By ROS's stereo convention, a rectified pair's frame is the rectified left camera's.
        chains = left_chain, right_chain.extended(left_T_right)
    frames = (left.frame or "left_optical_frame", right.frame or "right_optical_frame")
    report_left = not has_base and body != left.frame
    return Rig(
        (left.camera, right.camera),
        chains,
        joints,
        body or frames[0],
        frames,
        report_left,
        tree=tree,
        findings=tuple(findings),
    )


def _conflict(placed: Array, left: CameraDescription, right: CameraDescription) -> tuple[Array, Finding] | None:
    """The left_T_right to go by, if the frame tree's differs from the stereo calibration's."""
    calibrated = poses.between(left.pair_T_image, right.pair_T_image)
    shift, turn = np.linalg.norm(poses.minus(placed, calibrated).reshape(2, 3), axis=1)
    baseline, stated = (float(np.linalg.norm(each[:3, 3])) for each in (calibrated, placed))
    if baseline < MIN_BASELINE or (turn < _SAME_TURN and shift < _SAME_BASELINE * baseline):
        return None
    # No calibration finds two raw cameras exactly parallel: such a P was typed in, and says less than the tree.
    is_typed = not (left.is_rectified or right.is_rectified) and np.allclose(calibrated[:3, :3], np.eye(3), atol=1e-9)
    if is_typed and turn >= _SAME_TURN:
        return None
    is_credible = stated < MIN_BASELINE or (calibrated[0, 3] >= 0 and 1 / 3 < baseline / stated < 3)
    return calibrated if is_credible else placed, Finding(
        "stereo_calibration",
        f"The URDF or /tf_static differs from the stereo calibration in camera_info's R and P, by "
        f"{np.degrees(turn):.2f} degrees and {1e3 * shift:.1f} mm. "
        + (
            "The calibration was used. Publish the calibrated transform between the cameras."
            if is_credible
            else "The transforms were used. Make the right camera's P[0,3] = -fx * baseline, in metres."
        ),
        np.inf,
    )


def _pair_offset(left: CameraDescription, right: CameraDescription, tree: FrameTree) -> Array:
    left_T_right = poses.between(left.pair_T_image, right.pair_T_image)
    if np.linalg.norm(left_T_right[:3, 3]) < MIN_BASELINE:
        if left.frame == right.frame:
            raise RigError(
                f"The baseline is zero: both cameras have the frame '{left.frame}', and their P[0,3] are equal. "
                "Set the right camera's P[0,3] to -fx * baseline, or give each camera its own frame."
            )
        missing = " or ".join(f"'{side.frame}'" for side in (left, right) if side.frame not in tree.frames)
        raise RigError(
            f"The rig is not described: no URDF or static transform "
            f"{f'holds {missing}' if missing else 'joins the cameras'}"
            ", and the right camera's P[0,3] gives a baseline of zero. Pass --urdf with both optical frames, or name "
            "them with rig.left_frame and rig.right_frame."
        )
    if left_T_right[0, 3] < -abs(left_T_right[1, 3]):
        raise RigError(
            "The projection matrices put the right camera to the left of the left one: the cameras are swapped, or the "
            "baseline has the wrong sign. Swap the topics, or make the right camera's P[0,3] = -fx * baseline."
        )
    return left_T_right
