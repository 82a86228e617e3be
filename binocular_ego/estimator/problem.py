"""A factor graph with its landmarks, as a least-squares problem."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.estimator.back_projection import RAY_BLOCKS, back_project, ray_jacobians
from binocular_ego.estimator.factors.ray import Weighting, fit_rays
from binocular_ego.estimator.graph import Graph
from binocular_ego.estimator.layout import Layout
from binocular_ego.estimator.marginalisation import Deviation, Prior
from binocular_ego.estimator.observations import Observations
from binocular_ego.estimator.state import POSE, State
from binocular_ego.estimator.views import Views, view_pattern
from binocular_ego.rig.rig import Rig
from binocular_ego.solver.border import Border
from binocular_ego.solver.normal import DenseNormal, Normal
from binocular_ego.solver.pattern import Pattern
from binocular_ego.solver.schur import Elimination

_MAX_CORRECTIVE_STEPS = 3
_COST_SLACK = 0.02  # The share of the cost by which a step may miss half of its predicted decrease.
_MOST_SHRINKING = 0.5  # The greatest share by which one step may shrink the map.


@dataclass(frozen=True, eq=False)
class Problem:
    """All that stays the same during one solve."""

    rig: Rig
    graph: Graph
    weighting: Weighting
    prior: Prior
    equations: Callable[[int], Normal] = DenseNormal

    @cached_property
    def layout(self) -> Layout:
        return Layout.of(self.graph.state)

    @cached_property
    def observations(self) -> Observations:
        return self.graph.observations.anchored()

    @cached_property
    def pattern(self) -> Pattern:
        return view_pattern(self.graph.state, self.graph.observations)


class Linearised:
    """A problem at one state, with the landmarks fitted to it from (P, 4) points."""

    def __init__(self, problem: Problem, state: State, points: Array) -> None:
        self.problem = problem
        self.state = state
        graph = problem.graph
        self.views = Views(problem.rig, state, graph.readings)
        self._rays = rays = back_project(self.views, problem.observations, problem.pattern.cameras)
        self.fit = fit_rays(rays, problem.pattern, self.views.poses, points, problem.weighting)
        self._residuals = [family.linearise(self.views) for family in graph.factors]
        self._deviation = Deviation(problem.prior.point, state, problem.prior.is_metric)

    @cached_property
    def cost(self) -> float:
        return self.fit.cost + sum(each.cost for each in self._residuals) + self.problem.prior.cost(self._deviation)

    @cached_property
    def normal(self) -> Normal:
        layout = self.problem.layout
        normal = self.problem.equations(layout.size)
        normal.add_cameras(self._elimination, *self._by_views)
        border = self._border
        coupling = self._on_unknowns(self._border.coupling)
        normal.add_border(self._border_columns, coupling, border.hessian, border.gradient)
        for each in self._residuals:
            normal.add(each.whitened(layout))
        self.problem.prior.add_to(normal, self._deviation)
        return normal

    @property
    def dense(self) -> DenseNormal:
        assert isinstance(self.normal, DenseNormal)
        return self.normal

    def stepped(self, damping: float) -> tuple[Linearised, float]:
        if not self.problem.graph.measures_lengths:
            return self._stepped(damping, in_inverse_scale=True)
        # A long step along the scale leaves a narrow, curved valley. Damping would freeze the scale, and bend the
        # sensors' calibration in its place. Further steps come back down.
        model, predicted = self._stepped(damping, in_inverse_scale=False)
        for _ in range(_MAX_CORRECTIVE_STEPS):
            if model.cost < self.cost - predicted / 2 + _COST_SLACK * self.cost:
                break
            model = model._stepped(damping, in_inverse_scale=False)[0]
        return model, predicted

    def _stepped(self, damping: float, in_inverse_scale: bool) -> tuple[Linearised, float]:
        """The rays are linear in the inverse of the scale, and a sensor of lengths in the scale itself."""
        layout = self.problem.layout
        step, predicted = self.normal.step(damping)
        growth = np.vdot(self.state.extent()[1], layout.split(step)[POSE][:, :3])
        if in_inverse_scale:
            step[layout.lengths] /= 1 - np.clip(growth, -1.0, 0.5)
        elif growth < -_MOST_SHRINKING:
            step *= -_MOST_SHRINKING / growth
        return Linearised(self.problem, self.views.stepped(layout.split(step)), self.fit.points), predicted

    def depth_gradient(self, shares: Array) -> Array:
        """The gradient, on the unknowns, of a sum of the landmarks' inverse distances with (P,) shares."""
        elimination, pattern, size = self._elimination, self.problem.pattern, self.views.size
        rows = np.flatnonzero(shares[pattern.points])
        sizes = -shares * elimination.factors[:, 5]
        weights = elimination.z[rows, :, 2] * sizes[pattern.points[rows], None]
        terms = np.einsum("nr,nrc->nc", weights, elimination.by_camera[rows])
        slots = pattern.cameras[rows, None]
        # A distance is from the landmark's first camera, so moving both leaves it as it is.
        hosts = pattern.cameras[pattern.starts[pattern.points[rows]], None]
        terms, slots = np.vstack([terms, -terms * (np.arange(size) < 3)]), np.vstack([slots, hosts])
        by_view = np.bincount((size * slots + np.arange(size)).ravel(), terms.ravel(), size * pattern.camera_count)
        gradient = self._on_unknowns(by_view.reshape(-1, size, 1))[:, 0]
        gradient[self._border_columns] += sizes @ self._border.by_depth
        return gradient

    def _on_unknowns(self, by_view: Array) -> Array:
        """(unknowns, M) from M gradients on the views, as (views, size, M)."""
        jacobians, columns = self._by_views
        count = by_view.shape[2]
        slots = (columns[:, :, None] + 1) * count + np.arange(count)
        terms = jacobians.swapaxes(1, 2) @ by_view
        return np.bincount(slots.ravel(), terms.ravel(), (self.problem.layout.size + 1) * count)[count:].reshape(
            -1, count
        )

    @cached_property
    def _elimination(self) -> Elimination:
        terms = self.fit.linearisation
        if self.views.size > terms.by_camera.shape[2]:
            # A camera's velocity moves each ray as its pose does, times the lag.
            by_twist = terms.by_camera * self._rays.lags[:, None, None]
            terms = replace(terms, by_camera=np.concatenate([terms.by_camera, by_twist], axis=2))
        return Elimination(terms)

    @cached_property
    def _border(self) -> Border:
        seen, terms = self.problem.graph.observations, self.fit.linearisation
        jacobians = ray_jacobians(self.views, seen, self._rays, terms.residuals, self.fit.scales, terms.by_camera)
        return Border(self._elimination, terms.residuals, jacobians, seen.cameras, len(self.problem.rig.cameras))

    @cached_property
    def _border_columns(self) -> Array:
        return np.hstack([self.problem.layout.columns[block] for block in RAY_BLOCKS]).ravel()

    @cached_property
    def _by_views(self) -> tuple[Array, Array]:
        return self.problem.layout.stacked(self.views.jacobians, self.views.size)
