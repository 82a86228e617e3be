"""Pictures of a chessboard through known lenses."""

from functools import cache

import cv2
import numpy as np

from binocular_ego.geometry import poses, rotations

COLUMNS, ROWS, SQUARE = 9, 6, 0.04


@cache
def _rays(camera):
    pixels = np.indices((camera.width, camera.height), float).T.reshape(-1, 2)
    return np.nan_to_num(camera.unproject(pixels)).reshape(camera.height, camera.width, 3).astype(np.float32)


def picture(camera, camera_T_board, rng, blur=0.7):
    """Each pixel takes the exact share of it that is white, as far as the board is flat across it."""
    origin, turn = poses.inverse(camera_T_board)[:3, 3], camera_T_board[:3, :3].astype(np.float32)
    rays = _rays(camera) @ turn
    with np.errstate(all="ignore"):
        reach = -origin[2] / rays[..., 2]
        x, y = (
            (origin[axis] + reach * rays[..., axis]) / SQUARE + (count + 1) / 2
            for axis, count in enumerate((COLUMNS, ROWS))
        )
        waves = []
        for along in (x, y):
            half = np.hypot(*np.gradient(along)) / 2 + 1e-6
            waves.append((np.abs((along + half) % 2 - 1) - np.abs((along - half) % 2 - 1)) / (2 * half))
        inside = [
            (np.minimum(np.minimum(x, COLUMNS + 1 - x), np.minimum(y, ROWS + 1 - y)) > -edge) & (reach > 0)
            for edge in (0, 0.8)
        ]
        light = np.where(inside[0], 125 - 90 * waves[0] * waves[1], np.where(inside[1], 215, 90)).astype(np.float32)
    light = cv2.GaussianBlur(light, (0, 0), blur) + 2 * rng.standard_normal(light.shape, np.float32)
    return np.clip(light, 0, 255).astype(np.uint8)


def held_at(camera, rng, nearest=0.6):
    """left_T_board, anywhere in the picture, tilted, and now and then upside down."""
    ray = camera.unproject(rng.uniform(0.27, 0.73, (1, 2)) * [camera.width, camera.height])[0]
    turn = rotations.exp(rng.uniform(-0.55, 0.55, 3)) @ rotations.exp(np.array([0, 0, np.pi * rng.integers(2)]))
    return poses.compose(turn, ray * rng.uniform(1, 1.5) * nearest)


def write_views(folder, views):
    """From (left, right) pictures."""
    for side, name in enumerate(("left", "right")):
        (folder / name).mkdir(parents=True)
        for index, pair in enumerate(views):
            cv2.imwrite(str(folder / name / f"{name}{index}.png"), pair[side])
    return folder / "left", folder / "right"
