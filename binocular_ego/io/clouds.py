"""Point clouds and tables of pairs, from files and from PointCloud2 messages."""

from __future__ import annotations

import codecs
import re
from pathlib import Path
from typing import Any

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.errors import InputError
from binocular_ego.io.cloud_formats import MAX_POINTS, Columns, read_pcd, read_ply
from binocular_ego.io.files import MEGABYTE, read_text, replacing
from binocular_ego.io.tables import Table, read_table
from binocular_ego.registration.types import Cloud

MAX_BYTES = 2048 * MEGABYTE
COVARIANCE_NAMES = ("cov_xx", "cov_xy", "cov_xz", "cov_yy", "cov_yz", "cov_zz")
_UPPER = np.triu_indices(3)
_AXES = {
    "x": ("x", "e", "east", "easting"),
    "y": ("y", "n", "north", "northing"),
    "z": ("z", "h", "height", "elevation", "up"),
}
_METRES = {"mm": 1e-3, "cm": 1e-2, "km": 1e3, "ft": 0.3048}
_ROW_LABELS = ("id", "no", "nr", "index", "point", "pointid", "name", "row", "pt")
_FIELD_TYPES = ("", "i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8")


def read_cloud(path: str | Path) -> Cloud:
    """PLY, PCD, KITTI .bin, .npy, or a table. Points that are NaN stay, so that rows still correspond."""
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix in (".ply", ".pcd"):
        data = _read_bytes(path)
        data = (
            read_text(path, MAX_BYTES).encode() if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else data
        )
        try:
            return cloud_of(
                (read_ply if suffix == ".ply" else read_pcd)(
                    data.removeprefix(codecs.BOM_UTF8) + b"\n" * (b"ascii" in data[:2000])
                ),
                str(path),
            )
        except (ValueError, KeyError, IndexError, TypeError, StopIteration) as error:
            cause = error if isinstance(error, ValueError) else "its header is incomplete"
            raise InputError(f"{path} is not a sound {suffix[1:].upper()} file: {cause}. Export it again.") from None
    if suffix == ".bin":
        if len(data := _read_bytes(path)) % 16:
            raise InputError(
                f"{path} is cut short, or is not a KITTI scan of four 32-bit floats a point. Check the file."
            )
        return Cloud(np.frombuffer(data, "<f4").reshape(-1, 4)[:, :3].astype(float))
    table = _read_numbers(path)
    if named := _named_columns(table):
        return cloud_of(named, str(path))
    values = _without_row_labels(table, 3, path)
    if values.shape[1] < 3:
        raise InputError(f"{path} has {values.shape[1]} numbers a row. Give x, y and z.")
    return Cloud(values[:, :3])


def read_pairs(path: str | Path) -> tuple[Cloud, Cloud]:
    """One table of source x, y, z and then target x, y, z."""
    path = Path(path)
    if path.suffix.lower() in (".ply", ".pcd", ".bin"):
        raise InputError(f"{path} is one scan. Give the scan to align it with too.")
    table = _read_numbers(path)
    places = [_place_in_pair(name) for name in table.names]
    if sorted(place for place in places if place is not None) == list(range(6)):
        values = _in_metres(table)[:, [places.index(place) for place in range(6)]]
    elif (values := _without_row_labels(table, 6, path)).shape[1] != 6:
        raise InputError(
            f"{path} has {values.shape[1]} numbers a row. Give six (source x y z, target x y z), or two files."
        )
    elif (axes := "".join(re.sub("[^xyz]", "", name) for name in table.names[-6:])) != "xyzxyz" and len(axes) == 6:
        raise InputError(f"{path}: the header's order is unclear. Put the columns as source x y z, then target x y z.")
    return Cloud(values[:, :3]), Cloud(values[:, 3:])


def cloud_of(columns: Columns, source: str) -> Cloud:
    columns = {name.replace("_", ""): values for name, values in columns.items()}
    if not set("xyz") <= set(columns):
        raise InputError(f"{source} has no fields x, y and z. Export the points with them.")
    points = np.column_stack([columns[axis] for axis in "xyz"]).astype(float)
    parts = [columns[key] for name in COVARIANCE_NAMES if (key := name.replace("_", "")) in columns]
    if not parts:
        return Cloud(points)
    if len(parts) < 6:
        raise InputError(f"{source} has only some of {', '.join(COVARIANCE_NAMES)}. Give all six.")
    covariances = np.empty((len(points), 3, 3))
    covariances[:, _UPPER[0], _UPPER[1]] = covariances[:, _UPPER[1], _UPPER[0]] = np.column_stack(parts)
    return Cloud(points, covariances)


def cloud_of_message(message: Any, source: str) -> Cloud:
    """From anything with the fields of a PointCloud2."""
    order, shape = ">" if message.is_bigendian else "<", (message.height, message.width)
    try:
        columns = {
            field.name.lower(): np.ndarray(
                shape,
                order + _FIELD_TYPES[field.datatype],
                message.data,
                field.offset,
                (message.row_step, message.point_step),
            ).ravel()
            for field in message.fields
            if field.name.lower() in ("x", "y", "z", *COVARIANCE_NAMES)
            and shape[0] * shape[1] <= min(MAX_POINTS, len(message.data))
        }
    except (TypeError, ValueError, IndexError):
        raise InputError(f"{source} holds less data than its fields and size say. Check its publisher.") from None
    return cloud_of(columns, source)


def write_ply(path: Path, cloud: Cloud) -> None:
    names = ["x", "y", "z", *(() if cloud.covariances is None else COVARIANCE_NAMES)]
    values = (
        cloud.points
        if cloud.covariances is None
        else np.hstack([cloud.points, cloud.covariances[:, _UPPER[0], _UPPER[1]]])
    )
    properties = "".join(f"property double {name}\n" for name in names)
    with replacing(path) as partial, partial.open("wb") as file:
        file.write(
            f"ply\nformat binary_little_endian 1.0\nelement vertex {len(cloud)}\n{properties}end_header\n".encode()
        )
        file.write(values.astype("<f8").tobytes())


def _read_bytes(path: Path) -> bytes:
    try:
        if path.stat().st_size > MAX_BYTES or not path.is_file():
            raise InputError(
                f"{path} is not a file of at most {MAX_BYTES // MEGABYTE} MB. Check the path, or thin the scan."
            )
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def _read_numbers(path: Path) -> Table:
    if path.suffix.lower() != ".npy":
        return read_table(path, gaps=True)
    try:
        values = np.load(path, mmap_mode="r", allow_pickle=False)
        if values.dtype.names:
            names = tuple(name.lower() for name in values.dtype.names)
            return Table(
                np.column_stack([values[name].ravel() for name in values.dtype.names]).astype(float),
                np.zeros(0),
                names,
                (),
            )
        if values.dtype.kind not in "fiu" or values.ndim not in (2, 3) or values.size > 16 * MAX_POINTS:
            raise ValueError
        values = values.T if values.ndim == 2 and len(values) == 3 and values.shape[1] > 16 else values
        return Table(np.array(values, float).reshape(-1, values.shape[-1]), np.zeros(0), (), ())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (ValueError, EOFError, AttributeError):
        raise InputError(
            f"{path} is not a whole array of numbers with one row for each point. Save it again."
        ) from None


def _in_metres(table: Table) -> Array:
    return table.values * [_METRES.get(unit, 1.0) for unit in table.units or [""]]


def _named_columns(table: Table) -> Columns:
    columns = dict(zip(table.names, _in_metres(table).T, strict=False))
    found = {axis: next((columns[name] for name in names if name in columns), None) for axis, names in _AXES.items()}
    return {} if any(column is None for column in found.values()) else columns | found  # type: ignore[return-value,operator]


def _place_in_pair(name: str) -> int | None:
    for first, marks in ((0, "source|src|from|model|s|1|a"), (3, "target|tgt|dst|to|t|2|b")):
        if match := re.fullmatch(f"(?:{marks})([xyz])|([xyz])(?:{marks})", name):
            return first + "xyz".index(match[1] or match[2])
    return None


def _without_row_labels(table: Table, width: int, path: Path) -> Array:
    """A first column of point numbers is dropped if the header says so. With no header it is too easily taken for x."""
    values = _in_metres(table)
    if values.shape[1] <= width:
        return values
    if table.names and table.names[0] in _ROW_LABELS:
        return values[:, 1:]
    first = values[:, 0]
    if len(table.lines) > 2 and (first == np.round(first)).all() and (np.diff(first) > 0).all():
        if values.shape[1] == 7 == width + 1:
            return values[:, 1:]
        raise InputError(
            f"The first column of {path} could be point numbers or x. Add a header line that names x, y and z."
        )
    return values
