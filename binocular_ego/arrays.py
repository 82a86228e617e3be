"""Array types, and rows of parallel arrays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from binocular_ego.compiled import brief

Array = NDArray[Any]
SECOND = 1_000_000_000  # Time is integer nanoseconds.

_Rows = TypeVar("_Rows", bound="Rows")


class Rows:
    """Base for a dataclass whose fields are arrays with one row per item."""

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __getitem__(self: _Rows, rows: Array | slice) -> _Rows:
        if isinstance(rows, slice):
            return type(self)(*[column[rows] for column in vars(self).values()])
        indices = rows.nonzero()[0] if rows.dtype == bool else rows  # `take` is several times faster than indexing.
        return type(self)(*[column.take(indices, 0) for column in vars(self).values()])

    def joined(self: _Rows, other: _Rows) -> _Rows:
        return self.concatenate([self, other])

    @classmethod
    def concatenate(cls: type[_Rows], parts: Sequence[_Rows]) -> _Rows:
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


def unit(vectors: Array) -> Array:
    """The vectors along the last axis, scaled to length one."""
    return vectors / lengths(vectors)[..., None]


def perpendicular(vectors: Array, axis: Array) -> Array:
    """The part of each vector that lies across a unit axis."""
    return vectors - (vectors @ axis)[..., None] * axis


def interpolated(times: Array, values: Array, wanted: Array) -> Array:
    """Between the rows of (N, M) values at rising times. Outside those, the nearest row."""
    places = np.interp(wanted - times[0], times - times[0], np.arange(len(times)))
    rows = places.astype(np.int64)
    before, after = values.take(rows, axis=0), values.take(rows + 1, axis=0, mode="clip")
    return np.asarray(before + (places - rows)[:, None] * (after - before))


def contains(sorted_values: Array, wanted: Array) -> Array:
    """`np.isin(wanted, sorted_values)` for whole numbers. It is quick when the wanted ones are in order too."""
    found = np.empty(len(wanted), bool)
    _look_up(np.ascontiguousarray(sorted_values, np.int64), np.ascontiguousarray(wanted, np.int64), found)
    return found


@brief
def _look_up(values: Array, wanted: Array, found: Array) -> None:
    place = 0
    for n in range(len(wanted)):
        while place > 0 and values[place - 1] >= wanted[n]:
            place -= 1
        while place < len(values) and values[place] < wanted[n]:
            place += 1
        found[n] = place < len(values) and values[place] == wanted[n]


def inverses(matrices: Array) -> Array:
    """Of (N, 2, 2) matrices, far faster than `np.linalg.inv`."""
    flat = matrices.reshape(-1, 4)
    determinants = flat[:, 0] * flat[:, 3] - flat[:, 1] * flat[:, 2]
    return (flat.take([3, 1, 2, 0], axis=1) * [1, -1, -1, 1] / determinants[:, None]).reshape(-1, 2, 2)


def median(values: Array) -> float:
    """Of a vector with no NaN. NumPy's takes ten times as long over a short one."""
    ordered = values.copy()
    ordered.sort()
    return float(ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2


def lengths(vectors: Array) -> Array:
    """Along the last axis."""
    return np.sqrt(np.add.reduce(vectors * vectors, -1))
