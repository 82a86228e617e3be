"""Rotation matrices and rotation vectors. Every function takes any leading dimensions."""

from __future__ import annotations

import math

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.compiled import brief, inlined

_GENERATORS = np.array(
    [[0, 0, 0, 0, 0, -1, 0, 1, 0], [0, 0, 1, 0, 0, 0, -1, 0, 0], [0, -1, 0, 1, 0, 0, 0, 0, 0]], dtype=float
)


def hat(vectors: Array) -> Array:
    """(..., 3) -> (..., 3, 3), such that `hat(a) @ b` is the cross product."""
    return (vectors @ _GENERATORS).reshape(*vectors.shape, 3)


def exp(rotvecs: Array) -> Array:
    """(..., 3) -> (..., 3, 3)."""
    flat = np.array(rotvecs, dtype=float, order="C").reshape(-1, 3)
    matrices = np.empty((len(flat), 3, 3))
    _exp(flat, matrices)
    return matrices.reshape(*np.shape(rotvecs), 3)


def log(matrices: Array) -> Array:
    """(..., 3, 3) -> (..., 3), with an angle of at most a half turn."""
    flat = np.array(matrices, dtype=float, order="C").reshape(-1, 3, 3)
    quats = np.empty((len(flat), 4))
    _logs(flat, quats)
    return quats[:, :3].reshape(*matrices.shape[:-2], 3)


def quat_xyzw(matrices: Array) -> Array:
    """(..., 3, 3) -> (..., 4) unit quaternions with w >= 0."""
    flat = np.array(matrices, dtype=float, order="C").reshape(-1, 3, 3)
    quats = np.empty((len(flat), 4))
    _quaternions(flat, quats)
    return quats.reshape(*matrices.shape[:-2], 4)


def from_quat_xyzw(quats: Array) -> Array:
    """(..., 4), of any non-zero length -> (..., 3, 3)."""
    quats = quats / np.linalg.norm(quats, axis=-1, keepdims=True)
    cross = hat(quats[..., :3])
    return np.eye(3) + 2 * quats[..., 3, None, None] * cross + 2 * cross @ cross


def from_rpy(roll: float, pitch: float, yaw: float) -> Array:
    """Roll, pitch and yaw about the fixed x, y and z axes, as in URDF."""
    about_x, about_y, about_z = exp(np.diag([roll, pitch, yaw]))
    return about_z @ about_y @ about_x


def aligning(source: Array, target: Array) -> Array:
    """The least rotation that takes one unit vector to another."""
    return nearest(np.outer(target, source) + 1e-7 * np.eye(3))


def nearest(matrices: Array) -> Array:
    """The rotation closest to each matrix in the Frobenius norm."""
    u, _, vt = np.linalg.svd(matrices)
    u[..., 2] *= np.sign(np.linalg.det(u @ vt))[..., None]
    return u @ vt


@inlined
def exp_into(x: float, y: float, z: float, out: Array) -> None:
    angle = math.sqrt(x * x + y * y + z * z) + 1e-100
    a = math.sin(angle) / angle
    b = 2 * (math.sin(angle / 2) / angle) ** 2
    out[0, 0], out[0, 1], out[0, 2] = 1 - b * (y * y + z * z), b * x * y - a * z, b * x * z + a * y
    out[1, 0], out[1, 1], out[1, 2] = b * x * y + a * z, 1 - b * (x * x + z * z), b * y * z - a * x
    out[2, 0], out[2, 1], out[2, 2] = b * x * z - a * y, b * y * z + a * x, 1 - b * (x * x + y * y)


@brief
def _exp(rotvecs: Array, out: Array) -> None:
    for n in range(len(rotvecs)):
        exp_into(rotvecs[n, 0], rotvecs[n, 1], rotvecs[n, 2], out[n])


@brief
def _quaternions(matrices: Array, out: Array) -> None:
    for n in range(len(matrices)):
        _quaternion_into(matrices[n], out[n])


@brief
def _logs(matrices: Array, out: Array) -> None:
    for n in range(len(matrices)):
        log_into(matrices[n], out[n])


@inlined
def log_into(matrix: Array, out: Array) -> None:
    """Leaves the rotation vector in the first three of four entries."""
    _quaternion_into(matrix, out)
    sine = math.sqrt(out[0] * out[0] + out[1] * out[1] + out[2] * out[2]) + 1e-300
    factor = 2 * math.atan2(sine, out[3]) / sine
    for axis in range(3):
        out[axis] *= factor


@inlined
def _quaternion_into(m: Array, q: Array) -> None:
    trace = m[0, 0] + m[1, 1] + m[2, 2]
    i = 0 if m[0, 0] >= max(m[1, 1], m[2, 2]) else (1 if m[1, 1] >= m[2, 2] else 2)
    j, k = (i + 1) % 3, (i + 2) % 3
    # Build on the largest component, so that nothing is divided by a small number.
    if trace >= m[i, i]:
        q[0], q[1], q[2], q[3] = m[2, 1] - m[1, 2], m[0, 2] - m[2, 0], m[1, 0] - m[0, 1], 1 + trace
    else:
        q[i], q[j], q[k], q[3] = 1 + 2 * m[i, i] - trace, m[j, i] + m[i, j], m[k, i] + m[i, k], m[k, j] - m[j, k]
    factor = (1.0 if q[3] >= 0 else -1.0) / math.sqrt(q[0] * q[0] + q[1] * q[1] + q[2] * q[2] + q[3] * q[3])
    for axis in range(4):
        q[axis] *= factor
