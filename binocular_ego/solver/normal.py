"""Normal equations that are built up from small factors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.linalg import lapack

from binocular_ego.arrays import Array
from binocular_ego.compiled import brief, compiled
from binocular_ego.solver.schur import Elimination


@dataclass(frozen=True, eq=False)
class Factors:
    """F whitened residuals of M rows, each on C unknowns: (F, M), (F, M, C), and (F, C) columns, -1 for a fixed one."""

    residuals: Array
    jacobians: Array
    columns: Array

    @property
    def cost(self) -> float:
        return float(np.vdot(self.residuals, self.residuals)) / 2


class Normal(Protocol):
    def add(self, factors: Factors) -> None: ...

    def add_cameras(self, elimination: Elimination, jacobians: Array, columns: Array) -> None: ...

    def add_mapped(self, hessian: Array, gradient: Array, jacobian: Array) -> None: ...

    def add_border(self, columns: Array, coupling: Array, hessian: Array, gradient: Array) -> None: ...

    def step(self, damping: float) -> tuple[Array, float]: ...


class DenseNormal:
    """The cost is g'x + x'Hx/2, to second order."""

    def __init__(self, size: int) -> None:
        self.hessian, self.gradient = np.zeros((size, size)), np.zeros(size)

    def add(self, factors: Factors) -> None:
        _add_factors(factors.residuals, factors.jacobians, factors.columns, self.hessian, self.gradient)

    def add_cameras(self, elimination: Elimination, jacobians: Array, columns: Array) -> None:
        """Adds a reduced system whose cameras are functions of the unknowns, with Jacobians laid out as in Factors."""
        chain = np.zeros((*jacobians.shape[:2], len(self.gradient) + 1))
        _scatter(jacobians, columns, chain)
        self.add_mapped(elimination.dense(), elimination.gradient.ravel(), chain.reshape(-1, chain.shape[2])[:, :-1])

    def add_mapped(self, hessian: Array, gradient: Array, jacobian: Array) -> None:
        """Adds a quadratic in y, where y has a mostly zero Jacobian on the leading unknowns."""
        jacobian = np.ascontiguousarray(jacobian)
        half = np.zeros(jacobian.shape[::-1])
        _add_transposed_product(jacobian, hessian, half)
        _add_transposed_product(jacobian, np.ascontiguousarray(half.T), self.hessian)
        self.gradient[: jacobian.shape[1]] += gradient @ jacobian

    def add_border(self, columns: Array, coupling: Array, hessian: Array, gradient: Array) -> None:
        """Adds a quadratic in B of the unknowns, and its (size, B) coupling with the others."""
        self.hessian[:, columns] += coupling
        self.hessian[columns] += coupling.T
        self.hessian[columns[:, None], columns] += hessian
        self.gradient[columns] += gradient

    def step(self, damping: float) -> tuple[Array, float]:
        """The damped step, and the fall in cost that it predicts. An unknown that nothing touches stays."""
        extra = damping * self.hessian.diagonal() + (self.hessian.diagonal() == 0)
        step = -lapack.dpotrs(cholesky(self.hessian, extra), self.gradient, lower=1)[0]
        return step, float(step @ (extra * step - self.gradient)) / 2

    def covariance(self) -> Array:
        return inverse(self.hessian)


def cholesky(matrix: Array, extra_diagonal: Array | float = 0.0) -> Array:
    """The lower factor. Raises LinAlgError unless the matrix is positive definite."""
    matrix = matrix.copy()
    matrix.reshape(-1)[:: len(matrix) + 1] += extra_diagonal
    factor, failure = lapack.dpotrf(matrix.T, lower=1, overwrite_a=1)
    if failure or not np.isfinite(factor[-1, -1]):
        raise np.linalg.LinAlgError("The normal equations are singular.")
    return factor


def inverse(matrix: Array, forgiving: bool = False) -> Array:
    """Of a symmetric matrix that is positive definite but for round-off.

    If `forgiving`, of any, so that a run goes on. A direction that the matrix does not hold then gets a large value.
    """
    for ridge in (1e-14, 1e-11, 1e-8, 1e-5):
        try:
            factor = cholesky(matrix, ridge * np.abs(matrix.diagonal()) + 1e-30)
            lower = lapack.dpotri(factor, lower=1, overwrite_c=1)[0]
        except np.linalg.LinAlgError:
            continue
        full = lower + lower.T
        np.fill_diagonal(full, lower.diagonal())
        return full
    if forgiving:
        return _inverse_by_eigenvalues(np.nan_to_num(matrix, posinf=0.0, neginf=0.0))
    raise np.linalg.LinAlgError("The normal equations are singular.")


def _inverse_by_eigenvalues(matrix: Array) -> Array:
    """With a unit diagonal, a negative eigenvalue shows the size of the round-off, so none is trusted below that."""
    scales = 1 / np.sqrt(np.abs(matrix.diagonal()) + 1e-6)
    values, axes = np.linalg.eigh(matrix * np.outer(scales, scales))
    axes = axes * scales[:, None]
    return np.asarray(axes / np.maximum(values, max(-values[0], 1e-5)) @ axes.T)


@brief
def _add_factors(residuals: Array, jacobians: Array, columns: Array, hessian: Array, gradient: Array) -> None:
    for f in range(len(residuals)):
        for row in range(residuals.shape[1]):
            for i in range(columns.shape[1]):
                value = jacobians[f, row, i]
                if value == 0 or columns[f, i] < 0:
                    continue
                gradient[columns[f, i]] += value * residuals[f, row]
                for j in range(columns.shape[1]):
                    if columns[f, j] >= 0:
                        hessian[columns[f, i], columns[f, j]] += value * jacobians[f, row, j]


@brief
def _scatter(jacobians: Array, columns: Array, out: Array) -> None:
    for f in range(len(jacobians)):
        for row in range(jacobians.shape[1]):
            for i in range(columns.shape[1]):
                out[f, row, columns[f, i]] = jacobians[f, row, i]


@compiled
def _add_transposed_product(sparse: Array, dense: Array, out: Array) -> None:
    for i in range(sparse.shape[0]):
        source = dense[i]
        for j in range(sparse.shape[1]):
            if sparse[i, j] != 0:
                value, target = sparse[i, j], out[j]
                for k in range(len(source)):
                    target[k] += value * source[k]
