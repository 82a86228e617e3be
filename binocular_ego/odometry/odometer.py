"""Follows the body from frame to frame, in the window's own world frame."""

from __future__ import annotations

from collections import deque
from dataclasses import replace
from statistics import median

import numpy as np

from binocular_ego.arrays import SECOND, Array
from binocular_ego.estimator.factors.base import Factor
from binocular_ego.estimator.factors.joint import JointFactor
from binocular_ego.estimator.factors.motion import MetricMotionFactor, MotionFactor, VelocityPrior
from binocular_ego.estimator.factors.rest import RestFactor
from binocular_ego.estimator.graph import Graph
from binocular_ego.estimator.joints import BacklashModel
from binocular_ego.estimator.keyframes import KeyframePolicy
from binocular_ego.estimator.landmarks import MIN_INLIERS, rests_on_edges
from binocular_ego.estimator.observations import Observations
from binocular_ego.estimator.self_calibration import SelfCalibration
from binocular_ego.estimator.state import ENCODER_DELAY, JOINT_ERRORS, JOINT_SPEED_ERRORS, ORIGIN, POSE, VELOCITY, State
from binocular_ego.estimator.window import Marginalised, Window
from binocular_ego.geometry import poses
from binocular_ego.messages import Tracks
from binocular_ego.odometry.auxiliary.sensors import AuxiliarySensors
from binocular_ego.odometry.dynamic.body_rays import BodyRays
from binocular_ego.odometry.dynamic.scene import Scene
from binocular_ego.odometry.encoder_watch import EncoderWatch
from binocular_ego.odometry.frame.calibration_sigmas import HARMLESS_SIGMA
from binocular_ego.odometry.frame.local_map import LocalMap
from binocular_ego.odometry.frame.motion_model import UNSEEN_SHARE, MotionModel, Prediction
from binocular_ego.odometry.frame.unknowns import Frame
from binocular_ego.odometry.locate import PoseEstimate, locate
from binocular_ego.rig.rig import Rig
from binocular_ego.settings import Settings

_JOINT_RISE_TIME = 0.01  # Seconds in which a joint gets up to speed.
_TRAVELLED_PARALLAX = 0.1  # The body has travelled once it is this share of the scene's distance from its start.
_MAX_FOLLOWED_GAP = 0.8  # Seconds. After a longer gap, a scene is recognised rather than followed.


class Odometer:
    """It starts with its first frame as a keyframe. The attributes are of the newest frame.

    Attributes:
        step: the body's motion since the frame before. A jump to a better estimate is no part of it.
        wants_keyframe: `add_keyframe` should be called before the next frame.
        has_travelled: it has been far enough from its start to see parallax. Rest and turns on the spot show none.
    """

    def __init__(self, rig: Rig, settings: Settings, tracks: Tracks) -> None:
        self._rig = rig
        self._tracks = tracks
        self.observations = Observations.of(rig, tracks)
        self.motion = MotionModel(settings.motion, tracks.stamp)
        self._encoders = EncoderWatch(rig)
        self.scene = Scene(settings.motion, tracks.stamp, BodyRays.of(rig, tracks, self.observations))
        calibration = SelfCalibration(rig, settings.calibration)
        shared = {ORIGIN: np.eye(4)[None], **calibration.known}
        self._backlash = BacklashModel()
        readings = self._backlash.readings(tracks, calibration.play(shared))
        frame = Frame.predicted(rig, tracks, readings, Prediction.first(settings.motion), shared)
        # Few bodies turn as briskly as they can, and edges alone will not correct a first speed that runs away.
        shares = np.repeat([UNSEEN_SHARE if rests_on_edges(self.observations.on_edges) else 1.0, UNSEEN_SHARE], 3)
        velocity = VelocityPrior(frame.state.stamps[None], shares * frame.sigmas[VELOCITY][None])
        self.auxiliary = AuxiliarySensors(rig, settings.imu)
        self.auxiliary.take(tracks, 0.0, tracks.stamp)
        if self.auxiliary.inertial:
            self.auxiliary.inertial.watch(frame, None, 1.0)
        frame, priors = self.auxiliary.keyframe(None, frame, None, False)
        self.window = Window(rig, settings, calibration, self._keyframe(frame, velocity, *priors))
        self._map = LocalMap(self.window, settings.motion)
        self._policy = KeyframePolicy(tracks, self.window.knows_scale)
        landmarks = self.window.landmarks
        found = len(self.observations) >= MIN_INLIERS
        every = np.ones(len(landmarks), bool)
        self.estimate = PoseEstimate(
            frame, found, np.zeros((6, 6)), landmarks.ids, landmarks.points, every, every, is_guess=not found
        )
        self.step = np.eye(4)
        self.elapsed = 0.0
        self.wants_keyframe = False
        self._was_interrupted = self._has_jumped = False
        self.has_travelled = False
        self._periods = deque[float](maxlen=15)

    def follow(self, tracks: Tracks) -> None:
        self._take(tracks)
        was_blind = self.motion.is_coasting or self.elapsed > _MAX_FOLLOWED_GAP
        previous = self.motion.pose
        guess, self.estimate = self._locate(was_blind)
        self._update_motion(previous, guess, was_blind)
        self._update_scene()
        self._check_imu()
        self.wants_keyframe = self._needs_keyframe()

    def add_keyframe(self) -> Marginalised | None:
        """Makes a keyframe of the newest frame, and adjusts the window."""
        self.window.frame_period = median(self._periods)
        frame = self._with_timing_reopened(self.estimate.frame)
        frame = self._with_measured_velocity(frame)
        frame, factors = self._tied_to_window(frame)
        marginalised = self.window.add(
            self._keyframe(frame, *factors), self._restarted_ids(), self.scene.take_keyframe()
        )
        self._follow_adjustment()
        return marginalised

    def _take(self, tracks: Tracks) -> None:
        self._tracks = tracks
        self.observations = Observations.of(self._rig, tracks)
        self.elapsed = (tracks.stamp - self.motion.stamp) / SECOND
        self._periods.append(self.elapsed)
        self.scene.look(BodyRays.of(self._rig, tracks, self.observations), self.elapsed)
        self.auxiliary.take(tracks, self.elapsed, int(self.window.state.stamps[0]))

    def _locate(self, was_blind: bool) -> tuple[Frame, PoseEstimate]:
        """The guess, and what the cameras make of it. Where they fail, the other sensors carry the pose."""
        window, motion = self.window, self.motion
        guess = self._predict()
        was_guess = was_blind or self.estimate.is_guess
        carried = self.auxiliary.carry(window, guess) if was_guess else None
        guess = carried[0] if carried else guess
        seen = window.predictable(self.observations)
        estimate = self._encoders.locate(
            guess,
            self.elapsed,
            was_blind,
            lambda frame: locate(self._map, self.scene, seen, frame, motion.acceleration_shares),
        )
        if estimate.found:
            return guess, estimate
        coasted = motion.coasting_covariance(guess.stamp, int(window.state.stamps[-1]))
        if not (carried := carried if was_guess else self.auxiliary.carry(window, guess)):
            return guess, replace(estimate, covariance=coasted)
        frame = estimate.frame.with_state(estimate.frame.state.updated({POSE: carried[0].state[POSE]}))
        motion.velocity = poses.to_vector(poses.between(motion.pose, frame.pose)) / self.elapsed
        self.scene.add_ambiguity(motion.implausible_motion(frame.pose, guess.stamp))
        return guess, replace(estimate, frame=frame, covariance=carried[1])

    def _predict(self) -> Frame:
        known = self.window.state.values
        readings = self._backlash.readings(self._tracks, self.window.self_calibration.play(known))
        return Frame.predicted(self._rig, self._tracks, readings, self.motion.predict(self._tracks.stamp), known)

    def _update_motion(self, previous: Array, guess: Frame, was_blind: bool) -> None:
        """Recognising the scene after a loss is a jump, and so is a switch to another rigid body. Neither is motion."""
        estimate, motion, stamp = self.estimate, self.motion, self._tracks.stamp
        problem, segmentation = estimate.problem, estimate.segmentation
        measured = estimate.measured_covariance
        is_turn_seen = not self._encoders.hides_turns
        is_recognised = estimate.found and was_blind
        if is_recognised:
            jump = estimate.frame.pose[:3, 3] - guess.pose[:3, 3]
            self.scene.add_recognition_ambiguity(jump, self.window.inverse_depth)
        if problem and segmentation and segmentation.best is not segmentation.tracked:
            motion.push(stamp, problem.frame(segmentation.tracked.values).pose, measured, is_turn_seen)
            motion.redirect(estimate.frame.pose, self.scene.velocity(problem, segmentation.best, segmentation.tracked))
            self.step = poses.from_vector(motion.velocity * self.elapsed)
            self._was_interrupted = self._has_jumped = True
        else:
            ends_coasting = motion.is_coasting and estimate.found
            self.step = poses.between(previous, guess.pose if ends_coasting else estimate.frame.pose)
            # If the frame before is a keyframe, any jump belongs to the blind step that led to it.
            self._has_jumped = is_recognised and not (ends_coasting and motion.stamp == self.window.state.stamps[-1])
            motion.push(stamp, estimate.frame.pose, measured, is_turn_seen)
            self._was_interrupted = is_recognised
        if estimate.found and estimate.is_guess:
            unseen = motion.unseen_covariance((stamp - int(self.window.state.stamps[-1])) / SECOND)
            self.estimate = replace(estimate, covariance=estimate.covariance + unseen)
        self.has_travelled |= self._parallax_from(self.window.state[ORIGIN][0]) > _TRAVELLED_PARALLAX

    def _update_scene(self) -> None:
        problem, segmentation = self.estimate.problem, self.estimate.segmentation
        if problem and segmentation:
            velocity = poses.rotate_tangents(self.motion.pose[:3, :3]) @ self.motion.velocity
            self.scene.learn(problem, segmentation, velocity, self.elapsed)
        else:
            self.scene.forget(self.window.landmarks, self.elapsed)

    def _check_imu(self) -> None:
        if inertial := self.auxiliary.inertial:
            is_followed = not self.estimate.is_guess and not self._was_interrupted
            inertial.watch(self.estimate.frame, self.step if is_followed else None, self.window.scale_sigma)

    def _needs_keyframe(self) -> bool:
        window, estimate, inertial = self.window, self.estimate, self.auxiliary.inertial
        parallax = self._parallax_from(window.state[POSE][-1])
        return (
            self._policy.wants(self._tracks, parallax, estimate.found, window.is_full)
            or self._was_interrupted
            # The window can learn from a frame that the calibration does not yet cover.
            or estimate.calibration_sigma * self._rig.cameras[0].focal > HARMLESS_SIGMA
            # Alone, the first keyframe fits its noise with a velocity, which misplaces a camera whose lag then changes.
            or (estimate.resting and len(window.state) == 1 and bool(window.state[VELOCITY].any()))
            or bool(
                inertial and estimate.found and inertial.wants_keyframe(window, self._tracks.stamp, estimate.resting)
            )
        )

    def _parallax_from(self, pose: Array) -> float:
        """The body's distance from it, over the scene's."""
        return float(np.linalg.norm(self.motion.pose[:3, 3] - pose[:3, 3]) * self.window.inverse_depth)

    def _with_timing_reopened(self, frame: Frame) -> Frame:
        """If the frame fitted only with the delay and the readout time set free, the window learns them anew."""
        problem = self.estimate.problem
        if not (problem and problem.is_timing_open):
            return frame
        # A speed that has just changed may not yet have done so when the picture was taken.
        speed_sigmas = (
            problem.speed_changes * self.window.self_calibration.sigmas[ENCODER_DELAY].item() / _JOINT_RISE_TIME
        )
        self.window.reopen_timing()
        sigmas = np.hypot(frame.sigmas[JOINT_SPEED_ERRORS], speed_sigmas)
        return replace(frame, sigmas={**frame.sigmas, JOINT_SPEED_ERRORS: sigmas})

    def _with_measured_velocity(self, frame: Frame) -> Frame:
        right_after_left = frame.readings.times[0, 1] - frame.readings.times[0, 0]
        is_sparse = bool(self.observations.on_edges.any())
        if (measured := self.motion.measured_velocity(right_after_left, is_sparse)) is None:
            return frame
        velocity, sigmas = measured
        state = frame.state.updated({VELOCITY: velocity[None]})
        return replace(frame, state=state, sigmas={**frame.sigmas, VELOCITY: sigmas})

    def _tied_to_window(self, frame: Frame) -> tuple[Frame, list[Factor]]:
        """The factors between the last keyframe and this one, which gains the other sensors' blocks."""
        estimate = self.estimate
        pair = State.concatenate([self.window.state.frames(slice(-1, None)), frame.state])
        covariance = estimate.covariance if estimate.found else None
        frame, links = self.auxiliary.keyframe(self.window, frame, covariance, estimate.resting)
        # Along an edge nothing else holds the step's length, so a roughly known scale must do.
        on_edges = self.observations.on_edges
        needs_metres = rests_on_edges(on_edges) or (self.window.has_rough_scale and on_edges.any())
        if needs_metres:
            self.window.put_motion_in_metres()
        # After a loss, nothing but the speed carries the scale on. A misplaced frame would stretch a scale-free step.
        is_metric = self.window.knows_scale or needs_metres or self.window.is_broken_off
        kind = MetricMotionFactor if is_metric else MotionFactor
        motion = kind.between(pair, self._densities(pair), frame.sigmas[VELOCITY], not estimate.found)
        rest = [RestFactor(pair.stamps[None])] if estimate.resting else []
        return frame, [motion, *links, *rest]

    def _restarted_ids(self) -> Array:
        """The landmarks that start again from this frame: its outliers, or all if the frame was not found."""
        return self.estimate.rejected if self.estimate.found else np.unique(self.observations.ids)

    def _follow_adjustment(self) -> None:
        self._map.refresh()
        self._policy.taken(self._tracks)
        state = self.window.state
        self.motion.rebase(state[POSE][-1], state[VELOCITY][-1], self.window.scale_factor)
        if self.auxiliary.inertial:
            self.auxiliary.inertial.rescale(self.window.scale_factor)
        self.wants_keyframe = False

    def _densities(self, pair: State) -> Array:
        """(6,) the noise densities of the acceleration since the last keyframe.

        After a jump, they are those that give the prediction's sigmas: a density q moves a pose by about q t^1.5.
        """
        if self.estimate.found and not self._has_jumped:
            return self.motion.partly_seen_densities if self.estimate.is_guess else self.motion.densities
        seconds = (pair.stamps[1] - pair.stamps[0]) / SECOND
        if self.estimate.is_guess:
            return self.motion.coasting_densities(self.motion.unmeasured_seconds(self._tracks.stamp) or seconds)
        return self.estimate.frame.sigmas[POSE] / seconds**1.5

    def _keyframe(self, frame: Frame, *factors: Factor) -> Graph:
        joints = JointFactor(
            frame.state.stamps[None], frame.sigmas[JOINT_ERRORS][None], frame.sigmas[JOINT_SPEED_ERRORS][None]
        )
        return Graph(frame.state, frame.readings, self.observations, (joints, *factors))
