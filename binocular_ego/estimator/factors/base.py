"""What every family of factors has, apart from the rays, whose landmarks are eliminated."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.linalg import lapack

from binocular_ego.arrays import Array, Rows
from binocular_ego.estimator.layout import Jacobian, Layout
from binocular_ego.estimator.views import Views
from binocular_ego.solver.normal import Factors, cholesky

HUBER_KNEE = 3.0  # In standard deviations.


@dataclass(frozen=True, eq=False)
class Residuals:
    """F factors' (F, M) errors. Each is Gaussian up to the `knee`, and under Huber's loss past it."""

    errors: Array
    jacobians: Sequence[Jacobian]
    sigmas: Array
    knee: float = np.inf

    @property
    def cost(self) -> float:
        sizes = np.abs(self.errors / self.sigmas)
        capped = np.minimum(sizes, self.knee)
        return float(np.vdot(capped, sizes - capped / 2))

    def whitened(self, layout: Layout) -> Factors:
        """Weighted so that their gradient is that of the cost."""
        weights = 1 / np.sqrt(self.sigmas * np.maximum(np.abs(self.errors) / self.knee, self.sigmas))
        jacobians, columns = layout.stacked(self.jacobians, self.errors.shape[1])
        return Factors(self.errors * weights, jacobians * weights[:, :, None], columns)


@dataclass(frozen=True, eq=False)
class Factor(Rows, ABC):
    """F factors of one kind. `frames` are the (F, m) stamps of the frames that each touches, oldest first.

    A factor goes into the prior with its oldest frame.
    """

    measures_lengths: ClassVar[bool] = False

    frames: Array

    @abstractmethod
    def linearise(self, views: Views) -> Residuals: ...


def whitening_of(covariance: Array) -> Array:
    """Lower triangular, so that its leading rows whiten the leading errors."""
    return np.asarray(lapack.dtrtri(cholesky(covariance, 1e-12 * covariance.diagonal()), lower=1)[0])
