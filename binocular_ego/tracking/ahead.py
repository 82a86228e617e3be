"""The tracker in a process of its own, a few frames ahead of the estimate."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

from binocular_ego.arrays import Array
from binocular_ego.findings import Finding
from binocular_ego.forking import Forked
from binocular_ego.messages import StereoFrame, Tracks
from binocular_ego.rig.calibration import Calibration
from binocular_ego.tracking.tracker import Tracker

# The cleaned pictures by side, each None if it is as it was given; the tracks; and the seconds.
_Reply = tuple[dict[int, Array | None], Tracks, float]


class Tracked(NamedTuple):
    """`cleaned` is as in `Tracker`, and `seconds` is how long the tracking took."""

    frame: StereoFrame
    cleaned: StereoFrame
    tracks: Tracks
    seconds: float


def tracked(tracker: Tracker, frame: StereoFrame, calibration: Calibration | None) -> Tracked:
    began = time.perf_counter()
    if calibration:
        tracker.calibrate(calibration)
    tracks = tracker.track(frame)
    return Tracked(frame, tracker.cleaned, tracks, time.perf_counter() - began)


class TrackerAhead:
    """Has the tracker until `close`, and tracks up to `lead` frames that have not yet been asked for."""

    def __init__(self, tracker: Tracker, lead: int) -> None:
        self._forked, self._lead = Forked(tracker, lead), lead

    def each(self, frames: Iterator[StereoFrame], calibration: Callable[[], Calibration | None]) -> Iterator[Tracked]:
        """`calibration` is asked once for each frame. An error in reading arrives in its place in the sequence."""
        waiting, failure = deque[tuple[StereoFrame, Callable[[], _Reply]]](), None
        while True:
            try:
                for frame in islice(frames, self._lead - len(waiting)):
                    waiting.append((frame, self._forked.submit(_reply, _grey(frame), calibration())))
            except Exception as error:
                frames, failure = iter(()), error
            if not waiting:
                break
            frame, collect = waiting.popleft()
            yield _in_full(frame, *collect())
        if failure:
            raise failure

    def findings(self) -> list[Finding]:
        return self._forked.submit(_findings)()

    def close(self) -> Tracker:
        try:
            return self._forked.submit(copy)()
        finally:
            self._forked.close()


def _grey(frame: StereoFrame) -> StereoFrame:
    left, right = (view and replace(view, colours=None) for view in frame.views)
    return replace(frame, views=(left, right))


def _reply(tracker: Tracker, frame: StereoFrame, calibration: Calibration | None) -> _Reply:
    _, cleaned, tracks, seconds = tracked(tracker, frame, calibration)
    kept = {side: view.image for side, view in enumerate(cleaned.views) if view}
    given = {side: view.image for side, view in enumerate(frame.views) if view}
    return {side: None if image is given[side] else image for side, image in kept.items()}, tracks, seconds


def _in_full(frame: StereoFrame, kept: dict[int, Array | None], tracks: Tracks, seconds: float) -> Tracked:
    left, right = (
        (view if (image := kept[side]) is None else replace(view, image=image)) if view and side in kept else None
        for side, view in enumerate(frame.views)
    )
    return Tracked(frame, replace(frame, views=(left, right)), tracks, seconds)


def _findings(tracker: Tracker) -> list[Finding]:
    return list(tracker.findings())
