"""Removes the oldest keyframe, and keeps what it said of the rest as a prior.

Rays are linear in the ratio of the rig's size to the map's, not in the map's size. So while the scale is unknown,
lengths here deviate in units of the map's present extent, and a prior that was made far off still holds once it is
found. Otherwise they deviate in metres. The extent would let the prior pull on frames that it knows nothing of, which
are free to follow after a loss of tracking.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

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


class Deviation:
    """Of a state from a linearisation point.

    Attributes:
        vector: on the point's columns.
        shrink: the factor by which its lengths were multiplied.
    """

    def __init__(self, point: LinearisationPoint, state: State, is_metric: bool = False) -> None:
        self._layout = Layout.of(point.state)
        self._columns = point.columns
        self.shrink, self._growth = 1.0, np.zeros((len(point.state), 3))
        if not is_metric:
            extent, self._growth = state.extent(slice(len(point.state)))
            self.shrink = point.state.extent()[0] / extent
        then = point.state.values
        self._parts = {block: block.minus(state[block][: len(values)], values) for block, values in then.items()}
        self._whole = self._layout.joined(self._parts)
        self._whole[self._layout.lengths] *= self.shrink
        self.vector = self._whole[point.columns]

    def jacobian(self) -> Array:
        layout, lengths = self._layout, self._layout.lengths
        # What is held, or does not matter, lands in a spare last row or column.
        rows = np.full(layout.size + 1, HELD)
        jacobian = np.zeros((len(self._columns) + 1, layout.size + 1))
        rows[self._columns] = np.arange(len(self._columns))
        jacobian[rows[self._columns], self._columns] = 1.0
        for block, columns in layout.columns.items():
            if (own := block.minus_jacobians(self._parts[block])) is not None:
                jacobian[rows[columns][:, :, None], columns[:, None]] = own
        jacobian[rows[lengths], lengths] *= self.shrink
        positions = layout.columns[POSE][:, :3].ravel()
        jacobian[rows[lengths, None], positions] -= np.outer(self._whole[lengths], self._growth)
        return jacobian[:HELD, :HELD]


@dataclass(frozen=True, eq=False)
class Prior:
    point: LinearisationPoint
    hessian: Array
    gradient: Array
    is_metric: bool = False

    @classmethod
    def initial(cls, first: State) -> Prior:
        """The origin is where the first frame is."""
        columns = Layout.of(first).columns[ORIGIN][0]
        return cls(LinearisationPoint(first, columns), np.eye(len(columns)) / _ORIGIN_SIGMA**2, np.zeros(len(columns)))

    def extended(self, other: State) -> Prior:
        """The same, for a state that has gained the other's blocks."""
        state = self.point.state.extended(other)
        old, new = Layout.of(self.point.state), Layout.of(state)
        places = old.joined({block: new.columns[block] for block in old.columns}).astype(np.int64)
        return replace(self, point=LinearisationPoint(state, places[self.point.columns]))

    def cost(self, deviation: Deviation) -> float:
        return float(deviation.vector @ (self.gradient + self.hessian @ deviation.vector / 2))

    def add_to(self, normal: Normal, deviation: Deviation) -> None:
        normal.add_mapped(self.hessian, self.gradient + self.hessian @ deviation.vector, deviation.jacobian())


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
        layout = Layout.of(self.frame, held_frame=HELD)
        deviation = Deviation(self.point, later)
        step = np.append(np.zeros(layout.border), self.offset + self.gain @ deviation.vector)
        step[layout.lengths] /= deviation.shrink
        steps = layout.split(step)
        # A very large correction is beyond the linear model. It follows a loss of tracking, and would grow at every
        # frame.
        shift, turn = np.abs(steps[POSE]).reshape(2, 3).max(axis=1)
        distance_to_next = np.abs(poses.between(self.frame[POSE], later[POSE][0])[0, :3, 3]).max()
        is_sound = 0.1 < deviation.shrink < 10 and turn < 0.5 and shift < 1 + 10 * distance_to_next
        return (self.frame.moved(steps) if is_sound else self.frame).transformed(poses.inverse(then_T_now))


def marginalise(normal: DenseNormal, state: State, knows_scale: bool = False) -> tuple[Prior, Conditional]:
    """From the equations of the factors that go with the oldest frame."""
    layout = Layout.of(state, held_frame=1)
    held = _with_next_frame_held(normal, state)
    marginalised = np.zeros(layout.size, bool)
    for block, columns in layout.columns.items():
        marginalised[columns[0]] |= block.owner is Owner.FRAME
    touched = held.hessian.diagonal() != 0
    kept = np.flatnonzero(~marginalised & touched)
    rows = held.hessian[marginalised]
    # The Schur complement: H_kk - H_km inv(H_mm) H_mk, with m marginalised and k kept.
    covariance = inverse(rows[:, marginalised], forgiving=True)
    coupling = rows[:, kept]
    gain, offset = -covariance @ coupling, -covariance @ held.gradient[marginalised]
    hessian = held.hessian[kept][:, kept] + coupling.T @ gain
    point = LinearisationPoint(state.frames(slice(1, None)), np.flatnonzero(touched[~marginalised]))
    prior = Prior(point, (hessian + hessian.T) / 2, held.gradient[kept] + coupling.T @ offset, knows_scale)
    # No later measurement involves the origin, so the frame need not depend on it. After a long loss it must not: the
    # origin then floats far beyond what is linear.
    origin = np.flatnonzero(np.isin(kept, layout.columns[ORIGIN]))
    through = gain[:, origin] @ inverse(prior.hessian[origin][:, origin], forgiving=True)
    gain, offset = gain - through @ prior.hessian[origin], offset - through @ prior.gradient[origin]
    gain[:, origin] = 0.0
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
