"""When a frame becomes a keyframe."""

from __future__ import annotations

import numpy as np

from binocular_ego.arrays import Array, contains
from binocular_ego.estimator.landmarks import MIN_INLIERS
from binocular_ego.messages import Tracks

# The most parallax, and the least share of tracks in common with the keyframe.
_USUAL_LIMITS = 0.06, 0.7
_NEXT_FRAME_LIMITS = 0.2, 0.5  # Right after a keyframe. At speed, one at every frame would gain little.
# For a calibrated fixed pair whose views overlap: it has no joints to learn, and each landmark has a distance at once.
_STEREO_LIMITS = 0.15, 0.5
_STEREO_TRACKS = 100  # The stereo limits apply only if the cameras share more than half this many tracks.
_SECOND_KEYFRAME_LIMITS = 0.01, 0.7  # After a first frame that leaves the scale unknown.
_GAZE_SHIFT = 0.8  # Radians a second. Tracks are then too short to skip a frame.


class KeyframePolicy:
    """There is no timer, so a body at rest keeps its keyframe and does not drift.

    A frame that is found always becomes one if most of its tracks are new. A tracker that starts anew relies on that.
    """

    def __init__(self, first: Tracks, knows_scale: bool) -> None:
        self._keyframe = self._previous = _keys(first)
        # For the next frame, and for those after it.
        self._limits = [_NEXT_FRAME_LIMITS, _USUAL_LIMITS] if knows_scale else [_SECOND_KEYFRAME_LIMITS]

    def wants(self, tracks: Tracks, parallax: float, found: bool, is_calibrated: bool) -> bool:
        """Called once for every frame. `parallax` is the distance from the last keyframe, over that of the scene.

        The rig `is_calibrated` once the window is full.
        """
        keys = _keys(tracks)
        lasting = np.count_nonzero(contains(self._previous, keys))
        self._previous = keys
        if not found:  # Corners in the noise of a dark image do not last, and must not push the landmarks out.
            return bool(lasting >= 2 * MIN_INLIERS)
        shifting = any(np.abs(view.joints.speeds).max(initial=0.0) > _GAZE_SHIFT for view in tracks.views if view)
        limits = self._limits[-1 if shifting else 0]
        most_parallax, least_share = (
            max(limits, _STEREO_LIMITS) if is_calibrated and _is_fixed_stereo(tracks) else limits
        )
        self._limits = self._limits[-1:]
        shared = np.count_nonzero(contains(self._keyframe, keys))
        return bool(parallax > most_parallax or shared < least_share * len(keys))

    def taken(self, tracks: Tracks) -> None:
        self._keyframe = self._previous = _keys(tracks)
        self._limits = [_NEXT_FRAME_LIMITS, _USUAL_LIMITS]


def _is_fixed_stereo(tracks: Tracks) -> bool:
    left, right = tracks.views
    if not (left and right) or len(left.joints.positions):
        return False
    return bool(
        2 * np.count_nonzero(contains(left.ids, right.ids)) > max(len(left.ids), len(right.ids), _STEREO_TRACKS)
    )


def _keys(tracks: Tracks) -> Array:
    """One number for each track in each camera."""
    return np.sort(
        np.concatenate([2 * view.all_ids + side for side, view in enumerate(tracks.views) if view is not None])
    )
