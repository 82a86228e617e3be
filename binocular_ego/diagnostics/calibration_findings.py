"""The errors of the rig's description that self-calibration has found, if they are large and beyond doubt."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.estimator.state import CALIBRATION, LENS, MOUNT
from binocular_ego.findings import Finding
from binocular_ego.rig.calibration import Calibration, Named
from binocular_ego.rig.rig import LEFT, RIGHT, SIDES, Rig
from binocular_ego.settings import CalibrationSettings

# The least errors that are reported.
_NOTABLE_FOCAL = 0.01  # A share of the focal length.
_NOTABLE_CENTRE = 0.025  # A share of the focal length.
_NOTABLE_K1 = 0.02
_NOTABLE_TURN, _NOTABLE_OFFSET = np.radians([0.25, 0.8])
_NOTABLE_GAIN = 0.015
_NOTABLE_READOUT = 0.012  # Seconds.
_NOTABLE_DELAY = 0.01  # Seconds.
_SIGNIFICANCE = 2.0  # Standard deviations.
_LEARNT = "The estimate allows for it, but learns it anew in each run."


def calibration_findings(
    rig: Rig, found: Calibration | None, covariance: Array, settings: CalibrationSettings, saw_movers: bool
) -> Iterator[Finding]:
    """`found` is None if the run has revealed no calibration. `covariance` is as in `SelfCalibration`."""
    values, sigmas = (found or rig.first_guess).values, (found or rig.first_guess).sigmas
    known = (rig.calibration or Calibration.nominal(len(rig.joints))).values
    changes = {name: values[name] - known[name] for name in values}
    if saw_movers:  # Something that moves between the two pictures passes for a time between them.
        changes["camera_skew"][:] = 0.0
    yield from _of_lenses(rig, changes["lens"], sigmas["lens"] if found else np.full((2, 6), np.inf))
    if found is None:
        return
    yield from _of_timing(changes, sigmas)
    yield from _of_joints(rig, changes, sigmas, min(_NOTABLE_OFFSET, 3 * settings.offset_sigma or _NOTABLE_OFFSET))
    yield from () if rig.joints else _of_pair(rig, changes, covariance)


def _of_pair(rig: Rig, changes: Named, covariance: Array) -> Iterator[Finding]:
    """A shifted centre and a turn between the cameras are much alike, and often cancel. Only their sum counts."""
    by_block = {block: np.zeros((3, *changes[block.name].shape)) for block in CALIBRATION}
    for side, sign in ((LEFT, -1), (RIGHT, 1)):
        by_block[MOUNT][:, side] = sign * np.eye(3)
        by_block[LENS][[0, 1], side, [2, 1]] = np.array([sign, -sign]) / rig.cameras[side].focal
    jacobian = np.hstack([each.reshape(3, -1) for each in by_block.values()])
    turn = jacobian @ np.concatenate([changes[block.name].ravel() for block in CALIBRATION])
    is_significant = turn**2 > _SIGNIFICANCE**2 * (jacobian @ covariance @ jacobian.T).diagonal()
    if np.linalg.norm(turn[is_significant]) > _NOTABLE_TURN:
        yield Finding(
            "stereo_calibration",
            f"The cameras are turned against each other by {np.degrees(np.linalg.norm(turn)):.2f} degrees more than "
            f"their calibration says. {_LEARNT} Calibrate the pair again, and check that its mount is stiff.",
        )


def _largest(changes: Array, sigmas: Array, limits: Array | float) -> tuple[tuple[int, ...], float]:
    """The place of the largest significant change, and its size as a multiple of its limit."""
    sizes = np.abs(changes) / limits * (np.abs(changes) > _SIGNIFICANCE * sigmas)
    return tuple(map(int, np.unravel_index(sizes.argmax(), sizes.shape))), float(sizes.max())


def _of_lenses(rig: Rig, changes: Array, sigmas: Array) -> Iterator[Finding]:
    framing = rig.framing
    camera = rig.cameras[LEFT]
    centre = _NOTABLE_CENTRE * camera.focal
    (side, _), size = _largest(changes[:, :4], sigmas[:, :4], np.array([_NOTABLE_FOCAL, centre, centre, _NOTABLE_K1]))
    growth, right, down, bend = changes[side, :4]
    place = (
        f"The pictures are {camera.width} x {camera.height}, but the calibration's centre is at ({camera.cx:.0f}, "
        f"{camera.cy:.0f})."
    )
    cure = "Record at the calibrated size, or state the binning and the region in camera_info, or calibrate again."
    if framing.factor != 1:
        cause = f"Were they resized or cropped after it was made? Its focal length was multiplied by {1 + growth:.2f}."
        yield Finding("lens", f"{place} {cause} {cure}", np.inf)
    elif len(framing.sigmas) and (size > 1 or np.abs(framing.sigmas).max() < 3 * sigmas[:, 1:3].max()):
        cause = "Were they cropped after it was made? The uncertainty allows for that."
        yield Finding("lens", f"{place} {cause} {cure}", np.inf)
    elif size > 1:
        yield Finding(
            "lens",
            f"The {SIDES[side]} lens differs from its calibration: by {growth:+.1%} in focal length, ({right:+.0f}, "
            f"{down:+.0f}) pixels in its centre and {bend:+.3f} in k1. {_LEARNT} Calibrate it again, at the size, "
            "focus and zoom that you record with.",
            size,
        )


def _of_timing(changes: Named, sigmas: Named) -> Iterator[Finding]:
    faults = {
        "readout": (
            "rolling_shutter", _NOTABLE_READOUT,
            "The cameras have a rolling shutter, with a readout time of {:.0f} ms.",
            "Keep it with `binocular-ego calibrate`, turn more slowly, or use a global shutter.",
        ),
        "camera_skew": (
            "camera_sync", _NOTABLE_DELAY, "The right stamps are {amount:.0f} ms {ahead} against the left ones.",
            "Trigger both cameras together, or stamp each picture with the time of its exposure.",
        ),
        "encoder_delay": (
            "encoder_delay", _NOTABLE_DELAY,
            "The joint readings are stamped {amount:.0f} ms {behind} against the pictures.",
            "Stamp both with the time of the measurement, or keep it with `binocular-ego calibrate`.",
        ),
    }  # fmt: skip
    for name, (code, limit, cause, cure) in faults.items():
        place, size = _largest(changes[name], sigmas[name], limit)
        if size > 1:
            value = 1e3 * changes[name][place]
            behind, ahead = ("late", "early")[:: 1 if value > 0 else -1]
            words = cause.format(value, amount=abs(value), behind=behind, ahead=ahead)
            yield Finding(code, f"{words} {_LEARNT} {cure}", size)


def _of_joints(rig: Rig, changes: Named, sigmas: Named, offset_limit: float) -> Iterator[Finding]:
    if not rig.joints:
        return
    (_, joint), size = _largest(changes["joint_gains"], sigmas["joint_gains"], _NOTABLE_GAIN)
    if size > 1:
        yield Finding(
            "joint_gain",
            f"{rig.joints[joint].name} moves {1 + changes['joint_gains'][0, joint]:.3f} times as far as it reads. "
            f"{_LEARNT} Correct its gear ratio or head.counts_per_degree.",
            size,
        )
    # A camera that is turned about its last joint's axis is that joint's offset by another name.
    offsets = changes["joint_offsets"].copy()
    for chain, mount in zip(rig.chains, changes["mount"], strict=True):
        if len(chain.axes):
            offsets += chain.axes[-1, 3:] @ chain.links[-1, :3, :3] @ mount * np.sign(chain.gearing[-1])
    (_, joint), size = _largest(offsets, sigmas["joint_offsets"], offset_limit)
    if size > 1:
        yield Finding(
            "joint_offset",
            f"The zero of {rig.joints[joint].name} is off by {np.degrees(offsets[0, joint]):+.1f} degrees. {_LEARNT} "
            "Correct it in the URDF or head.zero_counts, or keep it with `binocular-ego calibrate`.",
            size,
        )
