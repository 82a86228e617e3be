"""The joints of a URDF, as edges of a frame tree."""

from __future__ import annotations

import math
import re
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.errors import RigError
from binocular_ego.geometry import poses, rotations
from binocular_ego.io.files import read_text
from binocular_ego.rig.tree import Edge, Joint

MAX_URDF_JOINTS = 2000
_MOVING = ("revolute", "continuous", "prismatic")


def read_urdf(path: Path) -> list[Edge]:
    return parse_urdf(read_text(path), str(path))


def parse_urdf(text: str, source: str) -> list[Edge]:
    """`source` names the text in messages. Floating and planar joints are left out: no reading describes them."""
    if "<!ENTITY" in text:
        raise RigError(f"{source} defines XML entities, which a URDF does not use. Write their values out.")
    try:
        robot = ElementTree.fromstring(re.sub(r"<\?xml[^>]*\?>", "", text, count=1))
    except ElementTree.ParseError as error:
        raise RigError(f"{source} is not a valid URDF: {error}. Correct the XML.") from None
    if robot.tag != "robot":
        raise RigError(f"{source} is not a URDF: its top element is <{robot.tag}>, not <robot>. Check the path.")
    if any("xacro" in element.tag for element in robot.iter()):
        raise RigError(f"{source} is a xacro file. Expand it first: xacro FILE > head.urdf")
    elements = robot.findall("joint")
    if len(elements) > MAX_URDF_JOINTS:
        raise RigError(f"{source} has {len(elements)} joints; the limit is {MAX_URDF_JOINTS}. Keep only the head's.")
    edges: dict[str, Edge] = {}
    mimics: dict[str, ElementTree.Element] = {}
    for element in elements:
        name = element.get("name", "").strip()
        try:
            edge = _edge(name, element)
        except ValueError as error:
            raise RigError(f"{source}, joint '{name}': {error}") from None
        if edge is None:
            continue
        if name in edges or any(edge.child == other.child for other in edges.values()):
            raise RigError(f"{source} gives the joint '{name}', or a parent of '{edge.child}', twice. Remove one.")
        edges[name] = edge
        if edge.joint and (mimic := element.find("mimic")) is not None:
            mimics[name] = mimic
    for name, mimic in mimics.items():
        leader = mimic.get("joint", "")
        if leader not in edges or leader in mimics or edges[leader].joint is None:
            raise RigError(f"{source}: '{name}' mimics '{leader}'. Name a moving joint that does not itself mimic.")
        try:
            edges[name] = _following(edges[name], edges[leader].joint, mimic)
        except ValueError as error:
            raise RigError(f"{source}, joint '{name}': {error}") from None
    return list(edges.values())


def _edge(name: str, element: ElementTree.Element) -> Edge | None:
    kind = element.get("type", "").strip().lower()
    if kind in ("floating", "planar"):
        return None
    if kind != "fixed" and kind not in _MOVING:
        raise ValueError(f"its type is '{kind}'. Make it fixed, revolute, continuous or prismatic.")
    for part in element:
        if part.tag != part.tag.lower() or any(key != key.lower() for key in part.attrib if part.tag == "origin"):
            raise ValueError(f"<{part.tag}> has capitals in a name, which ROS would ignore. Write it in lower case.")
    origin = element.find("origin")
    rpy = _numbers(origin, "rpy", [0, 0, 0])
    if np.abs(rpy).max() > 2 * math.tau:
        raise ValueError(f"its rpy of {rpy.tolist()} looks like degrees. Give it in radians.")
    parent_T_joint = poses.compose(rotations.from_rpy(*rpy), _numbers(origin, "xyz", [0, 0, 0]))
    edge = Edge(_link(element, "parent"), _link(element, "child"), parent_T_joint)
    if kind == "fixed":
        return edge
    axis = _numbers(element.find("axis"), "xyz", [1, 0, 0])
    if not axis.any():
        raise ValueError("its axis is zero. Give the direction that it moves along or about.")
    limit = element.find("limit")
    lower, upper, speed = (float(_numbers(limit, key, [0])[0]) for key in ("lower", "upper", "velocity"))
    if kind == "continuous" or lower >= upper:
        lower, upper = -math.inf, math.inf
    slides = kind == "prismatic"
    motion = np.roll(np.concatenate([axis / np.linalg.norm(axis), np.zeros(3)]), 0 if slides else 3)
    return replace(edge, joint=Joint(name, lower, upper, speed or math.inf, slides), axis=motion)


def _following(edge: Edge, leader: Joint | None, mimic: ElementTree.Element) -> Edge:
    offset = poses.from_vector(edge.axis * _numbers(mimic, "offset", [0]))
    return replace(
        edge, joint=leader, origin=edge.origin @ offset, gearing=float(_numbers(mimic, "multiplier", [1])[0])
    )


def _link(element: ElementTree.Element, role: str) -> str:
    found = element.find(role)
    if found is None or not found.get("link", "").strip():
        raise ValueError(f'it has no {role}. Add <{role} link="..."/>.')
    return found.get("link", "").strip().lstrip("/")


def _numbers(element: ElementTree.Element | None, key: str, default: list[float]) -> Array:
    text = None if element is None else element.get(key)
    if text is None:
        return np.array(default, dtype=float)
    try:
        numbers = np.array([float(word) for word in re.split(r",?\s+", text.strip())])
    except ValueError:
        numbers = np.array([])
    if len(numbers) != len(default) or not np.isfinite(numbers).all():
        raise ValueError(f'{key}="{text[:60]}" is unreadable. Give {len(default)} number(s), with spaces between.')
    return numbers
