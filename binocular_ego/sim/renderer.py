"""Ray casting through a camera's own lens model, with filtered textures and smoothed edges."""

from __future__ import annotations

import math

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.compiled import compiled, inlined
from binocular_ego.rig.camera import Camera
from binocular_ego.sim.textures import LEVEL_STARTS, LEVELS, SIDE
from binocular_ego.sim.world import BRIGHTNESS, CONTRAST, OFFSET_U, OFFSET_V, TEXELS_PER_METRE, TEXTURE, World

_TILE = 16
_EDGE_SAMPLES = 4


class Renderer:
    def __init__(self, camera: Camera) -> None:
        self._shape = (camera.height, camera.width)
        grid = np.stack(np.meshgrid(np.arange(camera.width + 1), np.arange(camera.height + 1)), axis=-1)
        rays = camera.unproject(grid.reshape(-1, 2))
        self._rays = np.nan_to_num(rays, nan=1e-3).reshape(camera.height + 1, camera.width + 1, 3)

    def render(self, world: World, world_T_camera: Array) -> Array:
        """The noise-free image, in float32 grey levels."""
        rays = (self._rays.reshape(-1, 3) @ world_T_camera[:3, :3].T).reshape(self._rays.shape)
        boxes = world.boxes - world_T_camera[:3, 3]
        image, hits = np.empty(self._shape, np.float32), np.empty(self._shape, np.int64)
        _render(rays, boxes, world.faces, world.textures, image, hits, np.empty(len(boxes), np.int64), np.empty((3, 3)))
        return image


@compiled
def _render(
    rays: Array, boxes: Array, faces: Array, textures: Array, image: Array, hits: Array, near: Array, ray: Array
) -> None:
    """`ray` holds a direction and its change to the next pixel across and down. Boxes are relative to the camera."""
    height, width = image.shape
    for samples in (1, _EDGE_SAMPLES):
        for top in range(0, height, _TILE):
            for left in range(0, width, _TILE):
                bottom, right = min(top + _TILE, height), min(left + _TILE, width)
                count = _boxes_in_tile(rays[(top + bottom) // 2, (left + right) // 2], rays[top, left], boxes, near)
                for y in range(top, bottom):
                    for x in range(left, right):
                        if samples > 1 and not _is_edge(hits, y, x):
                            continue
                        total = 0.0
                        for sample in range(samples * samples):
                            # A sheared grid puts every sample in a row and a column of its own.
                            i, j = sample // samples, sample % samples
                            across = (j + (i + 0.5) / samples) / samples - 0.5
                            down = (i + (j + 0.5) / samples) / samples - 0.5
                            for axis in range(3):
                                ray[1, axis] = rays[y, x + 1, axis] - rays[y, x, axis]
                                ray[2, axis] = rays[y + 1, x, axis] - rays[y, x, axis]
                                ray[0, axis] = rays[y, x, axis] + across * ray[1, axis] + down * ray[2, axis]
                            box, face, distance = _first_hit(ray, boxes, near, count)
                            total += _shade(ray, distance, boxes, box, face, faces, textures)
                            if samples == 1:
                                hits[y, x] = 6 * box + face
                        image[y, x] = total / (samples * samples)


@inlined
def _is_edge(hits: Array, y: int, x: int) -> bool:
    height, width = hits.shape
    here = hits[y, x]
    sideways = hits[y, max(x - 1, 0)] != here or hits[y, min(x + 1, width - 1)] != here
    return bool(sideways or hits[max(y - 1, 0), x] != here or hits[min(y + 1, height - 1), x] != here)


@inlined
def _boxes_in_tile(centre: Array, corner: Array, boxes: Array, near: Array) -> int:
    spread = 1.5 * math.acos(min(centre[0] * corner[0] + centre[1] * corner[1] + centre[2] * corner[2], 1.0))
    count = 0
    for box in range(1, len(boxes)):
        along = distance2 = radius2 = 0.0
        for axis in range(3):
            middle = (boxes[box, 0, axis] + boxes[box, 1, axis]) / 2
            along += middle * centre[axis]
            distance2 += middle * middle
            radius2 += (boxes[box, 1, axis] - middle) ** 2
        off_axis = math.acos(max(min(along / math.sqrt(distance2), 1.0), -1.0))
        if radius2 >= distance2 or off_axis < spread + math.asin(math.sqrt(radius2 / distance2)):
            near[count] = box
            count += 1
    return count


@inlined
def _first_hit(ray: Array, boxes: Array, near: Array, count: int) -> tuple[int, int, float]:
    inverse = (1 / ray[0, 0], 1 / ray[0, 1], 1 / ray[0, 2])
    best, best_box, best_face = math.inf, 0, 0
    for axis in range(3):
        end = 1 if inverse[axis] > 0 else 0
        if boxes[0, end, axis] * inverse[axis] < best:
            best, best_face = boxes[0, end, axis] * inverse[axis], 2 * axis + end
    for index in range(count):
        box, enter, leave, face = near[index], 0.0, best, -1
        for axis in range(3):
            end = 0 if inverse[axis] > 0 else 1
            if boxes[box, end, axis] * inverse[axis] > enter:
                enter, face = boxes[box, end, axis] * inverse[axis], 2 * axis + end
            leave = min(leave, boxes[box, 1 - end, axis] * inverse[axis])
        if face >= 0 and enter < leave:
            best, best_box, best_face = enter, box, face
    return best_box, best_face, best


@inlined
def _shade(ray: Array, distance: float, boxes: Array, box: int, face: int, faces: Array, textures: Array) -> float:
    normal = face // 2
    a, b = (normal + 1) % 3, (normal + 2) % 3
    density = faces[box, face, TEXELS_PER_METRE]
    u = (distance * ray[0, a] - boxes[box, 0, a]) * density + faces[box, face, OFFSET_U]
    v = (distance * ray[0, b] - boxes[box, 0, b]) * density + faces[box, face, OFFSET_V]
    # The pixel's footprint on the face: several taps along its long side, blurred to the width of its short side.
    reach, slope_a, slope_b = distance * density, ray[0, a] / ray[0, normal], ray[0, b] / ray[0, normal]
    long_u, long_v = reach * (ray[1, a] - slope_a * ray[1, normal]), reach * (ray[1, b] - slope_b * ray[1, normal])
    short_u, short_v = reach * (ray[2, a] - slope_a * ray[2, normal]), reach * (ray[2, b] - slope_b * ray[2, normal])
    if long_u * long_u + long_v * long_v < short_u * short_u + short_v * short_v:
        long_u, long_v, short_u, short_v = short_u, short_v, long_u, long_v
    length = math.sqrt(long_u * long_u + long_v * long_v) + 1e-9
    taps = int(min(length / max(math.sqrt(short_u * short_u + short_v * short_v), 1.0) + 0.7, 6.0)) or 1
    blur = min(math.log2(max(length / taps, 1.0)), LEVELS - 1.001)
    level, texture, total = int(blur), int(faces[box, face, TEXTURE]), 0.0
    for tap in range(taps):
        along = (tap + 0.5) / taps - 0.5
        tap_u, tap_v = u + along * long_u, v + along * long_v
        total += (1 + level - blur) * _texel(textures, texture, level, tap_u, tap_v)
        if blur > level:
            total += (blur - level) * _texel(textures, texture, level + 1, tap_u, tap_v)
    return float(faces[box, face, BRIGHTNESS] + faces[box, face, CONTRAST] * total / taps)


@inlined
def _texel(textures: Array, texture: int, level: int, u: float, v: float) -> float:
    side, start = SIDE >> level, LEVEL_STARTS[level]
    u, v = u / (1 << level) - 0.5, v / (1 << level) - 0.5
    column, row = math.floor(u), math.floor(v)
    u, v = u - column, v - row
    left, right = column & (side - 1), (column + 1) & (side - 1)
    upper, lower = start + (row & (side - 1)) * side, start + ((row + 1) & (side - 1)) * side
    top = textures[texture, upper + left] * (1 - u) + textures[texture, upper + right] * u
    return float(top * (1 - v) + (textures[texture, lower + left] * (1 - u) + textures[texture, lower + right] * u) * v)
