"""A EuRoC (ASL) folder: cam0 and cam1, each with sensor.yaml, data.csv and data/."""

from __future__ import annotations

import re
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from binocular_ego.arrays import SECOND, Array
from binocular_ego.errors import InputError, RigError
from binocular_ego.geometry import poses, rotations
from binocular_ego.io.column_names import SECONDS, parse_name
from binocular_ego.io.recording import Recording
from binocular_ego.io.rows import read_rows
from binocular_ego.io.tables import require_increasing
from binocular_ego.io.yaml_files import read_yaml
from binocular_ego.rig.camera import Camera
from binocular_ego.rig.rig import Rig

_IS_FISHEYE = {"radial-tangential": False, "radtan": False, "plumb_bob": False, "none": False, "equidistant": True}


def is_euroc(folder: Path) -> bool:
    return any((folder / name).is_dir() for name in ("mav0", "cam0", "cam1"))


def open_euroc(folder: Path) -> Recording:
    folder = folder / "mav0" if (folder / "mav0").is_dir() else folder
    (left, body_T_left), (right, body_T_right) = (
        _read_sensor(folder / name / "sensor.yaml") for name in ("cam0", "cam1")
    )
    rig = Rig.fixed_pair(left, right, poses.between(body_T_left, body_T_right))
    return Recording.of_files(rig, [_read_listing(folder / name / "data.csv") for name in ("cam0", "cam1")])


def _read_sensor(path: Path) -> tuple[Camera, Array]:
    if not path.exists():
        raise RigError(f"There is no calibration: {path} is missing. Copy it from the sequence's download.")
    sensor = read_yaml(path)
    projection = str(sensor.get("camera_model", "pinhole")).lower()
    model = str(sensor.get("distortion_model")).lower()
    if projection != "pinhole" or model not in _IS_FISHEYE:
        raise RigError(
            f"{path} has a {projection}, {model} camera. Use pinhole, with radial-tangential or equidistant."
        )
    width, height = _numbers(sensor, "resolution", (2,), path)
    fx, fy, cx, cy = _numbers(sensor, "intrinsics", (4,), path)
    distortion = () if model == "none" else _numbers(sensor, "distortion_coefficients", (4, 5, 8), path)
    matrix = _numbers(sensor, "T_BS", (16,), path).reshape(4, 4)
    body_T_camera = poses.compose(rotations.nearest(matrix[:3, :3]), matrix[:3, 3])
    if np.abs(body_T_camera - matrix).max() > 0.01:
        raise RigError(f"{path}: T_BS is not a rigid transform. Give the 4 x 4 matrix, rows first.")
    try:
        return Camera(int(width), int(height), fx, fy, cx, cy, tuple(distortion), _IS_FISHEYE[model]), body_T_camera
    except RigError as error:
        raise RigError(f"{path}: {error}") from None


def _numbers(sensor: dict[str, Any], key: str, counts: tuple[int, ...], path: Path) -> Array:
    value = sensor.get(key.lower())
    try:
        numbers = np.array(value.get("data") if isinstance(value, dict) else value, dtype=float).ravel()
    except (TypeError, ValueError):
        numbers = np.array([])
    if len(numbers) not in counts or not np.isfinite(numbers).all():
        raise RigError(f"The calibration in {path} lacks a usable '{key}'. Give it as a list of {counts[0]} numbers.")
    return numbers


def _read_listing(path: Path) -> list[tuple[int, Path | None]]:
    """Each image's stamp and file, which is None if it is missing."""
    listing, lines, unit = list[tuple[int, Path | None]](), [], "ns"
    for row in read_rows(path):
        names = [cell for cell in row.cells if cell.lower().endswith((".png", ".jpg", ".jpeg", ".pgm"))]
        if row.is_comment or not (names or re.fullmatch(r"\d[\d.,eE+]*", next(filter(None, row.cells)))):
            unit = unit if listing else _time_unit(row.cells, path) or unit
            continue
        pattern = r"\d{1,19}" if SECONDS[unit] == 1e-9 else r"\d{1,19}([.,]\d+)?"
        cells = [cell.replace(",", ".") for cell in row.cells if re.fullmatch(pattern, cell)]
        stamps = [int(Decimal(cell) * round(SECONDS[unit] * SECOND)) for cell in cells]
        if len(stamps) != 1 or len(names) != 1 or stamps[0] >= 2**63:
            raise InputError(
                f"{path}, line {row.line}: expected a stamp in whole nanoseconds and an image's name. "
                "A spreadsheet may have rounded the stamp; use the original file."
            )
        image = path.parent / "data" / names[0]
        listing.append((stamps[0], image if image.exists() else None))
        lines.append(row.line)
    if not any(image for _, image in listing):
        raise InputError(f"{path} lists no images that are in {path.parent / 'data'}. Copy the sequence again.")
    require_increasing(np.array([stamp for stamp, _ in listing]), np.array(lines), path)
    return listing


def _time_unit(header: list[str], path: Path) -> str:
    for name in map(parse_name, re.split(r"\s+(?![\[(])", " ".join(header).strip())):
        if name.quantity == "time" and name.unit:
            if name.unit not in SECONDS:
                raise InputError(f"{path} gives its stamps in {name.unit!r}. Give them in ns, us, ms or s.")
            return name.unit
    return ""
