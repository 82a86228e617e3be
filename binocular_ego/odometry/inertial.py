"""Ties the keyframes together by an IMU, for as long as it can be trusted."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from binocular_ego.arrays import SECOND, Array, unit
from binocular_ego.estimator.factors.base import Factor
from binocular_ego.estimator.factors.imu import ImuFactor, ImuPrior, StampPrior, corrections, imu_poses
from binocular_ego.estimator.state import GRAVITY, IMU_BLOCKS, IMU_VELOCITY, POSE, STAMP_ERROR, State
from binocular_ego.estimator.window import Window
from binocular_ego.findings import Finding
from binocular_ego.messages import Tracks
from binocular_ego.odometry.frame import Frame
from binocular_ego.odometry.imu_check import MEMORY, ImuCheck
from binocular_ego.odometry.imu_stream import ImuStream
from binocular_ego.odometry.innovation import Innovation, pair_of
from binocular_ego.rig.imu import STANDARD_GRAVITY, Imu
from binocular_ego.settings import ImuSettings

_LONGEST = 10 * SECOND  # Beyond this, a consumer IMU runs away faster than most bodies could.
_INTERVAL, _RESTING_INTERVAL = SECOND // 2, 2 * SECOND  # The longest between keyframes.
_KEPT = 60 * SECOND
# A link is integrated anew once its biases, axes or delay have changed by this much.
_LINEAR = np.concatenate([np.repeat([0.1, 0.003], 3), np.full(18, 0.01), [0.0015]])
_VERDICTS = 12  # Links.
_NO_DOUBT = np.zeros(2)


class Inertial:
    def __init__(self, imu: Imu, settings: ImuSettings, is_upright: bool) -> None:
        self._imu, self._stream, self._check = imu, ImuStream(settings), ImuCheck(is_upright)
        self._reckoned, self._was_resting = np.eye(4), False
        self._discord, self._links, self._refuted = 0.0, 0, 0  # The first is the recent share of refuted links.

    @property
    def is_trusted(self) -> bool:
        """To carry the pose, and to say where down is."""
        return self._links > 0 and self._discord < 0.5 and not self._check.fault

    def take(self, tracks: Tracks, oldest_keyframe: int) -> None:
        if tracks.imu:
            since = min(max(oldest_keyframe, tracks.stamp - _KEPT), tracks.stamp - MEMORY) - SECOND
            self._stream.add(tracks.imu, tracks.stamp, since)

    def watch(self, frame: Frame, step: Array | None, scale_sigma: float) -> None:
        """Takes each frame, with the step to it if the cameras followed that."""
        on_body, is_near = self._imu.chain.pose(frame.joints), self._stream.is_near(frame.stamp)
        self._reckoned = np.eye(4) if step is None else self._reckoned @ step
        self._check.add(frame.stamp, self._reckoned @ on_body if is_near and step is not None else None)
        if is_near:
            self._check.review(frame.stamp, self._stream.samples, on_body[2, :3], scale_sigma)

    def stretch(self, factor: float) -> None:
        self._check.stretch(factor, self._reckoned[:3, 3])

    def wants_keyframe(self, window: Window, stamp: int, is_resting: bool) -> bool:
        """Keyframes at rest push out those that measured the distances, so they come seldom."""
        interval = _RESTING_INTERVAL if is_resting and self._was_resting else _INTERVAL
        return self._is_usable(stamp) and stamp - int(window.state.stamps[-1]) >= interval

    def link(self, window: Window, stamp: int, doubts: Array = _NO_DOUBT) -> ImuFactor | None:
        """From the newest keyframe."""
        state = window.state
        if not self._is_anchored(window) or self._check.fault or stamp - state.stamps[-1] > _LONGEST:
            return None
        return self._stream.link(np.array([state.stamps[-1], stamp]), corrections(state, np.array([-1]))[0], doubts)

    def keyframe(
        self, window: Window | None, frame: Frame, seen: Array | None, is_resting: bool
    ) -> tuple[Frame, list[Factor]]:
        """The frame with the IMU's blocks, and its factors. `seen` is as for `Aids.keyframe`."""
        self._was_resting = is_resting
        if window:
            self._relinearise(window)
        if not self._is_usable(frame.stamp):
            return frame, []
        stamp = StampPrior(frame.state.stamps[None], frame.sigmas[STAMP_ERROR][None])
        if not (window and (link := self.link(window, frame.stamp))):
            is_first = GRAVITY not in frame.state.values
            frame = frame.with_state(self._first_guess(frame)) if is_first else frame
            return frame, [ImuPrior.at(frame.state, is_first), stamp]
        if seen is not None:
            innovation = Innovation(window, frame, link)
            is_refuted = not innovation.is_plausible(seen)
            self._links, self._refuted = self._links + 1, self._refuted + is_refuted
            self._discord += (is_refuted - self._discord) / _VERDICTS
            if is_refuted:  # It gets the noise that would explain the difference.
                seconds = float(np.diff(link.frames).item()) / SECOND
                misses = np.linalg.norm(innovation.shift.reshape(2, 3), axis=1)
                link = self._stream.link(
                    link.frames[0], link.points[0], misses * np.sqrt([3 / seconds**3, 1 / seconds])
                )
        velocity = self.velocity(window, frame, link) @ frame.pose[:3, :3]
        return frame.with_state(frame.state.updated({IMU_VELOCITY: velocity[None]})), [link, stamp]

    @staticmethod
    def velocity(window: Window, frame: Frame, link: ImuFactor) -> Array:
        """The IMU's at the frame, in the world's axes."""
        state, start = window.state, imu_poses(pair_of(window, frame))[0][0, :3, :3]
        fall = state[GRAVITY][0] * np.diff(link.frames).item() / SECOND
        return np.asarray(state[POSE][-1, :3, :3] @ state[IMU_VELOCITY][-1] + fall + start @ link.velocities[0])

    def findings(self) -> Iterator[Finding]:
        others = [*self._stream.findings(), *filter(None, [self._check.fault])]
        yield from others
        if not others and self._links >= _VERDICTS and 2 * self._refuted > self._links:
            yield Finding(
                "imu_mismatch",
                f"The IMU contradicted the cameras at {self._refuted} of {self._links} keyframes, where it was left "
                f"out. Check that '{self._imu.frame}' is placed and turned as described, and that nothing flexes.",
            )

    def _is_usable(self, stamp: int) -> bool:
        return self._stream.is_near(stamp) and not self._check.fault

    @staticmethod
    def _is_anchored(window: Window) -> bool:
        """Whether anything is known of the newest keyframe's velocity and biases."""
        own = (each for each in window.graph.factors if isinstance(each, ImuFactor | ImuPrior))
        return any(each.frames[-1, -1] == window.state.stamps[-1] for each in own)

    def _first_guess(self, frame: Frame) -> State:
        samples, turn = self._stream.samples, (frame.pose @ self._imu.chain.pose(frame.joints))[:3, :3]
        felt = samples.values[samples.stamps >= samples.stamps[-1] - _INTERVAL, :3].mean(axis=0)
        zeros = {block: np.zeros((1, block.size or 0)) for block in IMU_BLOCKS}
        return frame.state.updated(zeros | {GRAVITY: -STANDARD_GRAVITY * unit(turn @ felt + 1e-9)[None]})

    def _relinearise(self, window: Window) -> None:
        """A fault takes all the window's links with it, before they can go into the prior."""
        links = next((each for each in window.graph.factors if isinstance(each, ImuFactor)), None)
        if links is None or self._check.fault:
            window.replace_factors(ImuFactor, None)
            return
        points, stamps = corrections(window.state, window.state.rows(links.frames[:, 0])), self._stream.samples.stamps
        is_stale = (np.abs(points - links.points) > _LINEAR).any(axis=1)
        is_stale |= ~links.is_whole & (links.frames[:, 1] == window.state.stamps[-1])
        if (is_stale := is_stale & (links.frames[:, 0] > stamps[-1] - _KEPT)).any():
            renewed = [
                self._stream.link(links.frames[row], points[row], links.doubts[row]) if stale else links[row : row + 1]
                for row, stale in enumerate(is_stale)
            ]
            window.replace_factors(ImuFactor, ImuFactor.concatenate(renewed))
