"""A sliding window of keyframes, adjusted together with their landmarks."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from binocular_ego.arrays import Array, contains
from binocular_ego.estimation import factors
from binocular_ego.estimation.bundle import Bundle, Estimate
from binocular_ego.estimation.frames import Frames, view_poses
from binocular_ego.estimation.landmarks import MIN_ESTABLISHED, Landmarks
from binocular_ego.estimation.layout import OLDEST, ORIGIN, Layout
from binocular_ego.estimation.prior import Conditional, Prior, marginalise
from binocular_ego.estimation.rays import GATE, SPREAD, Observations, RayFit, Weighting, fit_rays
from binocular_ego.estimation.self_calibration import SelfCalibration
from binocular_ego.estimation.sightlines import Sightlines, sightlines_of
from binocular_ego.geometry import poses
from binocular_ego.rig.rig import Rig
from binocular_ego.settings import Settings
from binocular_ego.solver.levenberg import Schedule, minimise
from binocular_ego.solver.normal import Factors, inverse
from binocular_ego.solver.pattern import Pattern

_NOISE_RANGE = (0.3, 10.0)
_RAYLEIGH_MEDIAN = math.sqrt(2 * math.log(2))
_SCALE_SIGMA = 0.5


@dataclass(frozen=True, eq=False)
class Retired:
    """A keyframe that has left the window, and the part of the problem that went into the prior with it."""

    conditional: Conditional
    estimate: Estimate


class Window:
    """Its poses are in coordinates of its own; `from_origin` gives them relative to the first.

    Attributes:
        noise: the measured ratio of the rays' errors to what the tracker claims.
        inverse_depth: the median over the newest keyframe's landmarks.
        stretch: the factor by which the last adjustment changed the scale.
    """

    def __init__(self, rig: Rig, settings: Settings, size: int, first: Frames) -> None:
        self.rig, self._size = rig, size
        self._schedule = Schedule(settings.adjustment.iterations, damping=1e-11, absolute=3.0)
        self.frames = replace(first, extra_sigmas=0 * first.extra_sigmas)
        self.self_calibration = SelfCalibration(rig, settings.calibration)
        self.calibration = self.self_calibration.known.values
        self.rays, self.landmarks = Observations.empty(), Landmarks.unknown(np.zeros(0, np.int64))
        self.cameras = np.zeros((0, 4, 4))
        self.noise, self.inverse_depth, self.scale_sigma, self.stretch = (
            0.6,
            1 / settings.motion.typical_depth,
            1.0,
            1.0,
        )
        self._prior = Prior.initial(self.frames.joined(first), self.calibration)
        self._layout = self._prior.anchor.layout
        self._covariance = np.zeros((self._layout.size + 1,) * 2)
        self._stretch_since_known, self.had_scale = 1.0, False
        self._sightlines: Sightlines | None = None

    def add(self, frame: Frames, rays: Observations, forgotten: Array) -> Retired | None:
        """Adds a keyframe and adjusts. The `forgotten` landmarks lose their past rays, and start again from it."""
        known = self.landmarks
        known.information[contains(forgotten, known.ids)] = 0.0
        self._keep(~contains(forgotten, self.rays.ids))
        retired = self._marginalise(rays.ids) if len(self.frames) > self._size else None
        lone = np.repeat(np.diff(starts := self.rays.starts()) == 1, np.diff(starts))
        earlier = self.rays[~lone | contains(rays.ids, self.rays.ids)]
        self.rays = earlier.merged(replace(rays, views=rays.views + 2 * len(self.frames)))
        self.frames = self.frames.joined(frame)
        self._triangulate(known)
        self._adjust()
        self._sightlines = None
        return retired

    def sightlines(self) -> Sightlines:
        """One for each landmark."""
        if self._sightlines is None:
            self._sightlines = sightlines_of(self._fitted(self.cameras, self.landmarks.points), self.cameras)
        return self._sightlines

    def from_origin(self, pose: Array) -> Array:
        return poses.between(self.frames.poses[ORIGIN], pose)

    def motion_covariance(self, start: int, pose: Array) -> Array:
        """Of a pose that is tied to the newest keyframe, relative to frame `start`, in the window's axes."""
        jacobian = poses.carry_tangents(pose[:3, 3] - self.frames.poses[[start, -1], :3, 3]) * [[[-1]], [[1]]]
        columns = self._layout.columns[[start, -1], :6].ravel()
        both = np.hstack(list(jacobian))
        return both @ self._covariance[columns[:, None], columns] @ both.T

    def _adjust(self) -> None:
        self._layout = Layout(self.frames, len(self.calibration))
        before = factors.extent(self.frames.poses)[0]

        def beliefs(frames: Frames, calibration: Array) -> list[Factors]:
            scale = factors.scale_factor(frames, self._layout.columns, before / self._stretch_since_known, _SCALE_SIGMA)
            return [scale, self.self_calibration.factors(calibration)]

        active = self.landmarks.credit >= 0
        rows = np.repeat(active, np.diff(self.rays.starts()))
        bundle = Bundle(self.rig, self.rays[rows], self._weighting(active), self._layout, self._prior, beliefs)
        outcome = minimise(
            Estimate(bundle, self.frames, self.calibration, self.landmarks.points[active]), self._schedule
        )
        self.estimate = best = outcome.model
        self.frames, self.calibration = (
            replace(best.frames, poses=poses.normalised(best.frames.poses)),
            best.calibration,
        )
        self.cameras = best.cameras
        self.landmarks.points[active], self.landmarks.information[active] = best.fit.points, best.fit.information
        self._covariance = np.zeros((self._layout.size + 1,) * 2)  # Held unknowns read the last row and column.
        self._covariance[:-1, :-1] = inverse(outcome.previous.dense.hessian, forgiving=True)
        self.self_calibration.learn(
            self.calibration, self._covariance[: len(self.calibration), : len(self.calibration)]
        )
        self._measure_scale(outcome.previous, self.landmarks[active])
        self.stretch = factors.extent(self.frames.poses)[0] / before
        self._stretch_since_known = self._stretch_since_known * self.stretch if self.scale_sigma > 0.05 else 1.0
        self.had_scale |= self.scale_sigma <= 0.05
        self._measure_noise(best)
        kept = ~rows
        kept[rows] = (best.fit.errors < GATE) & (self.landmarks.significance[active] > -GATE)[bundle.pattern.points]
        self._keep(kept)

    def _triangulate(self, known: Landmarks) -> None:
        self.landmarks = known.select(self.rays.ids[self.rays.starts()[:-1]])
        cameras, _ = view_poses(self.rig, self.frames, self.calibration)
        fit = self._fitted(cameras, self.landmarks.points * self.landmarks.established[:, None])
        self.landmarks = replace(self.landmarks, points=fit.points, information=fit.information)

    def _fitted(self, cameras: Array, points: Array) -> RayFit:
        weighting = Weighting(self.noise, 4 * SPREAD, self.landmarks.depth_priors(False, self.inverse_depth))
        pattern = Pattern(self.rays.starts(), self.rays.views, len(cameras))
        return fit_rays(self.rays, pattern, cameras, points, weighting)

    def _weighting(self, chosen: Array) -> Weighting:
        firm = self.landmarks.needs_firm_prior(self.rays, self.rays.starts())
        return Weighting(self.noise, SPREAD, self.landmarks.depth_priors(firm, self.inverse_depth)[chosen])

    def _measure_scale(self, estimate: Estimate, landmarks: Landmarks) -> None:
        """Scale is known as well as the distance of what the newest keyframe sees."""
        in_view = estimate.bundle.rays.views[estimate.bundle.pattern.starts[1:] - 1] >= 2 * len(self.frames) - 2
        used = in_view & landmarks.established
        self.scale_sigma = 1.0
        if np.count_nonzero(used) >= MIN_ESTABLISHED:
            inverses = landmarks.points[:, 3]
            self.inverse_depth = float(np.median(inverses[used]))
            shares = used * np.minimum(landmarks.significance, 50) ** 2
            gradient = estimate.depth_gradient(shares / (shares.sum() * np.where(used, inverses, 1.0)))
            self.scale_sigma = min(math.sqrt(abs(gradient @ self._covariance[:-1, :-1] @ gradient)), 1.0)

    def _measure_noise(self, estimate: Estimate) -> None:
        pattern = estimate.bundle.pattern
        if not len(pattern.cameras):
            return
        counts = np.diff(pattern.starts)[pattern.points]
        sharpness = np.abs(estimate.bundle.rays.weights[:, 0, 0]) + np.abs(estimate.bundle.rays.weights[:, 1, 1])
        # Blurred tracks err alike from frame to frame, which residuals do not show.
        chosen = (counts > 2) & (sharpness > 0.7 * sharpness.mean())
        # Each landmark's three unknowns absorb three of its rays' errors.
        errors = estimate.fit.errors[chosen] / np.sqrt(1 - 1.5 / counts[chosen])
        if len(errors) > 100:
            self.noise = float(np.clip(self.noise * (np.median(errors) / _RAYLEIGH_MEDIAN) ** 0.5, *_NOISE_RANGE))

    def _marginalise(self, live_ids: Array) -> Retired:
        """The oldest keyframe's landmarks go into the prior.

        One that is still tracked leaves some rays to go on with.
        """
        starts, frames = self.rays.starts(), self.rays.views // 2
        counts = np.diff(starts)
        going = frames[starts[:-1]] == OLDEST
        age = len(self.frames) - 1 - frames
        spared = np.repeat(contains(live_ids, self.landmarks.ids), counts) & (age % 2 == 0) & (2 * age < self._size)
        used = np.repeat(going, counts) & ~spared
        going &= self.landmarks.credit >= 0
        rays = self.rays[used & np.repeat(going, counts)]
        bundle = Bundle(self.rig, rays, self._weighting(going), self._layout, self._prior, oldest_only=True)
        estimate = Estimate(bundle, self.frames, self.calibration, self.landmarks.points[going])
        self._prior, conditional = marginalise(estimate.dense, self.frames, self.calibration)
        self._keep(~used)
        self.frames, self.rays = self._prior.anchor.frames, replace(self.rays, views=self.rays.views - 2)
        return Retired(conditional, estimate)

    def _keep(self, rays: Array) -> None:
        if not rays.all():
            self.rays = self.rays[rays]
            self.landmarks = self.landmarks[contains(self.rays.ids, self.landmarks.ids)]
