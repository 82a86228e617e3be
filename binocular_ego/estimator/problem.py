"""A factor graph with its landmarks, as a least-squares problem."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.estimator.factors.ray import Weighting, fit_rays
from binocular_ego.estimator.graph import Graph
from binocular_ego.estimator.layout import Layout
from binocular_ego.estimator.marginalisation import Deviation, Prior
from binocular_ego.estimator.state import POSE, State
from binocular_ego.estimator.views import Views, view_pattern
from binocular_ego.rig.rig import Rig
from binocular_ego.solver.normal import DenseNormal, Normal
from binocular_ego.solver.pattern import Pattern
from binocular_ego.solver.schur import Elimination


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
    def pattern(self) -> Pattern:
        return view_pattern(self.graph.state, self.graph.observations)


class Linearised:
    """A problem at one state, with the landmarks fitted to it from (P, 4) points."""

    def __init__(self, problem: Problem, state: State, points: Array) -> None:
        self.problem, self.state, graph = problem, state, problem.graph
        self.views = Views(problem.rig, state, graph.readings)
        rays = self.views.rays(graph.observations, problem.pattern.cameras)
        self.fit = fit_rays(rays, problem.pattern, self.views.poses, points, problem.weighting)
        self._residuals = [family.linearise(state) for family in graph.factors]
        self._deviation = Deviation(problem.prior.point, state)

    @cached_property
    def cost(self) -> float:
        return self.fit.cost + sum(each.cost for each in self._residuals) + self.problem.prior.cost(self._deviation)

    @cached_property
    def normal(self) -> Normal:
        layout = self.problem.layout
        normal = self.problem.equations(layout.size)
        normal.add_cameras(self._elimination, *self._by_views)
        for each in self._residuals:
            normal.add(each.whitened(layout))
        self.problem.prior.add_to(normal, self._deviation)
        return normal

    @property
    def dense(self) -> DenseNormal:
        assert isinstance(self.normal, DenseNormal)
        return self.normal

    def stepped(self, damping: float) -> tuple[Linearised, float]:
        layout, (step, predicted) = self.problem.layout, self.normal.step(damping)
        # The rays are linear in the inverse of the scale, so take the step's change of scale in that form.
        growth = np.vdot(self.state.extent()[1], layout.split(step)[POSE][:, :3])
        step[layout.lengths] /= 1 - np.clip(growth, -1.0, 0.5)
        return Linearised(self.problem, self.state.moved(layout.split(step)), self.fit.points), predicted

    def depth_gradient(self, shares: Array) -> Array:
        """The gradient, on the unknowns, of a sum of the landmarks' inverse distances with (P,) shares."""
        elimination, pattern, (jacobians, columns) = self._elimination, self.problem.pattern, self._by_views
        rows = np.flatnonzero(shares[pattern.points])
        sizes = -(shares * elimination.factors[:, 5])[pattern.points[rows], None]
        terms = np.einsum("nr,nrc->nc", elimination.z[rows, :, 2] * sizes, elimination.by_camera[rows])
        slots = 6 * pattern.cameras[rows, None] + np.arange(6)
        by_view = np.bincount(slots.ravel(), terms.ravel(), 6 * pattern.camera_count).reshape(-1, 1, 6)
        return np.bincount(columns.ravel() + 1, (by_view @ jacobians).ravel(), self.problem.layout.size + 1)[1:]

    @cached_property
    def _elimination(self) -> Elimination:
        return Elimination(self.fit.linearisation)

    @cached_property
    def _by_views(self) -> tuple[Array, Array]:
        return self.problem.layout.stacked(self.views.jacobians, 6)
