"""Which faces of the world show in a tile of the image, and how much of each pixel they cover."""

from __future__ import annotations

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.compiled import inlined
from binocular_ego.geometry.tuples import Vector, along, cross, scaled, turned

TILE = 16
MAX_FACES = 8
_EDGE_SAMPLES = 4


@inlined
def cover_tile(
    corners: Array, pose: Array, boxes: Array, near: Array, hits: Array, shown: Array, coverage: Array
) -> int:
    """From the rays through the pixels' corners, fills rows of `shown` and `coverage`, and returns how many."""
    count = _boxes_in_tile(corners, pose, boxes, near)
    shown[0] = _first_hit(_ray(corners, pose, 0, 0), boxes, near, count)
    plain = count == (shown[0] >= 6)
    for y, x in ((0, TILE), (TILE, 0), (TILE, TILE)):
        plain &= _first_hit(_ray(corners, pose, y, x), boxes, near, count) == shown[0]
    for i in range(TILE * TILE):
        coverage[0, i] = plain
    if plain:
        return 1
    for y in range(TILE + 1):
        for x in range(TILE + 1):
            hits[y, x] = _first_hit(_ray(corners, pose, y, x), boxes, near, count)
    faces = 1
    for y in range(TILE):
        for x in range(TILE):
            if hits[y, x] == hits[y, x + 1] == hits[y + 1, x] == hits[y + 1, x + 1]:
                faces = _cover(hits[y, x], y * TILE + x, 1.0, faces, shown, coverage)
                continue
            corner, right, below = (
                _ray(corners, pose, y, x),
                _ray(corners, pose, y, x + 1),
                _ray(corners, pose, y + 1, x),
            )
            for sample in range(_EDGE_SAMPLES**2):
                # A sheared grid puts every sample in a row and a column of its own.
                i, j = sample // _EDGE_SAMPLES, sample % _EDGE_SAMPLES
                across, down = (
                    (j + (i + 0.5) / _EDGE_SAMPLES) / _EDGE_SAMPLES,
                    (i + (j + 0.5) / _EDGE_SAMPLES) / _EDGE_SAMPLES,
                )
                hit = _first_hit(
                    along(along(scaled(corner, 1 - across - down), right, across), below, down), boxes, near, count
                )
                faces = _cover(hit, y * TILE + x, 1 / _EDGE_SAMPLES**2, faces, shown, coverage)
    return faces


@inlined
def _cover(hit: int, pixel: int, share: float, faces: int, shown: Array, coverage: Array) -> int:
    slot = 0
    while slot < min(faces, MAX_FACES - 1) and shown[slot] != hit:
        slot += 1
    if slot == faces:
        shown[slot] = hit
        for i in range(TILE * TILE):
            coverage[slot, i] = 0
    coverage[slot, pixel] += share
    return max(faces, slot + 1)


@inlined
def _ray(corners: Array, pose: Array, y: int, x: int) -> Vector:
    return turned(pose, (corners[y, x, 0], corners[y, x, 1], corners[y, x, 2]))


@inlined
def _boxes_in_tile(corners: Array, pose: Array, boxes: Array, near: Array) -> int:
    middle = scaled(_ray(corners, pose, TILE // 2, TILE // 2), -0.1)  # Widens the tile, whose sides a lens may bend.
    a, b = along(middle, _ray(corners, pose, 0, 0), 1.0), along(middle, _ray(corners, pose, 0, TILE), 1.0)
    c, d = along(middle, _ray(corners, pose, TILE, TILE), 1.0), along(middle, _ray(corners, pose, TILE, 0), 1.0)
    count = 0
    for box in range(1, len(boxes)):
        inside = True
        for inwards in (cross(a, b), cross(b, c), cross(c, d), cross(d, a), scaled(middle, -1.0)):
            furthest = 0.0
            for axis in range(3):
                furthest += max(inwards[axis] * boxes[box, 0, axis], inwards[axis] * boxes[box, 1, axis])
            inside &= furthest >= 0
        near[count] = box
        count += inside
    return count


@inlined
def _first_hit(ray: Vector, boxes: Array, near: Array, count: int) -> int:
    """Six times the box, plus its face."""
    inverse = (1 / ray[0], 1 / ray[1], 1 / ray[2])
    far, close = (
        (np.int64(inverse[0] > 0), np.int64(inverse[1] > 0), np.int64(inverse[2] > 0)),
        (np.int64(inverse[0] < 0), np.int64(inverse[1] < 0), np.int64(inverse[2] < 0)),
    )
    x, y, z = _crossings(boxes[0], far, inverse)
    best = min(x, y, z)
    hit = far[0] if best == x else 2 + far[1] if best == y else 4 + far[2]
    for index in range(count):
        x, y, z = _crossings(boxes[near[index]], close, inverse)
        enter = max(x, y, z)
        if 0 < enter < best and enter < min(_crossings(boxes[near[index]], far, inverse)):
            best, hit = (
                enter,
                6 * near[index] + (close[0] if enter == x else 2 + close[1] if enter == y else 4 + close[2]),
            )
    return int(hit)


@inlined
def _crossings(box: Array, ends: tuple[np.int64, np.int64, np.int64], inverse: Vector) -> Vector:
    return box[ends[0], 0] * inverse[0], box[ends[1], 1] * inverse[1], box[ends[2], 2] * inverse[2]
