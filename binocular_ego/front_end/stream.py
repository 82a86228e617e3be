"""Tracking on a live stream, whose rig may arrive late and whose clock may jump back."""

from __future__ import annotations

from collections import Counter, deque
from concurrent.futures import Executor
from dataclasses import replace

from binocular_ego.arrays import SECOND
from binocular_ego.diagnostics.checked_tracker import CheckedTracker, Tracked
from binocular_ego.diagnostics.input_findings import input_findings
from binocular_ego.findings import Finding
from binocular_ego.odometry.residuals import ray_errors
from binocular_ego.rig.rig import SIDES, Rig
from binocular_ego.sensors.events import Event, ImageEvent, ImuEvent, JointEvent
from binocular_ego.sensors.loop import LIVE_PATIENCE, SensorLoop
from binocular_ego.sensors.stamp_outliers import StampOutlierFilter
from binocular_ego.settings import Settings

_JUMP = SECOND // 4  # An image that is older than this is not merely late.
_JUMPED_IMAGES = 3
_RECENT_EVENTS = 64


class FrontEnd:
    """With an executor for the `reviews`, no frame waits for a trial."""

    def __init__(self, settings: Settings, reviews: Executor | None = None) -> None:
        self.counts: Counter[str] = Counter()
        self.loop: SensorLoop | None = None
        self._settings = settings
        self._recent: deque[Event] = deque(maxlen=_RECENT_EVENTS)
        self._jumped = [0, 0]
        self._dropped = 0
        self._reviews = reviews
        self._outliers = dict[int, StampOutlierFilter[Event]]()

    def findings(self) -> list[Finding]:
        found = [*self.loop.rig.findings, *self.tracker.findings()] if self.loop else []
        return [*found, *input_findings(self.counts.copy())]

    def start(self, rig: Rig, jumped_to: int | None = None) -> None:
        """Starts afresh. The last few events are taken up again, unless they were used or belong to another time."""
        self.tracker = CheckedTracker(rig, self._settings, ray_errors, reviews=self._reviews)
        is_first = self.loop is None
        capacity = self._settings.ros.queue_size
        self.loop = SensorLoop(rig, self._settings.rig, LIVE_PATIENCE, self.counts, capacity)
        self._jumped = [0, 0]
        for event in self._recent:
            unused = is_first or isinstance(event, JointEvent)
            if unused if jumped_to is None else abs(event.stamp - jumped_to) < _JUMP:
                self.loop.add(event)

    def describe(self, rig: Rig) -> None:
        """Goes on with a rig whose cameras are the same, and whose other frames or IMU may not be."""
        if self.loop:
            if rig.imu and not self.loop.rig.imu:
                self.tracker.fit_imu(rig.imu)
            self.loop.rig = rig

    def add(self, event: Event) -> None:
        if not isinstance(event, ImageEvent):
            self._add(event)
            return
        # The first image does not wait for others to vouch for it, unless it is stamped zero.
        outliers = self._outliers.setdefault(event.side, StampOutlierFilter(event.stamp or None))
        for each in outliers.passed(event.stamp, event):
            self._add(each)
        outliers.tally(self.counts, f"{SIDES[event.side]}_read", f"{SIDES[event.side]}_dropped_stray")

    def _add(self, event: Event) -> None:
        if not isinstance(event, ImuEvent):  # They would crowd the images out.
            self._recent.append(event)
        if self.loop is None:
            return
        if isinstance(event, ImageEvent):
            jumped = self.loop.synchroniser.lateness(event.side, event.stamp) > _JUMP
            self._jumped[event.side] = self._jumped[event.side] + 1 if jumped else 0
            if self._jumped[event.side] >= _JUMPED_IMAGES:
                self.counts["clock_jumps"] += 1
                self.start(self.loop.rig, jumped_to=event.stamp)
                return
        self.loop.add(event)

    def dropped_frames(self, dropped_by_caller: int) -> int:
        """Takes the count of all the frames that the caller has dropped because they waited too long."""
        return dropped_by_caller + self.counts["left_dropped_overflow"]

    def next_tracks(self, dropped_by_caller: int = 0) -> Tracked | None:
        while self.loop and (frame := self.loop.next_frame()):
            dropped = self.dropped_frames(dropped_by_caller)
            frame = replace(frame, dropped=dropped - self._dropped)
            self._dropped = dropped
            if tracked := self.tracker.track(frame):
                return tracked
        return None
