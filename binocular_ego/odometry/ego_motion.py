"""The ego-motion stage: what is reported of the odometer's estimate."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from binocular_ego.arrays import Array, contains, unit
from binocular_ego.diagnostics.baseline import proven_factor
from binocular_ego.diagnostics.motion_findings import FrameOutcome, MotionFindings
from binocular_ego.estimator.map_points import MapPoints
from binocular_ego.estimator.snapshot import MapSnapshot
from binocular_ego.estimator.state import GRAVITY, JOINT_ERRORS, ORIGIN, POSE
from binocular_ego.estimator.window import Marginalised, Window
from binocular_ego.findings import Finding
from binocular_ego.geometry import poses
from binocular_ego.messages import Odometry, TrackingState, Tracks
from binocular_ego.odometry.auxiliary.propagation import Propagation
from binocular_ego.odometry.continuous import approach
from binocular_ego.odometry.dynamic.start_correction import StartCorrection
from binocular_ego.odometry.estimate import Estimate, WindowUpdate
from binocular_ego.odometry.odometer import Odometer
from binocular_ego.odometry.uncertainty import Uncertainty
from binocular_ego.rig.imu import Imu
from binocular_ego.rig.rig import Rig
from binocular_ego.sensors.camera_clock import CameraClock
from binocular_ego.settings import Settings


class EgoMotion:
    """Each frame takes `locate`, which is quick, and then `adjust`. It may start at a pose of known covariance."""

    def __init__(self, rig: Rig, settings: Settings, start: Array, covariance: Array) -> None:
        self._rig = rig
        self._settings = settings
        self._start_correction = StartCorrection()
        self._uncertainty = Uncertainty(rig, settings.calibration, start, covariance)
        self._odometer: Odometer | None = None
        self.diagnosis = MotionFindings(rig, settings.calibration)
        self._clock = CameraClock()
        self._start = self._pose = self._dead_reckoned = self._map_T_origin = start
        self._corrected_keyframe: tuple[int, Array] | None = None

    def locate(self, tracks: Tracks) -> Odometry:
        """The pose that never jumps."""
        # The estimate runs on the time at which the image was taken, and is reported under the image's own stamp.
        taken = next(view for view in tracks.views if view).stamp
        self._stamp = tracks.stamp
        error = (
            math.hypot(self._clock.error_of(taken, tracks.stamp), self._settings.rig.stamp_sigma) if tracks.imu else 0
        )
        taken = max(taken, self._odometer.motion.stamp + 1) if self._odometer else taken
        tracks = replace(tracks, stamp=taken, stamp_sigma=error)
        if self._odometer is None:
            self._odometer = Odometer(self._rig, self._settings, tracks)
        else:
            self._odometer.follow(tracks)
        odometer = self._odometer
        self._tracks = tracks
        self._uncertainty.observe(tracks, odometer)
        self._best = best = self._report(odometer)
        moved, self._dead_reckoned = poses.normalised(np.array([self._pose, self._dead_reckoned]) @ odometer.step)
        self._pose = moved if odometer.estimate.resting else approach(moved, best.pose, odometer.step)
        # What was learnt too late to be put in without a jump is an error that is known.
        withheld = poses.minus(self._pose, best.pose)
        self._odometry = replace(best, pose=self._pose, covariance=best.covariance + np.outer(withheld, withheld))
        return self._odometry

    def adjust(self) -> Estimate:
        """Adjusts the window if the frame is worth a keyframe, and gives the best pose."""
        assert self._odometer
        odometer = self._odometer
        best = self._best
        update = None
        if odometer.wants_keyframe or not odometer.elapsed:
            update = self._update(odometer, odometer.add_keyframe() if odometer.elapsed else None)
        corrected_start = self._start_correction.review(self._tracks.stamp, odometer.step, odometer.scene.switch)
        if corrected_start is not None:
            corrected_start = self._start @ corrected_start
            state = odometer.window.state
            self._corrected_keyframe = (
                state.stamps[-1],
                corrected_start[-1] @ poses.between(odometer.motion.pose, state[POSE][-1]),
            )
        if update or corrected_start is not None:
            pose = self._map_T_world(odometer.window) @ odometer.motion.pose
            covariance = self._uncertainty.covariance(odometer, pose)
            best = replace(
                best, pose=pose, covariance=covariance, state=_state(odometer), scale_sigma=odometer.window.scale_sigma
            )
        self.diagnosis.add(self._tracks, _outcome(odometer, best.state), update.calibration if update else None)
        bound, refined_bound = self._uncertainty.drift_bounds(odometer, best.pose)
        corrected = replace(best, drift_bound=bound, refined_drift_bound=refined_bound)
        return Estimate(self._odometry, corrected, self._tracks.stamp, self._dead_reckoned, update, corrected_start)

    def finish(self) -> WindowUpdate | None:
        """Makes a keyframe of the last frame, unless it is one."""
        odometer = self._odometer
        if odometer is None or odometer.window.state.stamps[-1] == odometer.motion.stamp:
            return None
        return self._update(odometer, odometer.add_keyframe())

    def fit_imu(self, imu: Imu) -> None:
        """For a rig that began with none."""
        self._rig = replace(self._rig, imu=imu)
        if self._odometer:
            self._odometer.auxiliary.fit_imu(imu)

    def baseline_factor(self) -> float | None:
        """What a fixed pair's baseline must be multiplied by, if an IMU has shown it to be grossly wrong."""
        odometer = self._odometer
        if not (odometer and odometer.auxiliary.inertial):
            return None
        factor, sigma = odometer.auxiliary.inertial.length_factor
        return proven_factor(self._rig, factor, math.hypot(sigma, odometer.window.scale_sigma))

    def propagation(self) -> Propagation | None:
        """Of the newest continuous pose, if an IMU can carry it on."""
        if not ((odometer := self._odometer) and (inertial := odometer.auxiliary.inertial)):
            return None
        return inertial.propagation(odometer.window, self._odometry, odometer.motion.stamp, odometer.motion.pose)

    def findings(self) -> Iterator[Finding]:
        yield from self.diagnosis.findings()
        yield from self._odometer.auxiliary.findings() if self._odometer else ()

    def map_points(self) -> MapPoints | None:
        """Of the landmarks that are still in the window."""
        return MapPoints.of(self._odometer.window.solution) if self._odometer else None

    def _update(self, odometer: Odometer, marginalised: Marginalised | None) -> WindowUpdate:
        window = odometer.window
        update = WindowUpdate.of(window, marginalised, self._map_T_world(window), self._settings.adjustment.refine)
        update = replace(update, snapshot=MapSnapshot.of(window, *self._uncertainty.take_step(odometer)))
        inertial = odometer.auxiliary.inertial
        if inertial and inertial.knows_down:
            return replace(update, down=unit(update.map_T_world[:3, :3] @ window.state[GRAVITY][0]))
        return update

    def _map_T_world(self, window: Window) -> Array:
        """After a corrected start, the map hangs from the keyframe that ended it, while that can still move."""
        state = window.state
        if self._corrected_keyframe and self._corrected_keyframe[0] >= state.stamps[0]:
            stamp, map_T_keyframe = self._corrected_keyframe
            self._map_T_origin = map_T_keyframe @ poses.between(state[POSE][state.stamps == stamp][0], state[ORIGIN][0])
        return self._map_T_origin @ poses.inverse(state[ORIGIN][0])

    def _report(self, odometer: Odometer) -> Odometry:
        window, estimate, frame = odometer.window, odometer.estimate, odometer.estimate.frame
        pose = self._map_T_world(window) @ frame.pose
        twist = poses.to_twist(odometer.step) / (odometer.elapsed or 1)
        is_rejected = (window.landmarks.stillness < 0) & contains(odometer.observations.ids, window.landmarks.ids)
        return Odometry(
            stamp=self._stamp,
            pose=pose,
            covariance=self._uncertainty.covariance(odometer, pose),
            twist=twist,
            twist_covariance=self._uncertainty.twist_covariance(odometer, twist),
            joints=frame.joints,
            joint_sigmas=frame.sigmas[JOINT_ERRORS],
            state=_state(odometer),
            scale_sigma=window.scale_sigma,
            landmark_ids=estimate.ids[estimate.used],
            landmark_points=estimate.points[estimate.used] @ poses.inverse(frame.pose).T,
            rejected_ids=window.landmarks.ids[is_rejected],
            slip=odometer.scene.ambiguity,
        )


def _outcome(odometer: Odometer, state: TrackingState) -> FrameOutcome:
    scene, frame = odometer.scene, odometer.estimate.frame
    return FrameOutcome(
        state,
        elapsed=odometer.elapsed,
        is_resting=odometer.estimate.resting,
        has_travelled=odometer.has_travelled,
        rig_share=scene.rig_share,
        moving_share=scene.moving_share,
        slip=float(scene.ambiguity[0]),
        joint_errors=frame.joint_errors * frame.free_joints,
        calibration_covariance=odometer.window.self_calibration.covariance,
    )


def _state(odometer: Odometer) -> TrackingState:
    estimate = odometer.estimate
    # Joints that are left to the pictures blur the body's turn, though each camera is well placed.
    if not estimate.found or (estimate.is_guess and not estimate.frame.free_joints.any()):
        return TrackingState.LOST
    window = odometer.window
    # Until it travels, nothing can check a fixed pair's calibration, and there is no length to be wrong.
    is_waiting = (
        not window.rig.joints and not odometer.has_travelled and window.has_overlapped and window.scale_sigma < 1
    )
    return TrackingState.TRACKING if window.knows_scale or is_waiting else TrackingState.SCALE_UNKNOWN
