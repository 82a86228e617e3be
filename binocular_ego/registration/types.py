"""Clouds, transforms and results."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.errors import InputError
from binocular_ego.geometry import poses, rotations

# Which of a transform's seven unknowns each model has: translation, rotation vector, logarithm of the scale.
MODELS = {"rigid": slice(0, 6), "rotation": slice(3, 6), "similarity": slice(0, 7)}
MAX_COORDINATE = 1e12


@dataclass(frozen=True, eq=False)
class Cloud:
    """(N, 3) points, and their (N, 3, 3) covariances if they are known, at least up to a common factor.

    It may also have (N, 3) colours, as bytes of red, green and blue, and (N, 3) unit normals.
    """

    points: Array
    covariances: Array | None = None
    colours: Array | None = None
    normals: Array | None = None

    @classmethod
    def of(cls, points: Cloud | Array, name: str) -> Cloud:
        """Checked, and in double precision."""
        cloud = points if isinstance(points, Cloud) else Cloud(points)
        values = np.ascontiguousarray(cloud.points, float)
        if values.ndim != 2 or values.shape[1] != 3:
            raise InputError(f"The {name} points have the shape {values.shape}. Give one row of x, y and z for each.")
        if ((np.abs(values) > MAX_COORDINATE) & np.isfinite(values)).any():
            raise InputError(f"The {name} has a coordinate over the limit of {MAX_COORDINATE:g}. Check the file.")
        for part, each in (("colours", cloud.colours), ("normals", cloud.normals)):
            if each is not None and np.shape(each) != values.shape:
                raise InputError(f"The {name} {part} have the shape {np.shape(each)}. Give three for each point.")
        extras = (each if each is None else np.asarray(each) for each in (cloud.colours, cloud.normals))
        if cloud.covariances is None:
            return Cloud(values, None, *extras)
        covariances = np.asarray(cloud.covariances, float)
        if covariances.shape not in ((3, 3), (len(values), 3, 3)):
            raise InputError(f"The {name} covariances have the shape {covariances.shape}. Give 3 x 3 for each point.")
        covariances = np.ascontiguousarray(np.broadcast_to(covariances, (len(values), 3, 3)))
        if (bad := _not_covariances(covariances) & np.isfinite(values).all(axis=1)).any():
            raise InputError(
                f"The covariance of {name} point {bad.argmax() + 1} is not symmetric and positive. Correct it."
            )
        return Cloud(values, covariances, *extras)

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Array | slice) -> Cloud:
        return Cloud(
            self.points[rows], *(each if each is None else each[rows] for each in list(vars(self).values())[1:])
        )

    @property
    def finite(self) -> Array:
        finite = np.asarray(np.logical_and.reduce(list(np.isfinite(self.points).T)))
        return finite if self.covariances is None else finite & np.isfinite(self.covariances).all(axis=(1, 2))

    def transformed(self, matrix: Array) -> Cloud:
        linear = matrix[:3, :3]
        covariances = None if self.covariances is None else linear @ self.covariances @ linear.T
        normals = None if self.normals is None else self.normals @ linear.T / np.cbrt(np.linalg.det(linear))
        return Cloud(self.points @ linear.T + matrix[:3, 3], covariances, self.colours, normals)

    @classmethod
    def joined(cls, clouds: Sequence[Cloud]) -> Cloud:
        """One with no colours is grey among those with. Covariances and normals are kept if all have them."""
        if any(each.colours is not None for each in clouds):
            clouds = [
                replace(each, colours=np.full((len(each), 3), 128, np.uint8)) if each.colours is None else each
                for each in clouds
            ]
        columns = list(zip(*(vars(each).values() for each in clouds), strict=True))
        rest = (None if any(each is None for each in parts) else np.concatenate(parts) for parts in columns[1:])
        return cls(np.concatenate(columns[0]), *rest)


@dataclass(frozen=True, eq=False)
class Transform:
    """target = scale * rotation @ source + translation."""

    rotation: Array
    translation: Array
    scale: float = 1.0

    @property
    def matrix(self) -> Array:
        return poses.compose(self.scale * self.rotation, self.translation)

    def apply(self, points: Array) -> Array:
        return points @ (self.scale * self.rotation.T) + self.translation

    def inverse(self) -> Transform:
        return Transform(self.rotation.T, -self.rotation.T @ self.translation / self.scale, 1 / self.scale)

    def moved(self, step: Array) -> Transform:
        return Transform(
            rotations.exp(step[3:6]) @ self.rotation, self.translation + step[:3], self.scale * np.exp(step[6])
        )

    def uncentred(self, covariance: Array, source_centre: Array, target_centre: Array) -> tuple[Transform, Array]:
        """From coordinates about two centres to the original ones, with the (7, 7) covariance."""
        lever = self.scale * self.rotation @ source_centre
        change = np.eye(7)
        change[:3, 3:6], change[:3, 6] = rotations.hat(lever), -lever
        return Transform(
            self.rotation, self.translation + target_centre - lever, self.scale
        ), change @ covariance @ change.T


@dataclass(frozen=True, eq=False)
class Registration:
    """Attributes:
    matrix: (4, 4), taking source to target, scale included.
    covariance: (6, 6) of the translation and then a rotation vector applied on the left; (7, 7) for a similarity,
        with the logarithm of the scale last.
    noise: the factor by which the given standard deviations must be multiplied, or with none given the residuals'.
    residuals: (N, 3) target less moved source, for each source point; NaN where there is no pair.
    inliers: (N,).
    status: ok, poor_fit, not_converged, no_match, ambiguous or underconstrained.
    residual: the inliers' RMS distance; between scans, to the other's surface.
    free_directions: (M, 6) motions, about the middle of the overlap, that the geometry does not resist.
    skipped: how many points were left out for a NaN.
    """

    matrix: Array
    scale: float
    covariance: Array
    noise: float
    residuals: Array
    inliers: Array
    status: str
    method: str
    overlap: float
    residual: float
    skipped: int = 0
    free_directions: Array = field(default_factory=lambda: np.zeros((0, 6)))

    @property
    def rotation(self) -> Array:
        return self.matrix[:3, :3] / self.scale

    @property
    def translation(self) -> Array:
        return self.matrix[:3, 3]

    @property
    def advice(self) -> str:
        return _ADVICE[self.status]


_ADVICE = {
    "ok": "",
    "poor_fit": "The pairs do not fit the model. Check their order and units, or try --robust or --model similarity.",
    "not_converged": "The iteration did not settle. Check the covariances.",
    "no_match": "The scans do not match. Check that they overlap and have the same units.",
    "ambiguous": "Another pose fits about as well, because the scene is symmetric. Scan more of it.",
    "underconstrained": "The geometry leaves a direction free, as a plane or a corridor does. Scan more of the scene.",
}


def model_columns(model: str) -> slice:
    if model not in MODELS:
        raise InputError(f"There is no model '{model}'. Use {', '.join(MODELS)}.")
    return MODELS[model]


def _not_covariances(matrices: Array) -> Array:
    (a, b, c), (d, e, f), (g, h, i) = matrices.transpose(1, 2, 0)
    size = np.abs(a) + np.abs(e) + np.abs(i)
    slack = 1e-5 * size
    asymmetric = np.abs(b - d) + np.abs(c - g) + np.abs(f - h) > slack
    minors = a * e - b * b + a * i - c * c + e * i - f * f
    determinant = a * (e * i - f * f) - b * (b * i - f * c) + c * (b * f - e * c)
    return (
        asymmetric | (np.minimum(np.minimum(a, e), i) < 0) | (minors < -slack * size) | (determinant < -slack * size**2)
    )
