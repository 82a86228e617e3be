"""What every family of factors has, apart from the rays, whose landmarks are eliminated."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from binocular_ego.arrays import Array, Rows
from binocular_ego.estimator.layout import Jacobian
from binocular_ego.estimator.state import State

HUBER_KNEE = 3.0  # In standard deviations.


@dataclass(frozen=True, eq=False)
class Residuals:
    """F factors' (F, M) residuals, weighted so that their Gauss-Newton step is that of the cost."""

    values: Array
    jacobians: Sequence[Jacobian]
    cost: float

    @classmethod
    def weighted(cls, errors: Array, jacobians: Sequence[Jacobian], sigmas: Array, knee: float = np.inf) -> Residuals:
        """Each error is Gaussian up to the `knee`, and under Huber's loss past it."""
        sizes = np.abs(errors / sigmas)
        capped, weights = np.minimum(sizes, knee), 1 / (sigmas * np.sqrt(np.maximum(sizes / knee, 1)))
        jacobians = [(block, owners, derivatives * weights[:, :, None]) for block, owners, derivatives in jacobians]
        return cls(errors * weights, jacobians, float(np.vdot(capped, sizes - capped / 2)))


@dataclass(frozen=True, eq=False)
class Factor(Rows, ABC):
    """F factors of one kind. `frames` are the (F, m) stamps of the frames that each touches, oldest first.

    A factor goes into the prior with its oldest frame.
    """

    frames: Array

    @abstractmethod
    def linearise(self, state: State) -> Residuals: ...
