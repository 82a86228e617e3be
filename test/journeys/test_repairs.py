"""A suspicion is put on trial, under one policy wherever the frames come from."""

import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from support import spoilers
from support.clips import errors_of, frames_of, small_scene
from support.rooms import lap

from binocular_ego import BinocularEgoError, Pipeline, Settings, run_recording
from binocular_ego.diagnostics.repairs import Correction
from binocular_ego.diagnostics.significance import FALSE_ALARM, is_decisive
from binocular_ego.diagnostics.suspicions import Evidence, TrackHistory, out_of_step
from binocular_ego.diagnostics.trial import Trial
from binocular_ego.front_end.stream import FrontEnd
from binocular_ego.odometry.residuals import ray_errors
from binocular_ego.report.evaluation import compare
from binocular_ego.sim.closed_loop import close_loop
from binocular_ego.sim.simulation import Simulation
from binocular_ego.sim.trials import with_faults
from binocular_ego.tracking.tracker import Tracker

PERIOD = 50_000_000


@pytest.fixture(scope="module")
def walk():
    return Simulation(with_faults(small_scene("stroll", 5, 3.5), ["bolted"], 5), "fixed", 5)


def error_after(pipeline, simulation, stamp):
    path = pipeline.trajectory()
    later = path.stamps > stamp
    return compare(path.poses[later], simulation.ground_truth(path.stamps[later]).poses).final_error_percent


def test_the_test_has_its_stated_rate_of_false_alarms():
    worse, better = np.random.default_rng(0).chisquare(20, (2, 2_000_000))
    least = min(ratio for ratio in np.arange(1, 20, 0.01) if is_decisive(ratio, 1.0, 20))
    assert np.mean(worse > least * better) == pytest.approx(FALSE_ALARM, rel=0.3)


def test_only_the_true_correction_wins(walk):
    trial, late = Trial(walk.scene.head.rig, Settings(), ray_errors), Correction(right_delay=PERIOD)
    sound, spoilt = (frames_of(each)[:12] for each in (walk.recording(), spoilers.out_of_step(walk.recording(), 1)))
    assert trial.wins(late, Correction(), spoilt)
    assert not trial.wins(late, Correction(), sound)
    assert not trial.wins(Correction(swapped=True), Correction(), sound)
    # Neither fits, though one is nearer.
    assert not trial.wins(late, Correction(), frames_of(spoilers.out_of_step(walk.recording(), 4))[:12])


def test_approaching_a_picture_on_a_plain_wall_raises_no_suspicion_of_a_delay():
    """Its corners are all at one distance, so their disparities grow alike, as they would with a late picture."""
    recording = lap(921, 0.08, "cheap", seconds=7).recording()
    tracker = Tracker(recording.rig, Settings().tracking)
    table = TrackHistory(recording.rig, [tracker.track(frame) for frame in frames_of(recording)])
    for suspicion in out_of_step(table, Correction()):
        evidence = Evidence()
        for end in range(len(suspicion.stamps)):
            evidence.add(
                suspicion._replace(stamps=suspicion.stamps[: end + 1], log_ratios=suspicion.log_ratios[: end + 1])
            )
            assert not evidence.is_worth_a_trial


@pytest.mark.parametrize("shift", [1, -1, 2])
def test_a_recording_a_pipeline_and_a_node_make_the_same_repair(shift, walk):
    recording = spoilers.out_of_step(walk.recording(), shift)
    result, pipeline, node = run_recording(recording), Pipeline(recording.rig), FrontEnd(Settings())
    last = [pipeline.process(frame) for frame in frames_of(recording)][-1]
    node.start(recording.rig)
    for event in recording.events(Counter()):
        node.add(event)
        node.next_tracks()
    (repair,) = pipeline.repairs
    assert (repair.field, repair.value, repair.since) == ("right_delay", shift * PERIOD, 0)
    assert result.summary["repairs"] == [repair._asdict()]
    assert [each[:3] for each in node.tracker.repairs] == [repair[:3]]
    assert errors_of(result.trajectory, walk).final_error_percent < 1
    # A stream cannot go back. It is right from the repair on, and admits what came before.
    assert error_after(pipeline, walk, repair.decided + 2 * PERIOD) < 1
    assert errors_of(pipeline.trajectory(), walk).final_error_m < 3 * np.sqrt(np.trace(last.covariance[:3, :3]))


def test_a_repair_that_stops_helping_is_undone(walk):
    recording = spoilers.shown(walk.recording(), lambda side, number: (side, number + side * (15 <= number < 45)))
    result = run_recording(recording)
    stamps = walk.ground_truth().stamps
    assert [each["value"] for each in result.summary["repairs"]] == [PERIOD, 0]
    assert stamps.searchsorted([each["since"] for each in result.summary["repairs"]]) == pytest.approx([15, 45], abs=2)
    assert errors_of(result.trajectory, walk).final_error_percent < 1


def test_pictures_are_left_alone_once_the_projector_is_off(walk):
    dotted, clean = frames_of(spoilers.with_projector(walk.recording())), frames_of(walk.recording())
    pipeline, frames = Pipeline(walk.scene.head.rig), dotted[:20] + clean[20:45]
    altered = [pipeline.frame_of(pipeline.track(each)).views[0].image is not each.views[0].image for each in frames]
    assert all(altered[12:20]) and not any(altered[32:])
    assert [finding.code for finding in pipeline.findings()] == ["projector"]


def test_a_refusal_holds_until_the_cameras_are_put_right(walk):
    swapped, sound = frames_of(spoilers.swapped(walk.recording())), frames_of(walk.recording())
    pipeline, refused = Pipeline(walk.scene.head.rig), []
    for frame in swapped[:12] + sound[12:50]:
        try:
            pipeline.process(frame)
            refused.append(False)
        except BinocularEgoError as error:
            refused.append("swapped" in str(error))
    assert all(refused[8:12]) and not any(refused[-8:])
    assert "swapped_cameras" not in [finding.code for finding in pipeline.findings()]


def test_a_head_with_a_reversed_joint_is_steered_by_the_corrected_rig():
    simulation = Simulation(small_scene("stroll", 6, 4.0), None, 6)
    pipeline = Pipeline(simulation.scene.head.rig.geared([1, 1, 1, -1]), Settings().updated({"gaze.policy": "verged"}))
    list(close_loop(simulation, pipeline, Counter()))
    assert pipeline.findings()[0].code == "joint_sign" and "right_tilt" in pipeline.findings()[0].message
    assert error_after(pipeline, simulation, pipeline.repairs[-1].decided) < 1


def test_readings_in_degrees_are_refused():
    simulation = Simulation(small_scene("lab", 6, 3.0), "verged", 6)
    rig = simulation.scene.head.rig
    # The axes are geared up in place of the readings, which would pass the joints' limits.
    with pytest.raises(BinocularEgoError, match="degrees"):
        run_recording(replace(simulation.recording(), rig=rig.geared([np.degrees(1)] * 4)))


def test_a_live_stream_goes_on_while_a_trial_runs(walk, monkeypatch):
    begun, release, fit = threading.Event(), threading.Event(), Trial.fit

    def slow_fit(*arguments):
        begun.set()
        assert release.wait(60)
        return fit(*arguments)

    monkeypatch.setattr(Trial, "fit", slow_fit)
    recording, node, frames = walk.recording(), FrontEnd(Settings(), ThreadPoolExecutor(1)), 0
    node.start(recording.rig)
    for event in recording.events(Counter()):
        node.add(event)
        frames += bool(node.next_tracks())
    assert begun.wait(60) and frames >= len(walk.frame_times) - 1
    release.set()
