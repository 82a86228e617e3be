"""The global search: candidate rotations, each with the translation at which the scans' occupied cells overlap most.

It needs no descriptors, which sparse landmarks and plain walls do not have.
"""

from __future__ import annotations

import itertools
import math

import numpy as np
from scipy import fft

from binocular_ego.arrays import Array, unit
from binocular_ego.geometry import rotations
from binocular_ego.registration.surfaces import Surface
from binocular_ego.registration.types import Transform

_PLANES = 4
_PARALLEL = math.cos(0.2)


def plane_rotations(source: Surface, target: Surface) -> Array:
    """Those that lay the source's main planes on the target's."""
    own, other = _main_normals(source), _main_normals(target)
    turns = []
    for (a, b), (c, d) in itertools.product(itertools.combinations(own, 2), itertools.permutations(other, 2)):
        for first, second in itertools.product((c, -c), (d, -d)):
            if abs(math.acos(a @ b) - math.acos(first @ second)) < 0.15:
                turns.append(
                    np.outer(first, a) + np.outer(second, b) + np.outer(np.cross(first, second), np.cross(a, b))
                )
    for axis in (other[0], -other[0]):
        laid = rotations.nearest(np.outer(axis, own[0]) + 1e-6 * np.eye(3))
        turns += list(rotations.exp(np.outer(np.arange(24) * math.tau / 24, axis)) @ laid)
    return distinct(rotations.nearest(np.array(turns)), 0.06)


def all_rotations(count: int) -> Array:
    """Evenly spread, on a spiral over the unit quaternions."""
    steps = np.arange(count) + 0.5
    inner, outer, first, second = (
        np.sqrt(steps / count),
        np.sqrt(1 - steps / count),
        math.tau * steps / 2**0.5,
        math.tau * steps / 1.533751168755204,
    )
    return rotations.from_quat_xyzw(
        np.column_stack([inner * np.sin(first), inner * np.cos(first), outer * np.sin(second), outer * np.cos(second)])
    )


def distinct(turns: Array, angle: float) -> Array:
    quats = rotations.quat_xyzw(turns)
    return turns[~np.triu(np.abs(quats @ quats.T) > math.cos(angle / 2), 1).any(axis=0)]


def best_placements(
    source: Surface, target: Surface, turns: Array, cells: int, peaks: int, count: int
) -> tuple[list[Transform], float]:
    """The `count` best transforms, at most `peaks` for each rotation, and the size of the grid's cells."""
    axes = np.linalg.eigh(np.cov(target.points.T))[1]
    axes *= np.linalg.det(axes)
    low, high = np.percentile(target.points @ axes, [1, 99], axis=0)
    # The grid wraps round, so it leaves room for the part of the source that lies outside the target.
    sizes = 1.3 * (high - low) + 0.35 * (high - low).max()
    cell = float(sizes.prod() / cells) ** (1 / 3)
    shape = tuple(fft.next_fast_len(math.ceil(size / cell), real=True) for size in sizes)
    middle = (low + high) / 2
    nearness = np.exp(
        -2
        * math.pi**2
        * 0.6**2
        * sum(np.square(f) for f in np.ix_(*map(fft.fftfreq, shape[:2]), fft.rfftfreq(shape[2])))
    )
    spectrum = _whitened(
        _occupancy(target.points @ axes - middle, np.sqrt(target.rarity), cell, shape)
    ) * nearness.astype(np.float32)
    weights, found = np.sqrt(source.rarity), []
    for turn in turns:
        grid = _occupancy(source.points @ (turn.T @ axes), weights, cell, shape)
        overlaps = fft.irfftn(spectrum * np.conj(_whitened(grid)), shape)
        for _ in range(peaks):
            peak = np.array(np.unravel_index(overlaps.argmax(), shape))
            shift = (peak + np.array(shape) // 2) % shape - np.array(shape) // 2
            found.append((float(overlaps.max()), Transform(turn, axes @ (middle + shift * cell))))
            overlaps[np.ix_(*((place + np.arange(-3, 4)) % size for place, size in zip(peak, shape, strict=True)))] = 0
    return [transform for _, transform in sorted(found, key=lambda entry: -entry[0])[:count]], cell


def _whitened(grid: Array) -> Array:
    """A large plane overlaps itself along a whole ridge of shifts.

    Flattening the spectrum lets small things stand out.
    """
    spectrum = fft.rfftn(grid)
    sizes = np.abs(spectrum)
    return spectrum / (sizes + sizes.mean())


def _occupancy(points: Array, weights: Array, cell: float, shape: tuple[int, ...]) -> Array:
    cells = np.ravel_multi_index(tuple(np.round(points / cell).astype(int).T), shape, mode="wrap")
    return np.bincount(cells, weights, math.prod(shape)).astype(np.float32).reshape(shape)


def _main_normals(surface: Surface) -> list[Array]:
    normals, votes, found = surface.normals, surface.flatness + 1e-3, list[Array]()
    seeds = normals[:: max(len(normals) // 300, 1)]
    near = (np.abs(seeds @ normals.T) > _PARALLEL).astype(float)
    while len(found) < _PLANES and (near @ votes).max() > 0:
        normal = seeds[(near @ votes).argmax()]
        for _ in range(4):
            cosines = normals @ normal
            normal = unit((votes * np.sign(cosines) * (np.abs(cosines) > _PARALLEL)) @ normals + 1e-9 * normal)
        votes = votes * (np.abs(normals @ normal) < math.cos(0.45))
        found += [normal] if all(abs(normal @ other) < _PARALLEL for other in found) else []
    return found
