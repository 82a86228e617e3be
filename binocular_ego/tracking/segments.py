"""The long straight edges in one picture, each fitted as a plane through the camera.

A small patch on an edge cannot tell the edge's direction from its own noise, and so claims to know where it is along
the edge. Only a fit over the whole length has a direction good enough to say nothing there.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import cv2
import numpy as np

from binocular_ego.arrays import Array, Rows, lengths, unit
from binocular_ego.compiled.lanes import GREY_LEVEL
from binocular_ego.rig.camera import Camera
from binocular_ego.tracking.edge_walk import walked_edges

_SEARCHED_PIXELS = 40_000  # Edges are sought in the first level that is so small, and measured in the one before.
_SHORTEST = 0.12  # Of the picture's mean side.
_MAX_SEGMENTS = 16
_SEEDS = np.array([0.5, 0.2, 0.8])  # Where a walk along a detected edge starts, as shares of its length.
_STATIONS = np.linspace(0.03, 0.97, 48)  # Where an edge is measured, as shares of its length.
_ACROSS = np.arange(-6.0, 7.0)
_SLOPE = np.array([-1.0, -2.0, 0.0, 2.0, 1.0])  # The derivative of a binomial blur.
_REACH = 1  # Pixels from the segment within which a station finds the edge.
_MIN_SIGMA = 0.03  # Pixels. All of an edge along a row or a column is aliased alike.
_SLIDE = 0.5  # Radians by which a point that is followed on an edge may be from the one that it stands for.
_MAX_SIGMA = 1.0  # Pixels.
_SAME_EDGE = 2.0  # Pixels.
_PARALLEL = 0.95  # A cosine.


@dataclass(frozen=True, eq=False)
class Segments(Rows):
    """Attributes:
    normals: (N, 3) of each one's plane, towards its brighter side.
    middles, reaches: (N, 3) the ray through its middle, and (N,) the angle from there to either end.
    sigmas: (N,) the angle by which the plane may miss a point of the edge.
    profiles: (N, P) the grey levels across it, over their mean, less one.
    brightness: (N,) the logarithm of that mean over the picture's, which takes the exposure out.
    """

    normals: Array
    middles: Array
    reaches: Array
    sigmas: Array
    profiles: Array
    brightness: Array

    @classmethod
    def empty(cls) -> Segments:
        vectors, values = np.zeros((0, 3)), np.zeros(0)
        return cls(vectors, vectors, values, values, np.zeros((0, len(_ACROSS))), values)

    def turned(self, rotation: Array) -> Segments:
        return replace(self, normals=self.normals @ rotation.T, middles=self.middles @ rotation.T)

    def junctions(self, rays: Array, reach: float) -> Array:
        """Which of (M, 3) rays are within an angle of two segments that cross."""
        is_near = (np.abs(rays @ self.normals.T) < reach) & (rays @ self.middles.T > np.cos(self.reaches + 2 * reach))
        cross = np.abs(self.normals @ self.normals.T) < _PARALLEL
        return np.asarray(((is_near @ cross) & is_near).any(axis=1))


def find_segments(pyramid: list[Array], camera: Camera) -> Segments:
    """In the camera's axes."""
    level = next((n for n in range(1, len(pyramid)) if pyramid[n].size <= _SEARCHED_PIXELS), len(pyramid) - 1)
    image, zoom = pyramid[level - 1], 2 ** (level - 1)
    shortest = _SHORTEST * image.size**0.5
    ends = walked_edges(image, _seeds(pyramid[level], shortest / 4) * [2, 2, 1, 1], shortest)
    ends = camera.unproject(zoom * ends.reshape(-1, 2)).reshape(-1, 2, 3)
    if not len(ends := ends[np.isfinite(ends).all(axis=(1, 2))]):
        return Segments.empty()
    for _ in range(2):
        ends = _joined(ends, _SAME_EDGE * zoom / camera.focal)
    ends = ends[:_MAX_SEGMENTS]
    # A straight edge is an arc of a great circle, however the lens bends it.
    arcs = unit(ends[:, :1] + _STATIONS[:, None] * (ends[:, 1:] - ends[:, :1]))
    pixels, profiles = _stations(image, camera.project(arcs.reshape(-1, 3)).reshape(len(ends), -1, 2) / zoom)
    rays = camera.unproject(zoom * pixels.reshape(-1, 2)).reshape(*pixels.shape[:2], 3)
    usable = np.isfinite(rays).all(axis=(1, 2))
    found = _fitted(rays[usable], profiles[usable] / (pyramid[-1].mean() + 1), zoom / camera.focal)
    return found[found.sigmas < _MAX_SIGMA * zoom / camera.focal]


def _joined(ends: Array, tolerance: float) -> Array:
    """Of (N, 2, 3) rays to the ends of pieces, those of whole edges, the longest first.

    A walk stops where the lens has bent its edge too far, and the next walk overlaps it.
    """
    ends = ends[np.argsort(np.einsum("ni,ni->n", ends[:, 0], ends[:, 1]), kind="stable")]
    directions = unit(ends[:, 1] - ends[:, 0])
    normals = unit(np.cross(ends[:, 0], ends[:, 1]))
    places = ends @ directions.T  # Of each piece's ends, along each other piece.
    own = np.diagonal(places, axis1=0, axis2=2)
    is_part = (np.abs(ends @ normals.T).max(axis=1) < tolerance) & (normals @ normals.T > _PARALLEL)
    is_part &= (places[:, 0] < own[1]) & (places[:, 1] > own[0])
    hosts = is_part.argmax(axis=1)
    hosts = hosts[hosts]
    whole = ends.copy()
    for side, outwards in enumerate((-1, 1)):
        order = np.argsort(outwards * places[np.arange(len(ends)), side, hosts])
        whole[hosts[order], side] = ends[order, side]
    return whole[np.unique(hosts)]


def _seeds(image: Array, shortest: float) -> Array:
    """(S, 4) pixels on edges, and their directions, by LSD (Grompone von Gioi et al.). The longest come first."""
    detector = cv2.createLineSegmentDetector(cv2.LSD_REFINE_STD, 1.0, 0.6, 0.4)
    found = detector.detect(cv2.convertScaleAbs(image, alpha=1 / GREY_LEVEL))[0]
    ends = np.zeros((0, 2, 2)) if found is None else found.reshape(-1, 2, 2).astype(float)
    sizes = lengths(ends[:, 1] - ends[:, 0])
    ends = ends[np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes > shortest)]]
    along = ends[:, 1:] - ends[:, :1]
    pixels = ends[:, :1] + _SEEDS[:, None] * along
    return np.dstack([pixels, np.broadcast_to(unit(along), pixels.shape)]).reshape(-1, 4)


def _stations(image: Array, centres: Array) -> tuple[Array, Array]:
    """For (N, S, 2) pixels near each segment: those of the steepest rise across it, and (N, P) its mean profile."""
    across = unit((centres[:, -1] - centres[:, 0])[:, ::-1] * [1, -1])[:, None]
    grid = (centres[:, :, None] + _ACROSS[:, None] * across[:, None]).astype(np.float32).reshape(-1, len(_ACROSS), 2)
    levels = cv2.remap(image, grid, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE).astype(float)  # type: ignore[call-overload]
    slopes = np.lib.stride_tricks.sliding_window_view(levels, len(_SLOPE), axis=1) @ _SLOPE
    middle = slopes.shape[1] // 2
    peaks = slopes[:, middle - _REACH : middle + _REACH + 1].argmax(axis=1) + middle - _REACH
    before, best, after = (slopes[np.arange(len(peaks)), peaks + step] for step in (-1, 0, 1))
    offsets = peaks - middle + np.clip((after - before) / np.maximum(4 * best - 2 * (before + after), 1e-9), -1, 1)
    profiles = levels.reshape(len(centres), len(_STATIONS), -1).mean(axis=1)
    return centres + offsets.reshape(len(centres), -1, 1) * across, profiles


def _fitted(rays: Array, profiles: Array, pixel: float) -> Segments:
    """A robust regression of each ray's height over the chord's plane. `pixel` is one as an angle."""
    chords = unit(np.cross(rays[:, -1], rays[:, 0]))
    middles = unit(rays[:, 0] + rays[:, -1])
    axes = np.stack([middles, np.cross(middles, chords)], axis=1)
    reaches = np.arcsin(lengths(rays[:, -1] - rays[:, 0]) / 2)
    heights = rays @ chords[:, :, None]
    terms = rays @ axes.swapaxes(1, 2)
    # The last term is the bow that a wrong lens or a curved edge gives.
    terms = np.concatenate([terms, (terms[..., 1:] / reaches[:, None, None]) ** 2 - 1 / 3], axis=2)
    weights = np.ones_like(heights)
    for _ in range(3):
        weighted = (terms * weights).swapaxes(1, 2)
        fit = np.linalg.solve(weighted @ terms, weighted @ heights)
        residuals = np.abs(heights - terms @ fit)
        # The median absolute residual gives the sigma, and the weights are Cauchy's.
        scatter = 1.48 * np.sort(residuals, axis=1)[:, len(_STATIONS) // 2, 0] + 0.01 * pixel
        weights = 1 / (1 + (residuals / (2.5 * scatter[:, None, None])) ** 2)
    normals = unit(chords - (fit[:, :2] * axes).sum(axis=1))
    independent = np.minimum(len(_STATIONS), reaches / pixel)  # Blur makes stations two pixels apart alike.
    tilts = scatter * np.sqrt(3 / independent) / reaches
    sigmas = np.sqrt((_MIN_SIGMA * pixel) ** 2 + (_SLIDE * tilts) ** 2 + fit[:, 2, 0] ** 2)
    middles = unit(middles - normals * np.einsum("ni,ni->n", middles, normals)[:, None])
    means = profiles.mean(axis=1) + 1e-9
    return Segments(normals, middles, reaches, sigmas, profiles / means[:, None] - 1, np.log(means))
