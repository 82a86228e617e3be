"""Cheap signs in the tracks that a correction may be worth a trial. None of them alters a run.

Each gives, for a field of `Correction` and a value, the log ratio in each frame of the squared errors without that
correction and with it.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from binocular_ego.arrays import Array, unit
from binocular_ego.diagnostics.repairs import DEGREE, Correction
from binocular_ego.estimator.landmarks import MIN_INLIERS
from binocular_ego.geometry import rotations
from binocular_ego.messages import Tracks
from binocular_ego.rig.rig import LEFT, RIGHT, Rig

# The two constants of the CUSUM test, as log ratios. They only trade the time that trials take against their delay.
_DRIFT = 0.2  # What a correction must gain in a frame, for each thing that it changes.
_THRESHOLD = 2.0  # What it must gain in all, before it is tried.
_EPIPOLAR_NOISE = 0.03  # No change in a ray's epipolar error is measured better, in pixels.
_TURN_NOISE = 1.0  # The same for a change in a camera's turn.
_BODY_WEIGHT = 0.1  # Of a change in the turn that both cameras share, which may be the body's.
_MOST_COMBINED = 6  # With more joints than this, only one at a time is taken for reversed.
SHIFTS = (-2, -1, 1, 2)  # Frames.


class Suspicion(NamedTuple):
    field: str
    value: Any
    stamps: Array
    log_ratios: Array
    drift: float = _DRIFT


@dataclass
class Evidence:
    """Page's cumulative sum for one correction.

    Attributes:
        onset: the stamp up to which the frames plainly fitted better without it, or zero.
    """

    total: float = 0.0
    onset: int = 0
    _needed: float = _THRESHOLD
    _against: float = 0.0  # The same sum, for the frames as they are.
    _stamp: int = -1

    @property
    def is_worth_a_trial(self) -> bool:
        return self.total > self._needed

    def add(self, suspicion: Suspicion) -> None:
        for stamp, ratio in zip(suspicion.stamps.tolist(), suspicion.log_ratios.tolist(), strict=True):
            if stamp > self._stamp:
                self._stamp = stamp
                self.total = max(self.total + ratio - suspicion.drift, 0.0)
                self._needed = self._needed if self.total else _THRESHOLD
                self._against = max(self._against - ratio - suspicion.drift, 0.0)
                if self._against > _THRESHOLD:
                    self.onset = stamp
                    self._against = _THRESHOLD

    def dismiss(self) -> None:
        """After a lost trial, so that a lasting suspicion is tried ever more seldom."""
        self._needed = max(self._needed, 2 * self.total)


class TrackHistory:
    """F frames that have both views, and their N tracks.

    Attributes:
        bearings: (2, F, N, 3), NaN where a camera lacks a track.
        joints, places: (2, F, n) at each picture, and (2, F, 4, 4) body_T_camera.
    """

    def __init__(self, rig: Rig, frames: Sequence[Tracks]) -> None:
        views = [[view for frame in frames if (view := frame.views[side])] for side in (LEFT, RIGHT)]
        ids = np.unique(np.concatenate([view.ids for own in views for view in own]))
        self.rig = rig
        self.stamps = np.array([frame.stamp for frame in frames])
        self.bearings = np.full((2, len(frames), len(ids), 3), np.nan)
        for side, own in enumerate(views):  # By the described lenses, since a change in what is learnt is no motion.
            lens = rig.first_guess.camera(rig.cameras[side], side)
            rows = np.repeat(np.arange(len(own)), [len(view.ids) for view in own])
            columns = ids.searchsorted(np.concatenate([view.ids for view in own]))
            self.bearings[side, rows, columns] = lens.unproject(np.concatenate([view.pixels for view in own]))
        self.joints = np.array([[view.joints.positions for view in own] for own in views])
        self.places = self.placed(np.ones((1, len(rig.joints))))[0]

    def placed(self, gains: Array) -> Array:
        """(G, 2, F, 4, 4) with the readings multiplied by each row of gains."""
        shape = len(gains), len(self.stamps)
        readings = (gains[:, None] * self.joints[:, None]).reshape(2, shape[0] * shape[1], gains.shape[1])
        places = (chain.poses_and_jacobians(own)[0] for chain, own in zip(self.rig.chains, readings, strict=True))
        return np.stack([each.reshape(*shape, 4, 4) for each in places], axis=1)


def out_of_step(table: TrackHistory, correction: Correction) -> Iterator[Suspicion]:
    """A point's two rays miss each other by what the calibration has wrong, which stays the same from frame to frame.
    If the pictures are of different moments, the miss also changes with the motion, and so does the disparity.

    The disparity of anything that comes nearer changes too, but steadily. So only a change in its rate counts.
    """
    lefts, rights = table.bearings[:, :, np.isfinite(table.bearings[..., 0].sum(axis=0)).any(axis=0)]
    left, right = table.places
    rays = lefts @ left[:, :3, :3].swapaxes(1, 2)
    normals = unit(rays @ rotations.hat(left[:, :3, 3] - right[:, :3, 3]) + 1e-12)
    axes = np.array([normals, np.cross(normals, rays)]) @ right[:, :3, :3]

    def log_squares(rows: Array, shift: int) -> Array:
        changes = np.diff(np.einsum("afni,fni->afn", axes[:, rows], rights[rows - shift]), axis=1)
        changes[1] = np.diff(changes[1], axis=0, prepend=changes[1, :1])
        return np.asarray(np.log(changes**2 + (_EPIPOLAR_NOISE / table.rig.cameras[LEFT].focal) ** 2).sum(axis=0))

    period = float(np.median(np.diff(table.stamps)))
    count = len(table.stamps)
    for shift in SHIFTS:
        rows = np.arange(max(shift, 0), count + min(shift, 0))
        ratios = log_squares(rows, 0) - log_squares(rows, shift)
        means = np.nansum(ratios, axis=1) / np.maximum(np.isfinite(ratios).sum(axis=1), MIN_INLIERS)
        frames = round(correction.right_delay / period) + shift
        yield Suspicion("right_delay", frames, table.stamps[rows[1:]], means, _DRIFT * abs(shift))


def misread_joints(table: TrackHistory, correction: Correction) -> Iterator[Suspicion]:
    """Each way to read the joints says how the cameras turn on the body. What is left of the turn that the pictures
    show is the body's own, which is the same for both cameras and changes slowly."""
    count = len(table.rig.joints)
    singly = 1 - 2 * np.eye(count + 1, count, -1)
    signs = itertools.product([1, -1], repeat=count) if count <= _MOST_COMBINED else singly
    gains = np.array([*signs, np.full(count, DEGREE)])
    places = table.placed(gains)[..., :3, :3]
    places = np.concatenate([places, places[:1, ::-1]])  # The last way has the cameras swapped.
    before, after = np.nan_to_num(table.bearings[:, :-1]), np.nan_to_num(table.bearings[:, 1:])
    seen = rotations.nearest((before.swapaxes(2, 3) @ after + 1e-9 * np.eye(3)).reshape(-1, 3, 3)).reshape(2, -1, 3, 3)
    of_body = places[:, :, :-1] @ seen @ places[:, :, 1:].swapaxes(3, 4)
    turns = rotations.log(of_body.reshape(-1, 3, 3)).reshape(len(places), 2, -1, 3)
    left, right = np.diff(turns, axis=2).swapaxes(0, 1)
    squares = np.sum((left - right) ** 2 + _BODY_WEIGHT * (left + right) ** 2, axis=2)
    squares += (_TURN_NOISE / table.rig.cameras[LEFT].focal) ** 2
    is_followed = (np.count_nonzero(before[..., 2] * after[..., 2], axis=2) >= MIN_INLIERS).all(axis=0)
    ratios = np.log(squares[0] / squares) * (is_followed[1:] & is_followed[:-1])
    # Readings in degrees are wrong by far more than a head that steadies its gaze could make them seem.
    drifts = [*(_DRIFT * np.sum(gains[:-1] < 0, axis=1)), -math.log(DEGREE)]
    for own, ratio, drift in zip(gains[1:], ratios[1:-1], drifts[1:], strict=True):
        total = tuple((own * (correction.joint_gains or 1.0)).tolist())
        yield Suspicion("joint_gains", total, table.stamps[2:], ratio, drift)
    yield Suspicion("swapped", not correction.swapped, table.stamps[2:], ratios[-1])
