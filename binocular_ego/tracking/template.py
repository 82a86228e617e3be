"""Aligns each track with its first appearance, under an affine warp, a gain and an offset.

Frame-to-frame flow adds a small error at every step, so a track creeps over the surface. Measured against its first
appearance, it cannot.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from binocular_ego.arrays import Array, Rows
from binocular_ego.compiled import brief, compiled, inlined
from binocular_ego.geometry.warps import UPRIGHT, Warp, inverted, loaded, product, store, stretch
from binocular_ego.tracking.sampling import Sampler, dot, sample_patch, sampler, square

RADIUS = 7
_SIDE = 2 * RADIUS + 1
_AREA = _SIDE * _SIDE
_FRAMED = _SIDE + 2
TEMPLATE_SIZE = _FRAMED * _FRAMED
_COLUMNS, _ROWS = square(_SIDE)
_FRAMED_COLUMNS, _FRAMED_ROWS = square(_FRAMED)
_X, _Y = _COLUMNS / RADIUS, _ROWS / RADIUS
_WINDOW = np.exp(-0.25 * (_X**2 + _Y**2)).astype(np.float32)
_WINDOW_ENERGY = float(_WINDOW @ _WINDOW)
_WARP_STIFFNESS = 40.0  # Holds the warp near its prediction where the texture does not determine it.
_MAX_WARP_SURPRISE = 1.45
_UNKNOWNS = 8  # Offset, gain, four of warp, then the position, so that its information is the factor's last block.


@dataclass(frozen=True, eq=False)
class Alignment(Rows):
    """Attributes:
    warps: (N, 2, 2) from template offsets to image offsets.
    correlations: (N,) with the template; 0 where the alignment failed, or bent the warp implausibly.
    residuals: (N,) the unexplained variance, in the template's grey levels squared.
    information: (N, 2, 2) about the position, in the template's axes, for a residual variance of one.
    """

    pixels: Array
    warps: Array
    correlations: Array
    residuals: Array
    information: Array

    @classmethod
    def empty(cls) -> Alignment:
        return cls(np.zeros((0, 2)), np.zeros((0, 2, 2)), np.zeros(0), np.zeros(0), np.zeros((0, 2, 2)))


def cut_templates(image: Array, pixels: Array) -> Array:
    templates = np.empty((len(pixels), TEMPLATE_SIZE), np.float32)
    _cut(sampler(image, TEMPLATE_SIZE), pixels, templates)
    return templates


def align(image: Array, templates: Array, pixels: Array, warps: Array, rows: Array | None = None) -> Alignment:
    """Starts from (N, 2) pixels and (N, 2, 2) warps. `rows` says which of the templates are meant, if not all."""
    count = len(pixels)
    result = Alignment(pixels.copy(), warps.copy(), np.zeros(count), np.zeros(count), np.empty((count, 2, 2)))
    _align(
        sampler(image, _AREA), templates, np.arange(count) if rows is None else rows, result.pixels, result.warps,
        result.correlations, result.residuals, result.information, np.empty((_UNKNOWNS + 1, _AREA), np.float32),
        np.empty((_UNKNOWNS + 2, _UNKNOWNS)),
    )  # fmt: skip
    return result


@brief
def _cut(image: Sampler, pixels: Array, templates: Array) -> None:
    for n in range(len(pixels)):
        sample_patch(image, pixels[n, 0], pixels[n, 1], UPRIGHT, _FRAMED_COLUMNS, _FRAMED_ROWS, templates[n])


@compiled
def _align(
    image: Sampler, templates: Array, rows: Array, pixels: Array, warps: Array, correlations: Array, residuals: Array,
    information: Array, basis: Array, system: Array,
) -> None:  # fmt: skip
    patch, factor, solution, moved = basis[_UNKNOWNS], system[:_UNKNOWNS], system[_UNKNOWNS], system[_UNKNOWNS + 1]
    for n in range(len(pixels)):
        _fill_basis(templates[rows[n]], basis)
        _factorise(basis, factor)
        x, y, warp = pixels[n, 0], pixels[n, 1], loaded(warps[n])
        for i in range(_UNKNOWNS):
            moved[i] = 0.0
        gain, converged, unexplained, contrast = 1.0, False, 0.0, 0.0
        for iteration in range(10):
            sample_patch(image, x, y, warp, _COLUMNS, _ROWS, patch)
            for i in range(_AREA):
                patch[i] = (patch[i] - np.float32(128)) * _WINDOW[i]
            for i in range(_UNKNOWNS):
                solution[i] = dot(basis[i], patch, _AREA) - (_WARP_STIFFNESS * gain * moved[i] if 2 <= i < 6 else 0.0)
            energy = dot(patch, patch, _AREA)
            contrast = energy - solution[0] ** 2 / _WINDOW_ENERGY
            unexplained = max(energy - _solve(factor, solution), 0.0)
            gain = solution[1]
            if not gain > 0.05 or (iteration > 2 and unexplained > 0.5 * contrast):
                break
            size = 0.0
            for i in range(2, _UNKNOWNS):
                solution[i] /= gain
                moved[i] += solution[i]
                size += solution[i] ** 2 * (0.1 if i < 6 else 1.0)
            x, y, warp = _undo_step(x, y, warp, solution)
            converged = size < 0.02
            if size < 0.002:
                break
        is_plausible = stretch(product(warp, inverted(loaded(warps[n])))) < _MAX_WARP_SURPRISE
        if converged and is_plausible and gain > 0.05 and unexplained < contrast:
            correlations[n] = math.sqrt(1 - unexplained / contrast)
            residuals[n] = unexplained / (gain * gain * _WINDOW_ENERGY)
        pixels[n, 0], pixels[n, 1] = x, y
        store(warp, warps[n])
        first, second = 1 / factor[6, 6], 1 / factor[7, 7]
        information[n, 0, 0], information[n, 1, 1] = first**2, factor[7, 6] ** 2 + second**2
        information[n, 0, 1] = information[n, 1, 0] = first * factor[7, 6]


@inlined
def _fill_basis(template: Array, basis: Array) -> None:
    for row in range(_SIDE):
        for column in range(_SIDE):
            source, i = (row + 1) * _FRAMED + column + 1, row * _SIDE + column
            basis[1, i] = template[source] - np.float32(128)
            basis[6, i] = (template[source + 1] - template[source - 1]) * np.float32(0.5)
            basis[7, i] = (template[source + _FRAMED] - template[source - _FRAMED]) * np.float32(0.5)
    for i in range(_AREA):
        basis[0, i] = _WINDOW[i]
    for row in (1, 6, 7):
        for i in range(_AREA):
            basis[row, i] *= _WINDOW[i]
    for axis in range(2):
        for i in range(_AREA):
            basis[2 + 2 * axis, i] = basis[6 + axis, i] * _X[i]
        for i in range(_AREA):
            basis[3 + 2 * axis, i] = basis[6 + axis, i] * _Y[i]


@inlined
def _factorise(basis: Array, factor: Array) -> None:
    """The Cholesky factor of the normal matrix, with the diagonal entries as their reciprocals."""
    for i in range(_UNKNOWNS):
        for j in range(i + 1):
            value = dot(basis[i], basis[j], _AREA) + (_WARP_STIFFNESS if i == j and 2 <= i < 6 else 0.0)
            for k in range(j):
                value -= factor[i, k] * factor[j, k]
            factor[i, j] = 1 / math.sqrt(max(value, 1e-3)) if i == j else value * factor[j, j]


@inlined
def _solve(factor: Array, values: Array) -> float:
    """Solves in place, and returns how much of the patch's energy the solution explains."""
    explained = 0.0
    for i in range(_UNKNOWNS):
        for k in range(i):
            values[i] -= factor[i, k] * values[k]
        values[i] *= factor[i, i]
        explained += values[i] ** 2
    for i in range(_UNKNOWNS - 1, -1, -1):
        for k in range(i + 1, _UNKNOWNS):
            values[i] -= factor[k, i] * values[k]
        values[i] *= factor[i, i]
    return explained


@inlined
def _undo_step(x: float, y: float, warp: Warp, step: Array) -> tuple[float, float, Warp]:
    """Composes the warp with the inverse of the step, which was taken on the template's side."""
    new = product(warp, inverted((1 + step[2] / RADIUS, step[3] / RADIUS, step[4] / RADIUS, 1 + step[5] / RADIUS)))
    return x - new[0] * step[6] - new[1] * step[7], y - new[2] * step[6] - new[3] * step[7], new
