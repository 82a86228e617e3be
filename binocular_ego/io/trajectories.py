"""Pose files: TUM (stamp, position, quaternion xyzw) and KITTI (a 3 x 4 matrix, rows first)."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from binocular_ego.arrays import SECOND, Array
from binocular_ego.errors import InputError
from binocular_ego.geometry import poses, rotations
from binocular_ego.io.files import write_text
from binocular_ego.io.tables import Table, read_table, require_finite, require_increasing
from binocular_ego.messages import Trajectory

_TUM_COLUMNS = (
    {"timestamp", "time", "stamp", "t", "ts", "sec", "seconds"},
    *({axis, f"t{axis}", f"p{axis}", f"pos{axis}", f"position{axis}"} for axis in "xyz"),
    *({f"q{axis}", f"quat{axis}", f"orientation{axis}"} for axis in "xyzw"),
)
_UNITS = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}


@dataclass(frozen=True, eq=False)
class PoseFile:
    """(N, 4, 4) poses, and their (N,) times in seconds if the format has any."""

    poses: Array
    seconds: Array | None


def write_tum(path: Path, trajectory: Trajectory) -> None:
    rows = np.hstack([trajectory.poses[:, :3, 3], rotations.quat_xyzw(trajectory.poses[:, :3, :3])]).round(9) + 0.0
    lines = (
        f"{stamp // SECOND}.{stamp % SECOND:09d} " + " ".join(f"{value:.9f}" for value in row) + "\n"
        for stamp, row in zip(trajectory.stamps.tolist(), rows.tolist(), strict=True)
    )
    write_text(path, "".join(lines))


def read_poses(path: Path) -> PoseFile:
    table = read_table(path)
    require_finite(table, path)
    width = table.values.shape[1]
    if width == 8:
        return _read_tum(table, path)
    if width == 12:
        return _read_kitti(table, path)
    raise InputError(
        f"{path} has {width} numbers a line. Give a TUM file (8: time x y z qx qy qz qw) or a KITTI file "
        "(12: a 3 x 4 matrix), with a point as the decimal mark."
    )


def _read_tum(table: Table, path: Path) -> PoseFile:
    values = table.values * [_UNITS.get(unit, 1.0) for unit in table.units or [""]]
    named = [next((i for i, name in enumerate(table.names) if name in aliases), None) for aliases in _TUM_COLUMNS]
    if None not in named:
        values = values[:, np.array(named)]
    elif any(column not in (None, usual) for usual, column in enumerate(named)):
        raise InputError(f"{path}: the header's order is unclear. Name the columns: timestamp tx ty tz qx qy qz qw.")
    bad = np.abs(np.linalg.norm(values[:, 4:], axis=1) - 1) > 0.05
    if bad.any():
        raise InputError(
            f"{path}, line {table.lines[bad][0]}: the last four numbers are not a unit quaternion. "
            "The columns must be: time x y z qx qy qz qw."
        )
    order = np.argsort(values[:, 0], kind="stable")
    values = values[order]
    distinct = np.concatenate([[True], np.diff(values, axis=0).any(axis=1)])
    values = values[distinct]
    require_increasing(values[:, 0], table.lines[order][distinct], path)
    return PoseFile(poses.compose(rotations.from_quat_xyzw(values[:, 4:]), values[:, 1:4]), values[:, 0])


def _read_kitti(table: Table, path: Path) -> PoseFile:
    matrices = table.values.reshape(-1, 3, 4)
    nearest = rotations.nearest(matrices[:, :, :3])
    bad = np.abs(nearest - matrices[:, :, :3]).max(axis=(1, 2)) > 0.05
    if bad.any():
        raise InputError(
            f"{path}, line {table.lines[bad][0]}: the numbers are not a rotation and a translation. "
            "A KITTI line is a 3 x 4 matrix, rows first."
        )
    return PoseFile(poses.compose(nearest, matrices[:, :, 3]), None)
