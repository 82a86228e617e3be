"""Faults that can be added to any recording, real or simulated. Each takes a recording and gives it back spoilt."""

from collections import Counter
from dataclasses import replace
from functools import cache, partial

import cv2
import numpy as np

from binocular_ego.arrays import unit
from binocular_ego.geometry import poses
from binocular_ego.sensors.events import ImageEvent, JointEvent
from binocular_ego.sim.simulation import START


def pictures(recording):
    """Each camera's events."""
    images = [event for event in recording.events(Counter()) if isinstance(event, ImageEvent)]
    return [[event for event in images if event.side == side] for side in range(2)]


def with_pictures(recording, change):
    """`change` takes a picture's number and its event, and gives another event or None."""

    def events(counts):
        numbers = Counter()
        for event in recording.events(counts):
            if isinstance(event, ImageEvent):
                numbers[event.side] += 1
                event = change(numbers[event.side] - 1, event)
            yield from [event] if event else []

    return replace(recording, events=events)


def painted(recording, paint):
    """`paint` takes an image and its event."""
    return with_pictures(recording, lambda _, event: replace(event, decode=lambda: paint(event.decode(), event)))


def with_readings(recording, change):
    """`change` takes the seconds since the first reading, and the joints' positions."""

    def events(counts):
        first = None
        for event in recording.events(counts):
            if isinstance(event, JointEvent):
                first = first or event.stamp
                event = replace(event, positions=list(change((event.stamp - first) / 1e9, np.array(event.positions))))
            yield event

    return replace(recording, events=events)


def without(recording, numbers):
    return with_pictures(recording, lambda number, event: None if number in numbers else event)


def shown(recording, source):
    """Each event shows the picture whose side and number `source` gives for its own, if there is one."""
    every = pictures(recording)

    def change(number, event):
        side, number = source(event.side, number)
        return replace(event, decode=every[side][number].decode) if 0 <= number < len(every[side]) else None

    return with_pictures(recording, change)


def frozen(recording, numbers, sides=(0, 1)):
    return shown(recording, lambda side, number: (side, numbers[0] if side in sides and number in numbers else number))


def out_of_step(recording, frames, since=0):
    return shown(recording, lambda side, number: (side, number + side * frames * (number >= since)))


def swapped(recording):
    return shown(recording, lambda side, number: (1 - side, number))


def turned_over(recording, since):
    """From that picture on, each is the other camera's, upside down."""
    exchanged = shown(recording, lambda side, number: (1 - side if number >= since else side, number))
    return with_pictures(
        exchanged, lambda n, event: replace(event, decode=lambda: cv2.flip(event.decode(), -1)) if n >= since else event
    )


def with_bands(recording, cycles, depth):
    """The darkest rows lose that share of their light."""

    def paint(image, event):
        phases = 2 * np.pi * (cycles * np.arange(len(image))[:, None] / len(image) + event.stamp % 10**9 * 1.07e-7)
        return (image * (1 - depth * (1 + np.sin(phases)) / 2)).astype(np.uint8)

    return painted(recording, paint)


def darkened(recording, numbers):
    def noise(event):
        return np.random.default_rng(event.stamp).poisson(3, event.decode().shape).astype(np.uint8)

    return with_pictures(
        recording, lambda n, event: replace(event, decode=partial(noise, event)) if n in numbers else event
    )


def _sized(recording, change):
    height, width = change(pictures(recording)[0][0].decode()).shape
    cameras = tuple(replace(camera, width=width, height=height) for camera in recording.rig.cameras)
    spoilt = painted(recording, lambda image, _: np.ascontiguousarray(change(image)))
    return replace(spoilt, rig=replace(recording.rig, cameras=cameras))


def resized(recording, factor):
    """The description states the new size, but keeps its old focal length and centre. So does `cropped`."""
    return _sized(recording, lambda image: cv2.resize(image, None, fx=factor, fy=factor, interpolation=cv2.INTER_AREA))


def cropped(recording, left=0.0, top=0.0, right=0.0, bottom=0.0):
    height, width = recording.rig.cameras[0].height, recording.rig.cameras[0].width
    rows, columns = (
        slice(round(size * low), round(size * (1 - high)))
        for size, low, high in ((height, top, bottom), (width, left, right))
    )
    return _sized(recording, lambda image: image[rows, columns])


def _placement(recording):
    """From an image's event to body_T_camera."""
    readings = [event for event in recording.events(Counter()) if isinstance(event, JointEvent)]
    stamps, courses = [each.stamp for each in readings], np.transpose([each.positions for each in readings])
    return lambda event: recording.rig.chains[event.side].pose(
        np.array([np.interp(event.stamp, stamps, course) for course in courses])
    )


def with_deck(recording, share, seed=0, drop=1.0):
    """A patterned round deck, `drop` baselines below the cameras, fills that share of a level view's height."""
    rig, place = recording.rig, _placement(recording)
    level, camera = rig.chains[0].pose(np.zeros(len(rig.joints))), rig.cameras[0]
    edge = camera.unproject(np.array([[camera.cx, (1 - share) * camera.height]]))[0]
    depth = drop * rig.baseline
    reach = depth * edge[2] / edge[1]
    pattern = cv2.resize(
        np.random.default_rng(seed).uniform(20, 235, (90, 90)), (900, 900), interpolation=cv2.INTER_NEAREST
    )
    pattern = cv2.GaussianBlur(pattern.astype(np.float32), (0, 0), 1.5)

    @cache
    def rays(side):
        pixels = np.indices((camera.height, camera.width))[::-1].reshape(2, -1).T
        return np.nan_to_num(rig.cameras[side].unproject(pixels)).astype(np.float32)

    def paint(image, event):
        pose = (np.linalg.inv(level) @ place(event)).astype(np.float32)
        x, y, z = (pose[:3, :3] @ rays(event.side).T).reshape(3, *image.shape)
        lengths = np.float32(depth - pose[1, 3]) / np.maximum(y, 1e-6)
        across, ahead = ((pose[axis, 3] + lengths * part) / np.float32(reach) for axis, part in ((0, x), (2, z)))
        deck = cv2.remap(pattern, 450 + 440 * across, 450 + 440 * ahead, cv2.INTER_LINEAR)
        noise = np.random.default_rng(event.stamp + event.side).normal(0, 1.5, image.shape)
        return np.where(np.hypot(across, ahead) < 1, np.clip(deck + noise, 0, 255), image).astype(np.uint8)

    return painted(recording, paint)


def with_projector(recording, sim=None, seed=0, spacing=12.0, radius=1.3, brightness=140):
    """Dots from between the cameras. They fall on a simulation's scene, or else 20 baselines away."""
    rig, place, rng = recording.rig, _placement(recording), np.random.default_rng(seed)
    left, right = (chain.pose(np.zeros(len(rig.joints))) for chain in rig.chains)
    camera, origin = rig.cameras[0], (2 * left[:3, 3] + right[:3, 3]) / 3
    spread = 0.65 * np.array([camera.width, camera.height])
    slopes = rng.uniform(-spread, spread, (round(4 * spread.prod() / spacing**2), 2)) / camera.focal
    rays = unit(np.column_stack([slopes, np.ones(len(slopes))])) @ left[:3, :3].T

    def lengths(event):
        if sim is None:
            return np.full(len(rays), 20 * rig.baseline)
        body = sim.scene.route((event.stamp - START) / 1e9)
        crossings = (sim.scene.world.boxes - body[:3] @ [*origin, 1])[:, :, None] / (rays @ body[:3, :3].T)
        enter, leave = crossings.min(axis=1).max(axis=2), crossings.max(axis=1).min(axis=2)
        return np.minimum(np.where((enter > 0) & (enter < leave), enter, np.inf).min(axis=0), leave[0])

    def paint(image, event):
        pose, lens = place(event), rig.cameras[event.side]
        pixels = lens.project((origin + rays * lengths(event)[:, None] - pose[:3, 3]) @ pose[:3, :3])
        pixels, light = pixels[lens.sees(pixels, 1)], np.zeros(image.shape, np.float32)
        for corner in np.ndindex(2, 2):
            cells = pixels.astype(int) + corner
            np.add.at(light, (cells[:, 1], cells[:, 0]), np.prod(1 - np.abs(pixels - cells), axis=1))
        light = cv2.GaussianBlur(light, (0, 0), radius) * (2 * np.pi * radius**2 * brightness)
        return np.minimum(image + light, 255).astype(np.uint8)

    return painted(recording, paint)


def with_mesh(recording, truth, distance, cell, turn=(0.0, 0.0, 0.0), grey=25):
    """A wire mesh that stands still, `distance` before the first left picture, and turned by that rotation vector.

    `truth` gives the body's poses at some stamps.
    """
    rig, place = recording.rig, _placement(recording)

    def camera_pose(event):
        return truth(np.array([event.stamp])).poses[0] @ place(event)

    mesh = camera_pose(pictures(recording)[0][0]) @ poses.from_vector(np.array([0, 0, distance, *turn]))

    @cache
    def rays(side):
        camera = rig.cameras[side]
        pixels = np.indices((2 * camera.height, 2 * camera.width))[::-1].reshape(2, -1).T / 2 - 0.25
        return np.nan_to_num(camera.unproject(pixels)).astype(np.float32)

    def paint(image, event):
        pose = poses.between(mesh, camera_pose(event)).astype(np.float32)
        x, y, z = (pose[:3, :3] @ rays(event.side).T).reshape(3, 2 * len(image), -1)
        lengths = -pose[2, 3] / np.maximum(z, 0.05)
        waves = (
            np.cos((pose[axis, 3] + lengths * part) * np.float32(2 * np.pi / cell)) for axis, part in enumerate((x, y))
        )
        clear = np.prod([np.clip(2.5 * (0.9 - each), 0, 1) for each in waves], axis=0)
        clear = cv2.resize(np.where(z > 0.05, clear, 1), image.shape[::-1], interpolation=cv2.INTER_AREA)
        return np.rint(clear * image + (1 - clear) * grey).astype(np.uint8)

    return painted(recording, paint)
