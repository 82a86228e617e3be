"""One adjustment over every keyframe of a recording, with nothing marginalised."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from binocular_ego.arrays import Array, contains
from binocular_ego.estimation.bundle import Bundle, Estimate
from binocular_ego.estimation.frames import Frames, view_poses
from binocular_ego.estimation.landmarks import Landmarks
from binocular_ego.estimation.layout import OLDEST, Layout
from binocular_ego.estimation.prior import Prior
from binocular_ego.estimation.rays import GATE, SPREAD, Observations, Weighting, fit_rays
from binocular_ego.estimation.window import Retired, Window
from binocular_ego.geometry import poses
from binocular_ego.rig.calibration import Calibration
from binocular_ego.solver.levenberg import Schedule, minimise
from binocular_ego.solver.pattern import Pattern
from binocular_ego.solver.sparse_normal import SparseNormal

_SCHEDULE = Schedule(iterations=15, damping=1e-11, absolute=0.1, relative=1e-6)
_LONGEST_TRACK = 64  # Keyframes. A longer one is cut, which keeps the equations' band narrow.


@dataclass(frozen=True, eq=False)
class Refinement:
    """The keyframes' poses from the first, and the calibration."""

    poses: Array
    calibration: Calibration


class Archive:
    """Keeps what leaves the window, so unlike the window it grows with the recording."""

    def __init__(self) -> None:
        self._frames: list[Frames] = []
        self._rays: list[Observations] = []

    def add(self, retired: Retired) -> None:
        rays = retired.estimate.bundle.rays
        self._rays.append(replace(rays, views=rays.views + 2 * len(self._frames)))
        self._frames.append(retired.conditional.frame)

    def refine(self, window: Window, keyframe_poses: Array, proceed: Callable[[], bool]) -> Refinement:
        frames = Frames.concatenate([window.frames[:OLDEST], *self._frames, window.frames[OLDEST:]])
        frames = replace(frames, poses=np.concatenate([keyframe_poses[:1], keyframe_poses]))
        live = window.rays[contains(window.landmarks.ids[window.landmarks.credit >= 0], window.rays.ids)]
        rays = Observations.concatenate([*self._rays, replace(live, views=live.views + 2 * len(self._frames))])
        rays = _cut(rays[np.lexsort((rays.views, rays.ids))])
        calibration, belief = window.calibration, window.self_calibration
        layout, prior = Layout(frames, len(calibration)), Prior.initial(frames[: OLDEST + 1], calibration)
        for _ in range(2):  # The second time without the rays that the first showed to be wrong.
            points, weighting = _triangulated(window, rays, frames, calibration)
            equations = partial(SparseNormal, border=len(calibration))
            bundle = Bundle(
                window.rig,
                rays,
                weighting,
                layout,
                prior,
                lambda _, values: [belief.factors(values)],
                equations=equations,
            )
            best = minimise(Estimate(bundle, frames, calibration, points), _SCHEDULE, lambda _: not proceed()).model
            frames, calibration, rays = best.frames, best.calibration, rays[best.fit.errors < GATE]
            assert isinstance(best.normal, SparseNormal)
            belief.learn(calibration, best.normal.border_covariance())
        return Refinement(
            poses.between(frames.poses[OLDEST], frames.poses[OLDEST:]), Calibration(calibration, belief.sigmas)
        )


def _cut(rays: Observations) -> Observations:
    starts = rays.starts()
    pieces = (rays.views // 2 - np.repeat(rays.views[starts[:-1]] // 2, np.diff(starts))) // _LONGEST_TRACK
    return replace(rays, ids=np.cumsum((np.diff(rays.ids, prepend=-1) != 0) | (np.diff(pieces, prepend=0) != 0)))


def _triangulated(window: Window, rays: Observations, frames: Frames, calibration: Array) -> tuple[Array, Weighting]:
    starts, cameras = rays.starts(), view_poses(window.rig, frames, calibration)[0]
    landmarks = Landmarks.unknown(rays.ids[starts[:-1]])
    loose = Weighting(window.noise, 4 * SPREAD, landmarks.depth_priors(False, window.inverse_depth))
    fit = fit_rays(rays, Pattern(starts, rays.views, len(cameras)), cameras, landmarks.points, loose)
    landmarks = replace(landmarks, points=fit.points, information=fit.information)
    return fit.points, Weighting(
        window.noise, SPREAD, landmarks.depth_priors(landmarks.needs_firm_prior(rays, starts), window.inverse_depth)
    )
