"""Lens models: pixels to unit bearings in the optical frame (z forward, x right, y down), and back."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.compiled import brief, inlined
from binocular_ego.errors import RigError
from binocular_ego.geometry.tuples import Vector, along

MIN_IMAGE_SIDE = 64
MAX_IMAGE_SIDE = 8192

# Layout of `Camera.lens`, the form that compiled code takes: fx, fy, cx, cy, eight coefficients, and the rest.
K1, PRISM, FISHEYE, _LIMIT = 4, slice(12, 14), 14, 15
# From the optical axis outwards, for an ordinary lens and for a fisheye.
_FAN_OF_RAYS = [np.column_stack([np.sin(a), 0 * a, np.cos(a)]) for a in np.linspace([0, 0], [1.45, 2.2], 500).T]


@dataclass(frozen=True)
class Camera:
    """A calibrated camera.

    `distortion` is OpenCV's (k1, k2, p1, p2, k3, k4, k5, k6), cut short where the rest are zero. For a fisheye it is
    the equidistant model's (k1, k2, k3, k4). `prism` is OpenCV's (s1, s3), which only self-calibration sets.
    """

    width: int
    height: int
    fx: float
    fy: float
    cx: float
    cy: float
    distortion: tuple[float, ...] = ()
    fisheye: bool = False
    prism: tuple[float, float] = (0.0, 0.0)

    def __post_init__(self) -> None:
        if not MIN_IMAGE_SIDE <= min(self.width, self.height) <= max(self.width, self.height) <= MAX_IMAGE_SIDE:
            raise RigError(
                f"The calibration gives an image size of {self.width} x {self.height}; each side must be "
                f"{MIN_IMAGE_SIDE} to {MAX_IMAGE_SIDE} pixels. Calibrate the camera at a size in that range."
            )
        if not np.isfinite([self.fx, self.fy, self.cx, self.cy, *self.distortion]).all() or min(self.fx, self.fy) < 10:
            raise RigError(
                f"The calibration is not usable: its focal length is {self.fx:g} x {self.fy:g} pixels, or one of its "
                "numbers is not finite. Calibrate the camera."
            )
        if any(self.distortion[4 if self.fisheye else 8 :]):
            raise RigError(
                "The calibration has more distortion coefficients than its lens model. Calibrate with plumb_bob (5), "
                "rational_polynomial (8) or equidistant (4)."
            )

    @property
    def focal(self) -> float:
        return (self.fx + self.fy) / 2

    def adjusted(self, change: Sequence[float] | Array) -> Camera:
        """With its focal length longer by a share, and cx, cy, k1 and the prism moved by the other five numbers."""
        growth, right, down, bend, *prism = map(float, change)
        k1, *others = self.distortion or (0.0,)
        distortion = (k1 + bend, *others) if bend else self.distortion
        return replace(
            self, fx=self.fx * (1 + growth), fy=self.fy * (1 + growth), cx=self.cx + right, cy=self.cy + down,
            distortion=distortion, prism=(self.prism[0] + prism[0], self.prism[1] + prism[1]),
        )  # fmt: skip

    def adjusted_lens(self, change: Array) -> Array:
        """Quickly, the `lens` of the adjusted camera."""
        lens = self.lens.copy()
        lens[:2] *= 1 + change[0]
        lens[2 : K1 + 1] += change[1:4]
        lens[PRISM] += change[4:]
        return lens

    @cached_property
    def lens(self) -> Array:
        coefficients = [*self.distortion, *[0.0] * 8][:8]
        lens = np.array([self.fx, self.fy, self.cx, self.cy, *coefficients, *self.prism, self.fisheye, -1.0], float)
        # Past the angle where the polynomial turns back, a ray from outside the view would land inside the image.
        rays = _FAN_OF_RAYS[bool(self.fisheye)]
        pixels = np.empty((len(rays), 2))
        _project_all(lens, rays, pixels)
        (turned,) = (pixels[1:, 0] <= pixels[:-1, 0]).nonzero()
        lens[_LIMIT] = rays[turned[0] if len(turned) else -1, 2]
        return lens

    def project(self, rays: Array) -> Array:
        """(N, 3) rays of any length -> (N, 2) pixels, NaN where the lens model does not reach."""
        pixels = np.empty((len(rays), 2))
        _project_all(self.lens, np.array(rays, dtype=float, order="C"), pixels)
        return pixels

    def unproject(self, pixels: Array) -> Array:
        """(N, 2) pixels -> (N, 3) unit bearings, NaN where the lens model does not reach."""
        bearings = np.empty((len(pixels), 3))
        _unproject_all(self.lens, np.array(pixels, dtype=float, order="C"), bearings)
        return bearings

    def pixel_jacobians(self, bearings: Array) -> Array:
        """(N, 3) unit bearings -> (N, 2, 3) derivatives of the pixel, exactly zero along the bearing."""
        jacobians = np.empty((len(bearings), 2, 3))
        _differentiate_all(self.lens, np.ascontiguousarray(bearings, float), jacobians)
        return jacobians

    def sees(self, pixels: Array, margin: float = 0.0) -> Array:
        """Whether each of (N, 2) pixels lies at least `margin` inside the image."""
        inside = np.empty(len(pixels), bool)
        _inside(
            np.ascontiguousarray(pixels, float),
            float(margin),
            self.width - 1.0 - margin,
            self.height - 1.0 - margin,
            inside,
        )
        return inside


@inlined
def project_ray(lens: Array, x: float, y: float, z: float) -> tuple[float, float]:
    if not z >= lens[_LIMIT] * math.sqrt(x * x + y * y + z * z):
        return math.nan, math.nan
    if lens[FISHEYE]:
        radius = math.sqrt(x * x + y * y) + 1e-100
        factor = math.atan2(radius, z) / radius
    else:
        factor = 1 / z
    u, v = distort(lens, x * factor, y * factor)
    return lens[0] * u + lens[2], lens[1] * v + lens[3]


@inlined
def pixel_rates(lens: Array, ray: Vector, first: Vector, second: Vector) -> tuple[float, float, float, float]:
    """The derivatives of a unit ray's pixel along two directions, as the columns of a matrix, given rows first."""
    step = 1e-7
    a, b = along(ray, first, step), along(ray, second, step)
    u, v = project_ray(lens, ray[0], ray[1], ray[2])
    (ua, va), (ub, vb) = project_ray(lens, a[0], a[1], a[2]), project_ray(lens, b[0], b[1], b[2])
    return (ua - u) / step, (ub - u) / step, (va - v) / step, (vb - v) / step


@inlined
def distort(lens: Array, x: float, y: float) -> tuple[float, float]:
    r2 = x * x + y * y
    if lens[FISHEYE]:
        radial = 1 + r2 * (lens[4] + r2 * (lens[5] + r2 * (lens[6] + r2 * lens[7])))
        return x * radial + lens[12] * r2, y * radial + lens[13] * r2
    radial = 1 + r2 * (lens[4] + r2 * (lens[5] + r2 * lens[8]))
    radial /= 1 + r2 * (lens[9] + r2 * (lens[10] + r2 * lens[11]))
    p1, p2 = lens[6], lens[7]
    radial += 2 * (p1 * y + p2 * x)
    return x * radial + (p2 + lens[12]) * r2, y * radial + (p1 + lens[13]) * r2


@brief
def _inside(pixels: Array, low: float, right: float, bottom: float, out: Array) -> None:
    for n in range(len(pixels)):
        out[n] = low <= pixels[n, 0] <= right and low <= pixels[n, 1] <= bottom


@brief
def _project_all(lens: Array, rays: Array, pixels: Array) -> None:
    for n in range(len(rays)):
        pixels[n, 0], pixels[n, 1] = project_ray(lens, rays[n, 0], rays[n, 1], rays[n, 2])


@brief
def _differentiate_all(lens: Array, bearings: Array, jacobians: Array) -> None:
    step = 1e-7
    for n in range(len(bearings)):
        x, y, z = bearings[n, 0], bearings[n, 1], bearings[n, 2]
        here = project_ray(lens, x, y, z)
        moved = project_ray(lens, x + step, y, z), project_ray(lens, x, y + step, z), project_ray(lens, x, y, z + step)
        for i in range(2):
            a, b, c = (moved[0][i] - here[i]) / step, (moved[1][i] - here[i]) / step, (moved[2][i] - here[i]) / step
            along = a * x + b * y + c * z
            jacobians[n, i, 0], jacobians[n, i, 1], jacobians[n, i, 2] = a - along * x, b - along * y, c - along * z


@brief
def _unproject_all(lens: Array, pixels: Array, bearings: Array) -> None:
    step = 1e-7
    for n in range(len(pixels)):
        goal_u, goal_v = (pixels[n, 0] - lens[2]) / lens[0], (pixels[n, 1] - lens[3]) / lens[1]
        x, y, converged = goal_u, goal_v, False
        for _ in range(30):
            u, v = distort(lens, x, y)
            converged = abs(goal_u - u) + abs(goal_v - v) < 1e-11
            if converged:
                break
            ux, vx = distort(lens, x + step, y)
            uy, vy = distort(lens, x, y + step)
            factor = step / ((ux - u) * (vy - v) - (uy - u) * (vx - v))
            x += factor * ((vy - v) * (goal_u - u) - (uy - u) * (goal_v - v))
            y += factor * ((ux - u) * (goal_v - v) - (vx - v) * (goal_u - u))
        factor = cosine = 1 / math.sqrt(1 + x * x + y * y)
        if lens[FISHEYE]:
            angle = math.sqrt(x * x + y * y) + 1e-100
            factor, cosine = math.sin(angle) / angle, math.cos(angle)
        if not converged or cosine < lens[_LIMIT]:
            factor = cosine = math.nan
        bearings[n, 0], bearings[n, 1], bearings[n, 2] = x * factor, y * factor, cosine
