"""Plain words on what was wrong with a rig or a recording."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from binocular_ego.messages import TrackingState
from binocular_ego.report.journal import Journal
from binocular_ego.rig.calibration import Calibration
from binocular_ego.rig.rig import SIDES, Rig
from binocular_ego.sensors.wheel_history import UNKNOWN_WHEEL_FRAME
from binocular_ego.settings import CalibrationSettings

_IMAGE_FAULTS = {
    "dropped_repeated": "had a stamp that repeats the one before, and were left out. Check the camera's driver.",
    "dropped_too_late": "had a stamp that runs backwards, and were left out. Check the camera's clock.",
    "late": "were recorded out of order: their stamps run backwards. They were sorted where that was possible.",
    "dropped_damaged": "were damaged or cut short, and were left out.",
    "dropped_before_joints": "came before the first joint reading, and were left out. Start the joints first.",
}
_OTHER_FAULTS = {
    "joint_glitches": "joint readings were impossible, and were left out. Check the encoders' wiring and units.",
    "joint_stamps_repeated": "joint readings had a stamp that repeats, and were left out. Check the joints' driver.",
    "images_with_stale_joints": "images had no joint reading within 0.1 s. Publish the joints steadily, at 50 Hz or "
    "more.",
    "wheel_messages_in_unknown_frame": UNKNOWN_WHEEL_FRAME,
}
_FEW_TRACKS = 40
_HARMFUL_BLUR, _HARMFUL_SLIP = 8.0, 0.05  # Pixels, and metres.


def advise_on_calibration(rig: Rig, found: Calibration | None, settings: CalibrationSettings) -> list[str]:
    """Lens errors can pass for a joint's offset, which then turns the whole path."""
    if found is None or not rig.joints:
        return []
    known = rig.calibration or Calibration.nominal(len(rig.joints))
    changes = np.abs(found.named()[0]["joint_offsets"] - known.named()[0]["joint_offsets"])
    if changes.max() <= max(3 * settings.offset_sigma, 1e-6):
        return []
    return [
        f"The zero of {rig.joints[changes.argmax()].name} was found to be off by {np.degrees(changes.max()):.1f} "
        "degrees, which is more than calibration.offset_sigma allows for. Check that joint's zero and the lenses' "
        "calibration. If the joints are right, set calibration.online to never."
    ]


def advise(journal: Journal, counts: Mapping[str, int]) -> list[str]:
    faults = {f"{side}_{name}": f"{side} images {text}" for name, text in _IMAGE_FAULTS.items() for side in SIDES}
    advice = [f"{counts[name]} {text}" for name, text in (faults | _OTHER_FAULTS).items() if counts.get(name)]
    for side, share in zip(SIDES, np.mean(journal["tracks"] < _FEW_TRACKS, axis=0), strict=True):
        if share > 0.2:
            advice.append(
                f"The {side} camera had almost nothing to track in {share:.0%} of the frames. Check that it sends "
                "images, and its lens cap, focus and exposure."
            )
    states = journal["state"]
    if lost := np.count_nonzero(states == TrackingState.LOST):
        advice.append(
            f"Tracking was lost in {lost} frames, where the pose is a guess. Add light or texture, or slow down."
        )
    if np.mean(states == TrackingState.SCALE_UNKNOWN) > 0.5:
        advice.append(
            "The scale was unknown in most frames, so lengths may be wrong by a common factor. Let the views overlap "
            "now and then, or vary the rate of turn."
        )
    if np.mean(journal["blur"] > _HARMFUL_BLUR) > 0.05:
        advice.append(
            f"Motion blur reached about {journal['blur'].max():.0f} pixels, which costs accuracy. Shorten the "
            "exposure, or lower gaze.max_speed."
        )
    if (slip := journal["slip"].max(initial=0.0)) > _HARMFUL_SLIP:
        advice.append(
            "Something that moved filled much of the view. If it was taken for the scene, the path is off by up to "
            f"{slip:.2f} m, which the uncertainty includes. Start with a clear view, and let the cameras look apart."
        )
    return advice
