"""Vectors for compiled code. Tuples live in registers, and need no allocation."""

from __future__ import annotations

import math

from binocular_ego.arrays import Array
from binocular_ego.compiled import inlined

Vector = tuple[float, float, float]


@inlined
def turned(pose: Array, v: Vector) -> Vector:
    return (
        pose[0, 0] * v[0] + pose[0, 1] * v[1] + pose[0, 2] * v[2],
        pose[1, 0] * v[0] + pose[1, 1] * v[1] + pose[1, 2] * v[2],
        pose[2, 0] * v[0] + pose[2, 1] * v[1] + pose[2, 2] * v[2],
    )


@inlined
def along(start: Vector, direction: Vector, distance: float) -> Vector:
    return start[0] + distance * direction[0], start[1] + distance * direction[1], start[2] + distance * direction[2]


@inlined
def scaled(v: Vector, factor: float) -> Vector:
    return v[0] * factor, v[1] * factor, v[2] * factor


@inlined
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inlined
def tangents(direction: Vector) -> tuple[Vector, Vector]:
    """Two unit vectors at right angles to a unit direction, and to each other."""
    first = cross(direction, (1.0, 0.0, 0.0) if abs(direction[0]) < 0.7 else (0.0, 1.0, 0.0))
    first = scaled(first, 1 / math.sqrt(dot(first, first)))
    return first, cross(direction, first)
