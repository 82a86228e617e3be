"""The tracker behind its checks. This is the one policy for recordings, live rigs, the nodes and the simulator.

A suspicion proposes a correction, and a trial on the last second decides. A correction that wins is applied, or refused
if only the rig's owner can make it. Taking it back is one more correction, so a repair that stops helping is undone.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, Future
from dataclasses import replace
from typing import Any, NamedTuple

from binocular_ego.arrays import SECOND
from binocular_ego.diagnostics.frozen import FrozenPictures
from binocular_ego.diagnostics.picture_findings import PictureFindings
from binocular_ego.diagnostics.repairs import Correction, Repair, RigFault, repair_findings
from binocular_ego.diagnostics.review import LONGEST, PERIOD, History, Reviewer
from binocular_ego.diagnostics.suspicions import SHIFTS
from binocular_ego.diagnostics.trial import Estimator, Trial
from binocular_ego.diagnostics.turning_over import has_turned_over, turned_over
from binocular_ego.findings import Finding
from binocular_ego.messages import StereoFrame, Tracks, ViewTracks
from binocular_ego.rig.calibration import Calibration
from binocular_ego.rig.imu import Imu
from binocular_ego.rig.rig import Rig
from binocular_ego.settings import Settings
from binocular_ego.tracking.tracker import Tracker

_SHORTEST = 12  # Frames: the fewest that are kept for a review.


class Tracked(NamedTuple):
    """`frame` is the corrected one. `frozen` says which of its pictures were left out."""

    frame: StereoFrame
    frozen: Sequence[bool]
    tracks: Tracks
    repairs: tuple[Repair, ...]

    @property
    def fresh(self) -> StereoFrame:
        return _without(self.frame, self.frozen)


class CheckedTracker:
    """`repairs` that an earlier pass over the same frames has found are applied from the frames that needed them.

    A trial takes as long as dozens of frames. A live stream cannot wait, and gives an executor for the `reviews`.
    One that falls due while another runs is put off until that has ended.
    """

    def __init__(
        self,
        rig: Rig,
        settings: Settings,
        estimator: Estimator,
        repairs: Sequence[Repair] = (),
        reviews: Executor | None = None,
    ) -> None:
        self._described = rig if settings.imu.use else replace(rig, imu=None)
        self._settings = settings
        self._trial = Trial(rig, settings, estimator)
        self.repairs = tuple(repairs)
        self._frozen = FrozenPictures(rig)
        self._findings = PictureFindings()
        self._given = deque[StereoFrame](maxlen=LONGEST)
        self._stamp = -1
        self._last: StereoFrame | None = None
        self._repeats = 0
        self._last_frozen = 0
        self._reviews = reviews
        self._running: Future[Repair | None] | None = None
        self._start(None)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {
            "_given": deque((frame.grey() for frame in self._given), LONGEST),
            "_last": self._last and self._last.grey(),
        }

    def findings(self) -> Iterator[Finding]:
        yield from repair_findings(self._described, self.repairs)
        was_filtered = any(repair.field == "dot_width" for repair in self.repairs)  # That blurs the pictures too.
        found = self._findings.findings()
        yield from (each for each in found if each.code != "motion_blur" or not was_filtered)

    def fit_imu(self, imu: Imu) -> None:
        self._described = replace(self._described, imu=imu)
        self._tracker.fit_imu(Correction.at(self._stamp, self.repairs).rig(self._described).imu or imu)

    def calibrate(self, calibration: Calibration) -> None:
        """What was learnt before a repair may still be on its way."""
        if self._frames >= PERIOD or self._stamp < self._decided or not self.repairs:
            self._tracker.calibrate(calibration)

    def track(self, given: StereoFrame) -> Tracked | None:
        """None while a frame waits for a right picture that is early. Raises RigFault for as long as one is refused."""
        self._given.append(given)
        while len(self._given) > _SHORTEST and self._given[0].stamp < given.stamp - SECOND:
            self._given.popleft()
        self._frames += 1
        if repair := self._reviewed_repair(given.stamp):
            self.repairs += (repair,)
            self._start(self._reviewer)
        correction = Correction.at(given.stamp, self.repairs)
        frame = correction.frame(self._given) if self.repairs else given
        if frame is None or (correction.right_delay < 0 and frame.stamp <= self._stamp):
            return None
        tracked = self._track(frame)
        if self._has_turned_over(frame):
            self.repairs += (Repair("turned_over", not correction.turned_over, given.stamp, given.stamp),)
            self._start(self._reviewer)
            tracked = self._track(turned_over(frame))
        self._last = tracked.frame
        self._findings.add(tracked.frame, tracked.tracks, tracked.frozen)
        if correction.refusal:
            raise RigFault(correction.refusal)
        return tracked

    @property
    def _decided(self) -> int:
        return self.repairs[-1].decided if self.repairs else -1

    def _start(self, before: Reviewer | None) -> None:
        self._rig = Correction.at(0, self.repairs).rig(self._described)
        self._tracker = Tracker(self._rig, self._settings.tracking)
        self._frames = 0
        self._recent = deque[Tracks](maxlen=_SHORTEST)
        self._reviewer = Reviewer(self._rig, self._trial, self.repairs, before)
        self._running = None
        self._is_review_due = False

    def _track(self, frame: StereoFrame) -> Tracked:
        frozen = self._frozen.frozen(frame, self._tracker.residuals())
        tracks = self._tracker.track(_without(frame, frozen))
        self._repeats = self._repeats + 1 if any(frozen) else 0
        if self._repeats > max(SHIFTS):  # Fewer repeats stay, since that is how a camera falls behind.
            self._recent.clear()
            self._last_frozen = frame.stamp
        elif all(frame.views) and (self._recent or not any(frozen)):
            left, right = (own or self._recent[-1].views[side] for side, own in enumerate(tracks.views))
            self._recent.append(replace(tracks, views=(left, right)))
        left, right = (
            own or (ViewTracks.blind(view) if view else None)
            for own, view in zip(tracks.views, frame.views, strict=True)
        )
        tracks = replace(tracks, views=(left, right))
        self._stamp = frame.stamp
        return Tracked(frame, frozen, tracks, self.repairs)

    def _has_turned_over(self, frame: StereoFrame) -> bool:
        """It is asked only of a fixed pair that has just lost its tracks. No later frame could show it."""
        is_possible = not self._rig.joints and frame.stamp > self._decided and self._tracker.is_lost
        return bool(is_possible and self._last and has_turned_over(self._last, frame))

    def _reviewed_repair(self, stamp: int) -> Repair | None:
        """Gives the repair that a finished review has found, or else starts one if that is due."""
        self._is_review_due |= self._frames % PERIOD == 0 or self._frames == PERIOD // 2
        if self._running:
            if not self._running.done():
                return None
            finished, self._running = self._running, None
            if repair := finished.result():
                return repair._replace(decided=stamp)
        is_due, self._is_review_due = self._is_review_due, False
        # A trial would track a fence's wires, which can fit any correction.
        if is_due and stamp > self._decided and not self._repeats and not self._tracker.wires.width:
            history = History(list(self._given), list(self._recent), self._frames, self._last_frozen)
            if not self._reviews:
                return self._reviewer.review(history)
            self._running = self._reviews.submit(self._reviewer.review, history)
        return None


def _without(frame: StereoFrame, sides: Sequence[bool]) -> StereoFrame:
    left, right = (None if is_left_out else view for view, is_left_out in zip(frame.views, sides, strict=True))
    return replace(frame, views=(left, right))
