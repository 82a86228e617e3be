"""Removes the oldest keyframe, and keeps what it said of the rest as a prior.

Rays are linear in the ratio of the rig's size to the map's, not in the map's size. So lengths here deviate in units of
the map's present extent, and a prior that was made while the scale was far off still holds once it is found.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.estimator.blocks import Owner
from binocular_ego.estimator.layout import HELD, Layout
from binocular_ego.estimator.state import ORIGIN, POSE, State
from binocular_ego.geometry import poses
from binocular_ego.solver.normal import DenseNormal, Normal, inverse

_ORIGIN_SIGMA = 1e-5


@dataclass(frozen=True, eq=False)
class LinearisationPoint:
    """The values of a window's leading frames at one time, and which of their columns matter."""

    state: State
    columns: Array

    def deviation(self, state: State) -> Array:
        return self._deviation(state)[0][self.columns]

    def shrink(self, state: State) -> float:
        """The factor by which the deviation's lengths are multiplied."""
        return self.state.extent()[0] / state.frames(slice(len(self.state))).extent()[0]

    def jacobian(self, state: State) -> Array:
        layout, (deviation, shrink) = Layout.of(self.state), self._deviation(state)
        jacobian = np.eye(layout.size + 1)  # Held unknowns land in the spare last row and column.
        for block, differences in layout.split(deviation).items():
            if (own := block.minus_jacobians(differences)) is not None:
                jacobian[layout.columns[block][:, :, None], layout.columns[block][:, None]] = own
        jacobian[layout.lengths, layout.lengths] *= shrink
        growth, positions = state.frames(slice(len(self.state))).extent()[1], layout.columns[POSE][:, :3].ravel()
        jacobian[layout.lengths[:, None], positions] -= np.outer(deviation[layout.lengths], growth)
        return jacobian[self.columns, :HELD]

    def _deviation(self, state: State) -> tuple[Array, float]:
        layout, shrink = Layout.of(self.state), self.shrink(state)
        deviation = layout.joined(
            {block: block.minus(state[block][: len(then)], then) for block, then in self.state.values.items()}
        )
        deviation[layout.lengths] *= shrink
        return deviation, shrink


@dataclass(frozen=True, eq=False)
class Prior:
    point: LinearisationPoint
    hessian: Array
    gradient: Array

    @classmethod
    def initial(cls, first: State) -> Prior:
        """The origin is where the first frame is."""
        columns = Layout.of(first).columns[ORIGIN][0]
        return cls(LinearisationPoint(first, columns), np.eye(len(columns)) / _ORIGIN_SIGMA**2, np.zeros(len(columns)))

    def cost(self, state: State) -> float:
        deviation = self.point.deviation(state)
        return float(deviation @ (self.gradient + self.hessian @ deviation / 2))

    def add_to(self, normal: Normal, state: State) -> None:
        gradient = self.gradient + self.hessian @ self.point.deviation(state)
        normal.add_mapped(self.hessian, gradient, self.point.jacobian(state))


@dataclass(frozen=True, eq=False)
class Conditional:
    """Where a marginalised frame belongs, given the frames that came after it, the cameras and the rig."""

    point: LinearisationPoint
    frame: State
    gain: Array
    offset: Array

    def resolved(self, later: State) -> State:
        """The frame, in the world frame of a state that begins with the frames after it."""
        then_T_now = self.point.state[POSE][0] @ poses.inverse(later[POSE][0])
        later = later.frames(slice(len(self.point.state))).transformed(then_T_now)
        layout, shrink = Layout.of(self.frame, held_frame=HELD), self.point.shrink(later)
        step = np.append(np.zeros(layout.border), self.offset + self.gain @ self.point.deviation(later))
        step[layout.lengths] /= shrink
        steps = layout.split(step)
        # A correction this large is no linear one. It comes of a stretch that was lost, and would grow at every frame.
        shift, turn = np.abs(steps[POSE]).reshape(2, 3).max(axis=1)
        reach = np.abs(poses.between(self.frame[POSE], later[POSE][0])[0, :3, 3]).max()
        is_sound = 0.1 < shrink < 10 and turn < 0.5 and shift < 1 + 10 * reach
        return (self.frame.moved(steps) if is_sound else self.frame).transformed(poses.inverse(then_T_now))


def marginalise(normal: DenseNormal, state: State) -> tuple[Prior, Conditional]:
    """From the equations of the factors that go with the oldest frame."""
    layout, held = Layout.of(state, held_frame=1), _with_next_frame_held(normal, state)
    going = np.zeros(layout.size, bool)
    for block, columns in layout.columns.items():
        going[columns[0]] |= block.owner is Owner.FRAME
    touched = held.hessian.diagonal() != 0
    staying = np.flatnonzero(~going & touched)
    rows = held.hessian[going]
    covariance, coupling = inverse(rows[:, going], forgiving=True), rows[:, staying]
    gain, offset = -covariance @ coupling, -covariance @ held.gradient[going]
    hessian = held.hessian[staying][:, staying] + coupling.T @ gain
    point = LinearisationPoint(state.frames(slice(1, None)), np.flatnonzero(touched[~going]))
    prior = Prior(point, (hessian + hessian.T) / 2, held.gradient[staying] + coupling.T @ offset)
    return prior, Conditional(point, state.frames(slice(1)), gain, offset)


def _with_next_frame_held(normal: DenseNormal, state: State) -> DenseNormal:
    """Moving the oldest frame is then the same as moving all the rest of the world back."""
    before, after = Layout.of(state), Layout.of(state, held_frame=1)
    change = np.zeros((before.size + 1, after.size + 1))
    for block, values in state.values.items():
        change[before.columns[block], after.columns[block]] = 1
        if (carried := block.gauge_jacobians(values, state[POSE][0, :3, 3])) is not None:
            change[before.columns[block][:, :, None], after.columns[POSE][0]] = -carried
    held = DenseNormal(after.size)
    held.add_mapped(normal.hessian, normal.gradient, change[:HELD, :HELD])
    return held
