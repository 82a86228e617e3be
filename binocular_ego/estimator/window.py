"""The sliding window of keyframes, adjusted together with their landmarks."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from binocular_ego.arrays import Array, contains, median
from binocular_ego.estimator.factors.base import Factor
from binocular_ego.estimator.factors.motion import MotionFactor
from binocular_ego.estimator.factors.ray import GATE, SPREAD, Weighting, triangulate
from binocular_ego.estimator.factors.scale import ScalePrior
from binocular_ego.estimator.graph import Graph
from binocular_ego.estimator.landmarks import MIN_ESTABLISHED, Landmarks, rests_on_edges
from binocular_ego.estimator.layout import HELD, Layout
from binocular_ego.estimator.marginalisation import Conditional, Prior, marginalise
from binocular_ego.estimator.observations import Observations
from binocular_ego.estimator.problem import Linearised, Problem
from binocular_ego.estimator.self_calibration import SelfCalibration
from binocular_ego.estimator.state import ORIGIN, POSE, READOUT, VELOCITY, State
from binocular_ego.estimator.stereo_scale import stereo_scale
from binocular_ego.estimator.views import Views
from binocular_ego.geometry import poses
from binocular_ego.rig.calibration import Calibration
from binocular_ego.rig.rig import Rig
from binocular_ego.settings import Settings
from binocular_ego.solver.levenberg import Outcome, Schedule, minimise
from binocular_ego.solver.normal import inverse

_FIRST_NOISE = 0.6  # The first value of `Window.noise`.
_NOISE_RANGE = (0.3, 10.0)
_LARGE_SCALE_ERROR = 0.3  # In the scale's logarithm.
_ROW_ORDER_PENALTY = 20.0  # By how much, for each keyframe, the unexpected order of the rows must lower the cost.
_RAYLEIGH_MEDIAN = math.sqrt(2 * math.log(2))


@dataclass(frozen=True, eq=False)
class Marginalised:
    """A keyframe that has left the window, and the part of the problem that went into the prior with it."""

    conditional: Conditional
    part: Linearised


class Window:
    """Its poses are in a world frame of its own, in which the state's origin may move.

    Attributes:
        solution: the last adjustment's.
        noise: the measured ratio of the rays' errors to what the tracker claims.
        inverse_depth: the median over the newest keyframe's landmarks.
        depth_sigma: the relative error that their distances share.
        scale_sigma: the part of it that verging the cameras can lessen.
        scale_factor: the factor by which the last adjustment changed the scale.
        has_overlapped: whether the views have ever shared enough landmarks to give a scale.
        frame_period: in seconds, once it is known.
    """

    def __init__(self, rig: Rig, settings: Settings, self_calibration: SelfCalibration, first: Graph) -> None:
        self.rig = rig
        self.self_calibration = self_calibration
        self.graph = first
        self._size = settings.adjustment.keyframes
        self._max_scale_sigma = settings.motion.max_scale_sigma
        # Each landmark is fitted only until little is left to gain, which leaves the cost a little uncertain.
        self._schedule = Schedule(
            settings.adjustment.iterations, damping=1e-11, absolute=3.0, cost_tolerance=0.01, retry=1e-5
        )
        self.landmarks = Landmarks.unknown(np.zeros(0, np.int64))
        self.frame_period = math.inf
        self.noise = _FIRST_NOISE
        self.inverse_depth = 1 / settings.motion.typical_depth
        self.scale_sigma = self.depth_sigma = 1.0
        self._prior = Prior.initial(first.state)
        self._rescaling_since_known = 1.0
        self._first_tied = 0
        self._stereo_scale_sigma = 0.0
        self.has_overlapped = False
        self_calibration.count(len(first.observations))
        self._triangulate(self.landmarks, first.observations.ids)
        self._adjust()
        self._adjust()  # Under the prior that the first showed the rig to deserve.
        if not self_calibration.is_sound(self.state):  # Then only motion can show where infinity is.
            self_calibration.widen()
            self._adjust()

    @property
    def state(self) -> State:
        return self.graph.state

    @property
    def knows_scale(self) -> bool:
        return self.scale_sigma < self._max_scale_sigma

    @property
    def has_rough_scale(self) -> bool:
        return self.scale_sigma < _LARGE_SCALE_ERROR

    @property
    def is_full(self) -> bool:
        return len(self.state) >= self._size

    @property
    def is_broken_off(self) -> bool:
        """Whether there are earlier keyframes, and nothing carries their scale to the newest."""
        return 0 < self._first_tied == len(self.state) - 1

    def add(self, keyframe: Graph, forgotten: Array, stillness: Array | float = 0.0) -> Marginalised | None:
        """Adds a keyframe and adjusts. The `forgotten` landmarks lose their past rays, and start again from it.

        `stillness` is what is expected of each observation's landmark, if that is new.
        """
        live_ids = keyframe.observations.ids
        known = self._landmarks_with(live_ids, stillness)
        self._forget(forgotten, known)
        marginalised = self._marginalise(live_ids) if self.is_full else None
        self._drop_single_rays(live_ids)
        self._append(keyframe)
        self._first_tied = self.graph.first_tied_frame()
        extent = self._tied_extent
        self._start_at_stereo_scale(known)
        self._triangulate(known, live_ids)
        self._adjust(extent)
        return marginalised

    def reopen_timing(self) -> None:
        self.graph = replace(self.graph, state=self.self_calibration.reopen_timing(self.state))

    def put_motion_in_metres(self) -> None:
        """A scale-free factor tolerates more of a longer step. Where no ray holds the step, that would run away."""
        factors = (each.in_metres(self.state) if type(each) is MotionFactor else each for each in self.graph.factors)
        self.graph = replace(self.graph, factors=tuple(factors))

    def replace_factors(self, kind: type[Factor], family: Factor | None) -> None:
        others = (each for each in self.graph.factors if not isinstance(each, kind))
        self.graph = replace(self.graph, factors=(*others, *filter(None, [family])))

    def newest_covariance(self) -> Array:
        """Of the rig's unknowns and the newest keyframe's, laid out as for that frame alone."""
        whole = self.solution.problem.layout
        own = Layout.of(self.state.frames(slice(-1, None)), HELD)
        columns = own.joined({block: whole.columns[block][-len(each) :] for block, each in own.columns.items()})
        return np.asarray(self._covariance[np.ix_(*[columns.astype(np.int64)] * 2)])

    def calibration(self) -> Calibration:
        return self.self_calibration.calibration(self.state)

    def trusted(self) -> Observations:
        """The observations of the landmarks that are not suspected of moving."""
        seen = self.graph.observations
        return seen[np.repeat(self.landmarks.stillness >= 0, np.diff(seen.starts()))]

    def predictable(self, seen: Observations) -> Observations:
        """The rays of its landmarks. While the scale is a guess, so is where the other camera would see one."""
        if self.has_rough_scale:
            return seen.of_landmarks(self.landmarks.ids)
        known = self.graph.observations
        return seen[np.isin(2 * seen.ids + seen.cameras, 2 * known.ids + known.cameras)]

    def motion_covariance(self, keyframe: int | None, pose: Array) -> Array:
        """Of a pose that is tied to the newest keyframe, against an earlier one or the origin, in the world's axes.

        The way from that keyframe was measured against the landmarks, so it has the error of their distances.
        """
        block, row = (ORIGIN, 0) if keyframe is None else (POSE, keyframe)
        layout = self.solution.problem.layout
        levers = pose[:3, 3] - np.array([self.state[block][row], self.state[POSE][-1]])[:, :3, 3]
        start, end = poses.carry_tangents(levers)
        jacobian = np.concatenate([-start, end], 1)
        columns = np.concatenate([layout.columns[block][row], layout.columns[POSE][-1]])
        reach = np.append(levers[1], np.zeros(3))
        with_scale = np.outer(jacobian @ self._depth_covariances[columns], reach)
        of_keyframes = jacobian @ self._covariance[columns[:, None], columns] @ jacobian.T
        return of_keyframes + with_scale + with_scale.T + self.depth_sigma**2 * np.outer(reach, reach)

    @property
    def _tied_extent(self) -> float:
        """Of the frames that share the newest one's scale. After a loss, those before it say nothing of that."""
        return self.state.extent(slice(self._first_tied, None))[0]

    def _landmarks_with(self, live_ids: Array, stillness: Array | float) -> Landmarks:
        is_new = ~contains(self.landmarks.ids, live_ids)
        known = self.landmarks.select(np.sort(np.append(self.landmarks.ids, np.unique(live_ids[is_new]))))
        known.stillness[known.ids.searchsorted(live_ids[is_new])] = (stillness + np.zeros(len(live_ids)))[is_new]
        return known

    def _forget(self, ids: Array, known: Landmarks) -> None:
        for landmarks in (self.landmarks, known):
            landmarks.information[contains(ids, landmarks.ids)] = 0.0
        self._keep(~contains(ids, self.graph.observations.ids))

    def _drop_single_rays(self, live_ids: Array) -> None:
        """A track that ended with one ray says nothing."""
        counts = np.diff(self.graph.observations.starts())
        self._keep(np.repeat(counts > 1, counts) | contains(live_ids, self.graph.observations.ids))

    def _append(self, keyframe: Graph) -> None:
        if len(self.state) == 1:  # The first keyframe's velocity was no more than a guess.
            self.graph = replace(self.graph, state=self.state.updated({VELOCITY: keyframe.state[VELOCITY]}))
        if len(keyframe.state.values) > len(self.state.values):  # A sensor has joined.
            self._prior = self._prior.extended(keyframe.state)
        self.graph = Graph.concatenate([self.graph, keyframe])
        self.self_calibration.count(len(keyframe.observations))

    def _triangulate(self, known: Landmarks, live_ids: Array) -> None:
        """Those that have new rays, or no distance yet."""
        seen = self.graph.observations
        self.landmarks = landmarks = known.select(seen.ids[seen.starts()[:-1]])
        established = landmarks.established
        (rows,) = (contains(live_ids, landmarks.ids) | ~established).nonzero()
        views = Views(self.rig, self.state, self.graph.readings)
        points = landmarks.points[rows] * established[rows, None]
        fit = triangulate(views, seen.of_landmarks(landmarks.ids[rows]), points, self.noise, self.inverse_depth)
        landmarks.points[rows], landmarks.information[rows] = fit.points, fit.information

    def _start_at_stereo_scale(self, known: Landmarks) -> None:
        if self.has_rough_scale or self.graph.measures_lengths:
            return
        factor = stereo_scale(self.rig, self.graph, self.noise, self.inverse_depth)
        if abs(math.log(factor)) > _LARGE_SCALE_ERROR:
            self.graph = replace(self.graph, state=self.state.scaled(factor, self._first_tied))
            self.inverse_depth /= factor
            known.information[:] = 0.0

    def _adjust(self, extent: float | None = None) -> None:
        """`extent` is the tied frames' as it was before, if they have been scaled since."""
        extent = extent or self._tied_extent
        still = self.landmarks.stillness >= 0
        before_last_step = self._solve(extent, still)
        self._measure_uncertainty(before_last_step, still)
        self.scale_factor = self._tied_extent / extent
        starts_anew = self.knows_scale or self._first_tied == len(self.state) - 1
        self._rescaling_since_known = 1.0 if starts_anew else self._rescaling_since_known * self.scale_factor
        self._measure_noise(self.solution)
        self._drop_outliers(still)

    def _solve(self, extent: float, still: Array) -> Linearised:
        """Moves the state and the still landmarks. Gives the last linearisation whose Hessian was formed."""
        tied = self.state.stamps[None, self._first_tied :]
        scale = ScalePrior(tied, np.array([extent / self._rescaling_since_known]))
        factors = (*self.graph.factors, scale, self.self_calibration.prior())
        graph = replace(self.graph, observations=self.trusted(), factors=factors)
        outcome = self._solved(self._linearised(graph, still))
        if not self.self_calibration.calibration(outcome.model.state).is_possible(self.frame_period):  # A bad fit.
            held = replace(graph, factors=(*factors[:-1], self.self_calibration.holding(self.state)))
            best = minimise(self._linearised(held, still), self._schedule).model
            # The calibration is held only for the step. It is still as uncertain as its own prior leaves it.
            unheld = Linearised(outcome.model.problem, best.state, best.fit.points)
            outcome = replace(outcome, model=best, previous=unheld)
        self.solution = best = outcome.model
        self.graph = replace(self.graph, state=best.state.transformed(np.eye(4)))  # That removes round-off.
        self.landmarks.points[still], self.landmarks.information[still] = best.fit.points, best.fit.information
        if len(self.state) > 1:  # A lone frame proves nothing of the timing.
            self.self_calibration.fastest = np.abs(best.views.joints.speeds).max(initial=self.self_calibration.fastest)
        return outcome.previous

    def _measure_uncertainty(self, linearised: Linearised, still: Array) -> None:
        # Held unknowns read the spare last row and column.
        narrow = np.pad(inverse(linearised.dense.hessian, forgiving=True), (0, 1))
        self.self_calibration.learn(self.state, narrow)
        self._covariance = self.self_calibration.widened(self.state, narrow)
        self._measure_scale(linearised, self.landmarks[still], narrow)

    def _drop_outliers(self, still: Array) -> None:
        """Rays that fail the gate, and all those of a landmark that lies behind its cameras."""
        kept = np.repeat(~still, np.diff(self.graph.observations.starts()))
        in_front = self.landmarks.significance[still] > -GATE
        kept[~kept] = (self.solution.fit.errors < GATE) & in_front[self.solution.problem.pattern.points]
        self._keep(kept)

    def _solved(self, start: Linearised) -> Outcome[Linearised]:
        """Gentle motion hardly shows in which order the rows are read. Nearly always it is from the top."""
        # The first solves have the furthest to go, and their steps are cheap.
        steps = self._schedule.iterations * min(self._size // len(self.state), 4)
        problem = start.problem
        # The newest link of an IMU starts far off, but is nearly linear.
        linear_tolerance = self._schedule.cost_tolerance / 2 * problem.graph.measures_lengths
        schedule = replace(self._schedule, iterations=steps, linear_tolerance=linear_tolerance)
        outcome = minimise(start, schedule)
        # The order is settled before the first keyframe goes into the prior.
        if not outcome.model.views.is_rolling or self.is_full:
            return outcome
        found, flipped = outcome.model, self._flipped(outcome.model)
        if flipped.sum() == 1:  # The two sensors are alike, so that camera has met a false minimum.
            restart = found.state.updated({READOUT: found.state[READOUT][~flipped].repeat(2, 0)})
        elif flipped.all() or len(self.state) == self._size - 1:
            restart = found.views.mirrored()
        else:
            return outcome
        other = minimise(Linearised(problem, restart, found.fit.points), schedule)
        penalty = _ROW_ORDER_PENALTY * len(self.state)
        return min(outcome, other, key=lambda each: each.model.cost + penalty * self._flipped(each.model).any())

    def _flipped(self, solution: Linearised) -> Array:
        """(2,) whether each camera's rows seem to be read in the unexpected order."""
        return np.asarray((solution.state[READOUT][:, 0] < 0) != (self.self_calibration.known[READOUT].sum() < 0))

    def _linearised(self, graph: Graph, chosen: Array) -> Linearised:
        """The graph's observations are of the chosen landmarks."""
        firm = self.landmarks.needs_firm_prior(self.state, self.graph.observations)
        weighting = Weighting(self.noise, SPREAD, self.landmarks.depth_priors(firm, self.inverse_depth)[chosen])
        return Linearised(Problem(self.rig, graph, weighting, self._prior), self.state, self.landmarks.points[chosen])

    def _measure_scale(self, solution: Linearised, landmarks: Landmarks, narrow: Array) -> None:
        """Scale is known as well as the distance of what the newest keyframe sees.

        Its variance is g' C g, where g is the gradient of their weighted mean log inverse distance.
        `narrow` is the covariance under the calibration's chosen prior. What a wider one adds while the views
        overlap is left out, as the baseline's error is: verging cannot lessen it. What it adds beyond that counts.
        """
        seen = solution.problem.graph.observations
        last = solution.problem.pattern.starts[1:] - 1
        in_view = seen.frames[last] == self.state.stamps[-1]
        used = in_view & landmarks.established
        if np.count_nonzero(used) < MIN_ESTABLISHED:
            # Corners of unknown distance impose a scale that is assumed. Edges leave it to the motion.
            self.scale_sigma = self.scale_sigma if rests_on_edges(seen.on_edges[last[in_view]]) else 1.0
            self.depth_sigma = self.scale_sigma
            self._depth_covariances = np.zeros(len(narrow))
            return
        inverses = landmarks.points[:, 3]
        self.inverse_depth = median(inverses[used])
        shares = used * np.minimum(landmarks.significance, 50) ** 2
        gradient = solution.depth_gradient(shares / (shares.sum() * np.where(used, inverses, 1.0)))
        own, whole = (abs(gradient @ each[:HELD, :HELD] @ gradient) for each in (narrow, self._covariance))
        self.depth_sigma = min(math.sqrt(whole), 1.0)
        # Of the log distance with each unknown.
        self._depth_covariances = -self._covariance[:, :HELD] @ gradient / math.sqrt(max(whole, 1.0))
        added_sigma = math.sqrt(max(whole - own, 0.0))
        paired = (seen.ids[last - 1] == seen.ids[last]) & (seen.frames[last - 1] == seen.frames[last])
        if np.count_nonzero(used & paired) >= MIN_ESTABLISHED:
            self._stereo_scale_sigma = added_sigma
            self.has_overlapped = True
        self.scale_sigma = min(math.sqrt(own + max(added_sigma - self._stereo_scale_sigma, 0.0) ** 2), 1.0)

    def _measure_noise(self, solution: Linearised) -> None:
        pattern, seen = solution.problem.pattern, solution.problem.graph.observations
        if not (corners := ~seen.on_edges).any():
            return
        counts = np.diff(pattern.starts)[pattern.points]
        weights = np.abs(seen.whitening[:, 0, 0]) + np.abs(seen.whitening[:, 1, 1])
        # Blurred tracks err alike from frame to frame, which residuals do not show.
        chosen = corners & (counts > 2) & (weights > 0.7 * weights[corners].mean())
        # A landmark with n rays has 2 n residuals and three unknowns, so their variance is 1 - 3 / (2 n) of the
        # noise's.
        errors = solution.fit.errors[chosen] / np.sqrt(1 - 1.5 / counts[chosen])
        # The length of a 2D standard normal error has Rayleigh's distribution. The square root damps the update.
        if len(errors) > 100:
            self.noise = float(np.clip(self.noise * (median(errors) / _RAYLEIGH_MEDIAN) ** 0.5, *_NOISE_RANGE))

    def _marginalise(self, live_ids: Array) -> Marginalised:
        """The oldest keyframe's landmarks go with it. One that is still tracked keeps some rays to go on with."""
        seen = self.graph.observations
        marginalised_factors, staying_factors = self.graph.factors_of_oldest()
        starts = seen.starts()
        rows = self.state.rows(seen.frames)
        counts = np.diff(starts)
        is_marginalised = rows[starts[:-1]] == 0
        ages = len(self.state) - 1 - rows
        # A landmark that is still tracked keeps its rays in every second keyframe of the newer half.
        kept_rays = contains(live_ids, seen.ids) & (ages % 2 == 0) & (2 * ages < self._size)
        used = np.repeat(is_marginalised, counts) & ~kept_rays
        is_marginalised &= self.landmarks.stillness >= 0
        graph = replace(
            self.graph, observations=seen[used & np.repeat(is_marginalised, counts)], factors=marginalised_factors
        )
        part = self._linearised(graph, is_marginalised)
        self._prior, conditional = marginalise(part.dense, self.state, self.knows_scale)
        self.graph = Graph(self._prior.point.state, self.graph.readings[1:], seen, staying_factors)
        self._keep(~used)
        return Marginalised(conditional, part)

    def _keep(self, observations: Array) -> None:
        if not observations.all():
            self.graph = replace(self.graph, observations=self.graph.observations[observations])
            self.landmarks = self.landmarks[contains(self.graph.observations.ids, self.landmarks.ids)]
