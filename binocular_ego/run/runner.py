"""From a recording to a folder of results."""

from __future__ import annotations

import json
import time
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from binocular_ego.arrays import Array
from binocular_ego.geometry import poses
from binocular_ego.io.clouds import write_ply
from binocular_ego.io.files import make_folder, write_text
from binocular_ego.io.recording import Recording
from binocular_ego.io.trajectories import write_tum
from binocular_ego.messages import Odometry, Tracks, Trajectory
from binocular_ego.pipeline import Pipeline
from binocular_ego.report.journal import Journal
from binocular_ego.report.page import write_report
from binocular_ego.run.summary import summarise
from binocular_ego.settings import Settings

_CHECKPOINT_SECONDS = 20.0

# From the estimate's stamps to the true poses at as many of them as are known. It serves only the pictures.
TruthSource = Callable[[Array], Trajectory]


@dataclass(frozen=True, eq=False)
class Result:
    """The contents of trajectory.tum, odometry.tum and summary.json."""

    trajectory: Trajectory
    odometry: Trajectory
    summary: dict[str, Any]


class Run:
    """Whatever ends a run, the frames before it are written out."""

    def __init__(
        self, pipeline: Pipeline, out: Path | None, truth: TruthSource | None = None, counts: Counter[str] | None = None
    ) -> None:
        self.counts = Counter[str]() if counts is None else counts
        self._pipeline, self._out, self._truth = pipeline, out, truth
        self._journal = Journal(pipeline.rig)
        if out:
            make_folder(out)

    def follow(
        self, estimates: Iterable[tuple[Tracks, Odometry]], proceed: Callable[[], bool] = lambda: True
    ) -> Result:
        """`proceed` is asked after every frame."""
        status, due = "complete", time.monotonic() + _CHECKPOINT_SECONDS
        try:
            for tracks, odometry in estimates:
                self._journal.add(tracks, odometry)
                if not proceed():
                    status = "interrupted"
                    break
                if self._out and (now := time.monotonic()) > due:
                    self._save("running")
                    due = now + max(_CHECKPOINT_SECONDS, 30 * (time.monotonic() - now))
        except BaseException as error:
            if len(self._journal):
                self._save("failed" if isinstance(error, Exception) else "interrupted")
            raise
        self._pipeline.finish(lambda: status == "complete")
        return self._save(status)

    def _save(self, status: str) -> Result:
        journal = self._journal
        trajectory = journal.reported(self._pipeline.trajectory().poses[: len(journal)])
        result = Result(trajectory, journal.odometry(), summarise(self._pipeline, journal, self.counts.copy(), status))
        if self._out:
            write_tum(self._out / "trajectory.tum", result.trajectory)
            write_tum(self._out / "odometry.tum", result.odometry)
            write_text(self._out / "summary.json", json.dumps(result.summary, indent=2) + "\n")
            write_text(self._out / "uncertainty.csv", journal.uncertainty_table())
            if status != "running":
                write_ply(self._out / "map.ply", self._pipeline.map().transformed(journal.reported_T_start()))
                self._draw(self._out, result)
        return result

    def _draw(self, out: Path, result: Result) -> None:
        from binocular_ego.report.plots import draw_paths  # Matplotlib is slow to load.

        truth = self._aligned_truth(result.trajectory)
        write_report(
            out / "report.html", self._journal, result.trajectory, truth, result.summary, self._pipeline.calibration()
        )
        paths = {"refined": result.trajectory.poses, "live": result.odometry.poses}
        draw_paths(
            out / "trajectory.png", paths | ({"truth": truth.poses} if truth else {}), self._pipeline.rig.is_optical
        )

    def _aligned_truth(self, estimate: Trajectory) -> Trajectory | None:
        if not self._truth or not len((truth := self._truth(estimate.stamps)).stamps):
            return None
        start = estimate.poses[estimate.stamps == truth.stamps[0]][0]
        return Trajectory(truth.stamps, start @ poses.between(truth.poses[0], truth.poses))


def run_recording(
    recording: Recording,
    out: str | Path | None = None,
    settings: Settings | None = None,
    *,
    proceed: Callable[[], bool] = lambda: True,
    truth: TruthSource | None = None,
) -> Result:
    """Estimates the path, and writes the result files into `out` if it is given."""
    pipeline = Pipeline(recording.rig, settings)
    run = Run(pipeline, Path(out) if out else None, truth)
    return run.follow(pipeline.run(recording.frames(pipeline.settings.rig, run.counts)), proceed)
