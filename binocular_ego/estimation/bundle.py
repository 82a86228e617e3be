"""Keyframes, landmarks and the calibration as one least-squares problem."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.estimation import factors
from binocular_ego.estimation.frames import Frames, view_poses
from binocular_ego.estimation.layout import OLDEST, Layout
from binocular_ego.estimation.prior import Prior
from binocular_ego.estimation.rays import Observations, Weighting, fit_rays
from binocular_ego.rig.rig import Rig
from binocular_ego.solver.normal import DenseNormal, Factors, Normal
from binocular_ego.solver.pattern import Pattern
from binocular_ego.solver.schur import Elimination


@dataclass(frozen=True, eq=False)
class Bundle:
    """All that stays the same during one solve.

    Attributes:
        beliefs: further factors, as a function of the frames and the calibration.
        oldest_only: leave out the readings and links that do not touch the oldest frame.
    """

    rig: Rig
    rays: Observations
    weighting: Weighting
    layout: Layout
    prior: Prior
    beliefs: Callable[[Frames, Array], list[Factors]] = lambda *_: []
    oldest_only: bool = False
    equations: Callable[[int], Normal] = DenseNormal

    @cached_property
    def pattern(self) -> Pattern:
        return Pattern(self.rays.starts(), self.rays.views, 2 * len(self.layout.free))

    @cached_property
    def view_columns(self) -> Array:
        return self.layout.view_columns()


class Estimate:
    """A bundle linearised at one value of its unknowns."""

    def __init__(self, bundle: Bundle, frames: Frames, calibration: Array, points: Array) -> None:
        self.bundle, self.frames, self.calibration = bundle, frames, calibration
        self.cameras, self.view_jacobians = view_poses(bundle.rig, frames, calibration)
        self.fit = fit_rays(bundle.rays, bundle.pattern, self.cameras, points, bundle.weighting)

        read = slice(OLDEST, OLDEST + 1 if bundle.oldest_only else None)
        linked = slice(OLDEST, OLDEST + 2 if bundle.oldest_only else None)
        joints, self._joint_cost = factors.joint_factors(frames[read], bundle.layout.columns[read])
        chain = frames[linked], bundle.layout.columns[linked]
        self._factors = [joints, factors.link_factors(*chain), *bundle.beliefs(frames, calibration)]
        if frames.extra_sigmas[:, -1].any():
            self._factors.append(factors.skew_factors(*chain))

    @cached_property
    def cost(self) -> float:
        small = self._joint_cost + sum(factor.cost for factor in self._factors[1:])
        return self.fit.cost + small + self.bundle.prior.cost(self.frames, self.calibration)

    @cached_property
    def elimination(self) -> Elimination:
        return Elimination(self.fit.linearisation)

    @cached_property
    def normal(self) -> Normal:
        normal = self.bundle.equations(self.bundle.layout.size)
        normal.add_cameras(self.elimination, self.view_jacobians, self.bundle.view_columns)
        for factor in self._factors:
            normal.add(factor)
        self.bundle.prior.add_to(normal, self.frames, self.calibration)
        return normal

    @property
    def dense(self) -> DenseNormal:
        assert isinstance(self.normal, DenseNormal)
        return self.normal

    def stepped(self, damping: float) -> tuple[Estimate, float]:
        step, predicted = self.normal.step(damping)
        change, rows = self.bundle.layout.split(step)
        _, gradient = factors.extent(self.frames.poses)
        # The rays are linear in the inverse of the scale, so take the step's change of scale in that form.
        stretch = 1 / (1 - np.clip(np.vdot(gradient, rows[:, :3]), -1.0, 0.5))
        rows[:, :3] *= stretch
        rows[:, -6:-3] *= stretch
        return Estimate(self.bundle, self.frames.moved(rows), self.calibration + change, self.fit.points), predicted

    def depth_gradient(self, shares: Array) -> Array:
        """The gradient, on the unknowns, of a sum of the landmarks' inverse distances with (P,) shares."""
        elimination, pattern = self.elimination, self.bundle.pattern
        rows = np.flatnonzero(shares[pattern.points])
        sizes = -(shares * elimination.factors[:, 5])[pattern.points[rows], None]
        terms = np.einsum("nr,nrc->nc", elimination.z[rows, :, 2] * sizes, elimination.by_camera[rows])
        slots = 6 * pattern.cameras[rows, None] + np.arange(6)
        by_view = np.bincount(slots.ravel(), terms.ravel(), 6 * pattern.camera_count).reshape(-1, 1, 6)
        spare_first = (self.bundle.view_columns + 1).ravel()
        return np.bincount(spare_first, (by_view @ self.view_jacobians).ravel(), self.bundle.layout.size + 1)[1:]
