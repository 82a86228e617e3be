"""What the marginalised keyframes have left behind.

Rays are linear in the ratio of the rig's size to the map's, not in the map's size. So lengths here deviate in units of
the map's present extent, and a prior that was made while the scale was far off still holds once it is found.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.estimation.factors import extent
from binocular_ego.estimation.frames import SKEW, Frames
from binocular_ego.estimation.layout import OLDEST, ORIGIN, Layout
from binocular_ego.geometry import poses, rotations
from binocular_ego.solver.normal import DenseNormal, Normal, inverse

_ORIGIN_SIGMA = 1e-5


@dataclass(frozen=True, eq=False)
class Anchor:
    """The values at which a window's leading frames were linearised."""

    frames: Frames
    calibration: Array

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.frames, len(self.calibration))

    @cached_property
    def lengths(self) -> Array:
        """Which of a frame's unknowns are lengths in the map."""
        lengths = np.zeros(self.layout.free.shape[1], bool)
        lengths[:3] = lengths[-6:-3] = True
        return lengths

    def deviation(self, frame_poses: Array, extras: Array, calibration: Array) -> tuple[Array, float]:
        """The deviation as a vector, and the factor by which its lengths were multiplied."""
        shrink = extent(self.frames.poses)[0] / extent(frame_poses)[0]
        rows = np.hstack([poses.minus(frame_poses, self.frames.poses), extras - self.frames.extras])
        rows[:, self.lengths] *= shrink
        return self.layout.joined(calibration - self.calibration, rows), shrink

    def jacobian(self, frame_poses: Array, deviation: Array, shrink: float) -> Array:
        layout = self.layout
        lengths = layout.columns[:, self.lengths].ravel()
        jacobian = np.eye(layout.size + 1)  # Held unknowns land in the spare last row and column.
        jacobian[lengths, lengths] = shrink
        padded = np.append(deviation, 0.0)
        jacobian[lengths[:, None], layout.columns[:, :3].ravel()] -= np.outer(padded[lengths], extent(frame_poses)[1])
        turns = layout.columns[:, 3:6]
        jacobian[turns[:, :, None], turns[:, None]] -= rotations.hat(padded[turns]) / 2
        return jacobian[:-1, :-1]


@dataclass(frozen=True, eq=False)
class Prior:
    anchor: Anchor
    hessian: Array
    gradient: Array

    @classmethod
    def initial(cls, frames: Frames, calibration: Array) -> Prior:
        """The origin is where the first frame is."""
        anchor = Anchor(frames, calibration)
        precisions = np.zeros(anchor.layout.free.shape)
        precisions[ORIGIN, :6] = _ORIGIN_SIGMA**-2
        precisions[OLDEST, SKEW] = np.maximum(frames.extra_sigmas[OLDEST, SKEW], 1e-9) ** -2
        return cls(anchor, np.diag(anchor.layout.joined(0 * calibration, precisions)), np.zeros(anchor.layout.size))

    def cost(self, frames: Frames, calibration: Array) -> float:
        deviation, _ = self._deviation(frames, calibration)
        return float(deviation @ (self.gradient + self.hessian @ deviation / 2))

    def add_to(self, normal: Normal, frames: Frames, calibration: Array) -> None:
        deviation, shrink = self._deviation(frames, calibration)
        jacobian = self.anchor.jacobian(frames.poses[: len(self.anchor.frames)], deviation, shrink)
        normal.add_mapped(self.hessian, self.gradient + self.hessian @ deviation, jacobian)

    def _deviation(self, frames: Frames, calibration: Array) -> tuple[Array, float]:
        count = len(self.anchor.frames)
        return self.anchor.deviation(frames.poses[:count], frames.extras[:count], calibration)


@dataclass(frozen=True, eq=False)
class Conditional:
    """Where a marginalised frame belongs, given the origin and the frames that came after it."""

    anchor: Anchor
    frame: Frames
    gain: Array
    offset: Array

    @property
    def _reach(self) -> float:
        return float(np.abs(self.anchor.frames.links[OLDEST, :3, 3]).max())

    def resolved(self, frame_poses: Array, extras: Array, calibration: Array) -> Frames:
        then_T_now = self.anchor.frames.poses[OLDEST] @ poses.inverse(frame_poses[OLDEST])
        deviation, shrink = self.anchor.deviation(then_T_now @ frame_poses, extras, calibration)
        step = np.zeros(len(self.anchor.lengths))
        step[np.append(np.ones(6, bool), self.frame.extra_sigmas[0] > 0)] = self.offset + self.gain @ deviation
        step[self.anchor.lengths] /= shrink
        # A correction this large is no linear one. It comes of a stretch that was lost, and would grow at every frame.
        sound = 0.1 < shrink < 10 and np.abs(step[3:6]).max() < 0.5 and np.abs(step[:3]).max() < 1 + 10 * self._reach
        frame = self.frame.moved(step[None]) if sound else self.frame
        return replace(frame, poses=poses.normalised(poses.inverse(then_T_now) @ frame.poses))


def marginalise(normal: DenseNormal, frames: Frames, calibration: Array) -> tuple[Prior, Conditional]:
    """Removes the oldest frame from the equations of the factors that go with it."""
    before, after = Layout(frames, len(calibration)), Layout(frames, len(calibration), held=OLDEST + 1)
    # Hold the next frame instead. Moving the oldest one is then the same as moving all the others back.
    change = np.zeros((before.size + 1, after.size + 1))
    change[
        before.joined(np.arange(len(calibration)), before.columns),
        before.joined(np.arange(len(calibration)), after.columns),
    ] = 1
    carried = poses.carry_tangents(frames.poses[:, :3, 3] - frames.poses[OLDEST, :3, 3])
    change[before.columns[:, :6, None], after.columns[OLDEST, :6]] = -carried
    held = DenseNormal(after.size)
    held.add_mapped(normal.hessian, normal.gradient, change[:-1, :-1])

    going = np.zeros(after.size, bool)
    going[after.columns[OLDEST][after.free[OLDEST]]] = True
    rows, staying = held.hessian[going], ~going
    covariance, coupling = inverse(rows[:, going], forgiving=True), rows[:, staying]
    gain, offset = -covariance @ coupling, -covariance @ held.gradient[going]
    hessian = held.hessian[staying][:, staying] + coupling.T @ gain
    anchor = Anchor(frames[np.arange(len(frames)) != OLDEST], calibration)
    prior = Prior(anchor, (hessian + hessian.T) / 2, held.gradient[staying] + coupling.T @ offset)
    return prior, Conditional(anchor, frames[np.array([OLDEST])], gain, offset)
