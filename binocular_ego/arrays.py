"""Array types, and rows of parallel arrays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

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
        indices = np.flatnonzero(rows) if rows.dtype == bool else rows  # `take` is several times faster than indexing.
        return type(self)(*[column.take(indices, axis=0) for column in vars(self).values()])

    def joined(self: _Rows, other: _Rows) -> _Rows:
        return self.concatenate([self, other])

    @classmethod
    def concatenate(cls: type[_Rows], parts: Sequence[_Rows]) -> _Rows:
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


def unit(vectors: Array) -> Array:
    """The vectors along the last axis, scaled to length one."""
    return vectors / np.sqrt(np.einsum("...i,...i", vectors, vectors))[..., None]


def contains(sorted_values: Array, wanted: Array) -> Array:
    """`np.isin(wanted, sorted_values)`, without sorting again."""
    if len(sorted_values) == 0:
        return np.zeros(len(wanted), bool)
    return sorted_values[np.minimum(np.searchsorted(sorted_values, wanted), len(sorted_values) - 1)] == wanted


def inverses(matrices: Array) -> Array:
    """Of (N, 2, 2) matrices, far faster than `np.linalg.inv`."""
    flat = matrices.reshape(-1, 4)
    determinants = flat[:, 0] * flat[:, 3] - flat[:, 1] * flat[:, 2]
    return (flat.take([3, 1, 2, 0], axis=1) * [1, -1, -1, 1] / determinants[:, None]).reshape(-1, 2, 2)
