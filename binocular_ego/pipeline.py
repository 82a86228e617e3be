"""The stages joined: frames -> tracks -> motion -> refined odometry."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from binocular_ego.adjustment.local_adjustment import LocalAdjustment
from binocular_ego.concurrency import ahead
from binocular_ego.messages import Odometry, StereoFrame, Tracks, Trajectory
from binocular_ego.motion.methods import motion_stage
from binocular_ego.rig.rig import Rig
from binocular_ego.settings import Settings
from binocular_ego.timing import Stopwatch
from binocular_ego.tracking.tracker import Tracker


class Pipeline:
    def __init__(self, rig: Rig, settings: Settings | None = None) -> None:
        self.rig, self.settings = rig, settings or Settings()
        self.stopwatch = Stopwatch()
        self.tracker = Tracker(rig, self.settings.tracking)
        self.ego_motion = motion_stage(rig, self.settings)
        self.adjustment = LocalAdjustment(rig, self.settings)

    def process(self, frame: StereoFrame) -> Odometry:
        """The best pose of the rig's body frame that is known at this frame."""
        return self.estimate(self.track(frame))[1]

    def run(self, frames: Iterable[StereoFrame]) -> Iterator[tuple[Tracks, Odometry]]:
        """The same results as `process`, with reading and tracking on a second thread."""
        for tracks in ahead(map(self.track, self.stopwatch.each("reading", frames))):
            yield tracks, self.estimate(tracks)[1]

    def track(self, frame: StereoFrame) -> Tracks:
        with self.stopwatch("tracking"):
            return self.tracker.track(frame)

    def estimate(self, tracks: Tracks) -> tuple[Odometry, Odometry]:
        """The continuous odometry, and the corrected one."""
        with self.stopwatch("ego_motion"):
            odometry = self.ego_motion.update(tracks)
        with self.stopwatch("adjustment"):
            return odometry, self.adjustment.update(tracks, odometry)

    def trajectory(self) -> Trajectory:
        """Every pose so far, each refined by the frames that came after it."""
        return self.adjustment.trajectory()
