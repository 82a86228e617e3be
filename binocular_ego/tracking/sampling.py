"""Square patches for compiled code, as flat rows of whole lanes."""

from __future__ import annotations

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.compiled import inlined
from binocular_ego.compiled.lanes import WIDTH, load, put, sample
from binocular_ego.geometry.warps import Warp


def padded(count: int) -> int:
    return -(-count // WIDTH) * WIDTH


def square(side: int) -> Array:
    """(2, N) the x and y offsets of a patch's pixels from its centre, row by row. The padding is zero."""
    offsets = np.mgrid[:side, :side].reshape(2, -1)[::-1] - (side - 1) / 2
    return np.pad(offsets, ((0, 0), (0, padded(side**2) - side**2))).astype(np.float32, order="C")


@inlined
def sample_patch(image: Array, x: float, y: float, warp: Warp, offsets: Array, out: Array, row: int) -> None:
    """At warped offsets from (x, y), into a row of `out`."""
    for i in range(0, offsets.shape[1], WIDTH):
        across, down = load(offsets, (0, i)), load(offsets, (1, i))
        put(out, (row, i), sample(image, across * warp[0] + down * warp[1] + x, across * warp[2] + down * warp[3] + y))
