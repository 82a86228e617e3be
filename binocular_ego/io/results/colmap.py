"""A scan and its pictures as COLMAP's text model, in the folders that splatting and meshing programs expect."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.geometry import poses, rotations
from binocular_ego.geometry.cloud import Cloud
from binocular_ego.io.files import make_folder, write_text
from binocular_ego.mapping.dense.photos import Photo
from binocular_ego.rig.rig import SIDES

_MOST_POINTS, _MOST_FOR_EACH_PHOTO = 100_000, 4000
_CELL = 16  # Pixels. In each cell, only the nearest surface is taken to be seen.
_DEPTH_OF_SURFACE = 1.15


def write_colmap(folder: Path, scan: Cloud, photos: Sequence[Photo]) -> None:
    """A point's track is its projection into the pictures that face it. One with fewer than two is left out."""
    rng = np.random.default_rng(0)
    cloud = scan[rng.permutation(len(scan))[:_MOST_POINTS]]
    seen = [_seen(cloud, photo) for photo in photos]
    counts = np.bincount(np.concatenate([rows for rows, _ in seen]), minlength=len(cloud))
    tracks = defaultdict[int, list[str]](list)
    cameras, images, model = [], [], folder / "sparse/0"
    for each in (model, folder / "images"):
        make_folder(each)
    for number, (photo, (rows, pixels)) in enumerate(zip(photos, seen, strict=True), 1):
        name = f"{SIDES[photo.side]}_{photo.stamp}.jpg"
        (folder / "images" / name).write_bytes(photo.jpeg)
        width, height = photo.size
        cameras.append(f"{number} PINHOLE {width} {height} {photo.focal} {photo.focal} {width / 2} {height / 2}")
        camera_T_world = poses.inverse(photo.frame_T_camera)
        numbers = [*np.roll(rotations.quat_xyzw(camera_T_world[:3, :3]), 1), *camera_T_world[:3, 3]]
        kept = counts[rows] > 1
        images.append(f"{number} {_joined(numbers)} {number} {name}")
        images.append(
            " ".join(f"{x:.2f} {y:.2f} {row + 1}" for (x, y), row in zip(pixels[kept], rows[kept], strict=True))
        )
        for index, row in enumerate(rows[kept].tolist()):
            tracks[row].append(f"{number} {index}")
    assert cloud.colours is not None
    points = [
        f"{row + 1} {_joined(cloud.points[row])} {_joined(cloud.colours[row])} 0 {' '.join(track)}"
        for row, track in sorted(tracks.items())
    ]
    for name, lines in (("cameras", cameras), ("images", images), ("points3D", points)):
        write_text(model / f"{name}.txt", "".join(line + "\n" for line in lines))


def _seen(cloud: Cloud, photo: Photo) -> tuple[Array, Array]:
    """Rows, and their pixels. COLMAP counts those from the picture's outer corner."""
    assert cloud.normals is not None
    turn, centre = photo.frame_T_camera[:3, :3], photo.frame_T_camera[:3, 3]
    local = (cloud.points - centre) @ turn
    pixels = photo.focal * local[:, :2] / np.maximum(local[:, 2:], 1e-9) + np.divide(photo.size, 2)
    rows = np.flatnonzero((local[:, 2] > 0) & ((pixels > 0.5) & (pixels + 0.5 < photo.size)).all(axis=1))
    cells = tuple((pixels[rows] // _CELL).astype(int).T)
    nearest = np.full(np.floor_divide(photo.size, _CELL) + 1, np.inf)
    np.minimum.at(nearest, cells, local[rows, 2])
    is_facing = np.einsum("ni,ni->n", cloud.normals[rows], cloud.points[rows] - centre) < 0
    rows = rows[is_facing & (local[rows, 2] < _DEPTH_OF_SURFACE * nearest[cells])][:_MOST_FOR_EACH_PHOTO]
    return rows, pixels[rows]


def _joined(numbers: Sequence[float] | Array) -> str:
    return " ".join(f"{each:.9g}" for each in numbers)
