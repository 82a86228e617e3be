"""The kinds of head that a URDF can describe, for the simulator."""

from dataclasses import replace
from functools import reduce

import numpy as np

from binocular_ego.geometry import poses
from binocular_ego.io.bags.ros_messages import transforms
from binocular_ego.io.calibration.camera_info import raw_pair
from binocular_ego.io.calibration.rigs import rig_of_pair
from binocular_ego.io.calibration.urdf import parse_urdf
from binocular_ego.settings import RigSettings
from binocular_ego.sim.flaws import with_head

_AXES = {"pan": ("0 0 1", 1.7), "tilt": ("0 1 0", 0.8), "roll": ("1 0 0", 0.3)}
# The joints that both cameras share, then the left one's own and the right one's.
LAYOUTS = {
    "two eyes": ("", "pan tilt", "pan tilt"),
    "neck": ("pan tilt", "", ""),
    "neck that rolls": ("pan tilt roll", "", ""),
    "shared tilt": ("tilt", "pan", "pan"),
    "pan only": ("", "pan", "pan"),
    "panning neck": ("pan", "", ""),
    "left fixed": ("", "", "pan tilt"),
    "eyes on a neck": ("pan tilt", "pan tilt", "pan tilt"),
}


def _joint(name, kind, parent, child, origin, more=""):
    return (
        f'<link name="{child}"/><joint name="{name}" type="{kind}"><parent link="{parent}"/><child link="{child}"/>'
        f"<origin {origin}/>{more}</joint>"
    )


def _turns(prefix, names, parent):
    text = ""
    for name in names.split():
        axis, reach = _AXES[name]
        more = f'<axis xyz="{axis}"/><limit lower="{-reach}" upper="{reach}" effort="1" velocity="2"/>'
        text += _joint(
            f"{prefix}_{name}", "revolute", parent, parent := f"{prefix}_{name}_link", 'xyz="0.01 0 0.03"', more
        )
    return text, parent


def urdf_of(layout, baseline=0.14):
    shared, *own = LAYOUTS[layout]
    text, top = _turns("neck", shared, "base_link")
    for side, names, y in zip(("left", "right"), own, (baseline / 2, -baseline / 2), strict=True):
        turns, last = _turns(side, names, f"{side}_seat")
        text += _joint(f"{side}_mount", "fixed", top, f"{side}_seat", f'xyz="0.02 {y} 0.02"') + turns
        optical = 'xyz="0.02 0 0" rpy="-1.5707963267948966 0 -1.5707963267948966"'
        text += _joint(f"{side}_lens", "fixed", last, f"{side}_optical_frame", optical)
    return f'<robot name="head"><link name="base_link"/>{text}</robot>'


def rig_of(layout, left, right):
    return rig_of_pair(raw_pair(left, right, np.eye(4)), parse_urdf(urdf_of(layout), layout), RigSettings())


def with_layout(scene, layout):
    rig = rig_of(layout, *scene.head.cameras)
    return with_head(scene, design=replace(rig, findings=()), offsets=(0.0,), gains=(0.0,))


def tf_messages(clip, layout, form):
    """With /tf in place of the joint states. The robot's own odometry is there too.

    The form is "each joint", "with a URDF", or "one transform" from the base to the last link that moves.
    """
    edges = parse_urdf(urdf_of(layout), layout)
    joints = [edge for edge in edges if edge.joint]
    messages = []
    for topic, stamp, message in clip.messages(urdf_of(layout)):
        if topic.endswith("joint_states"):
            moving = [
                (edge.parent, edge.child, edge.origin @ poses.from_vector(edge.axis * angle))
                for edge, angle in zip(joints, message.position, strict=True)
            ]
            if form == "one transform":
                moving = [(moving[0][0], moving[-1][1], reduce(np.matmul, [pose for *_, pose in moving]))]
            messages.append(("/tf", stamp, transforms(stamp, [("odom", "base_link", np.eye(4)), *moving])))
        elif topic.endswith("description") and form != "with a URDF":
            fixed = [(edge.parent, edge.child, edge.origin) for edge in edges if not edge.joint]
            messages.append(("/tf_static", stamp, transforms(stamp, fixed)))
        else:
            messages.append((topic, stamp, message))
    return messages
