"""Loops on rendered laps. The pictures are small and the laps short, so the bounds are wider than the benchmark's."""

import time
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import revisits
from support.clips import errors_of, frames_of, small_scene
from support.faulty import judge, simulated
from support.revisits import followed, laps

from binocular_ego import Pipeline, Settings, run_recording
from binocular_ego.geometry import poses
from binocular_ego.io.results.window_updates import window_bytes, window_of
from binocular_ego.mapping.loops.extrinsics import CaptureExtrinsics, reanchoring
from binocular_ego.mapping.loops.loop_closer import LoopCloser
from binocular_ego.mapping.loops.verifier import LoopVerifier
from binocular_ego.messages import JointReading
from binocular_ego.report.evaluation import compare
from binocular_ego.rig.calibration import Calibration
from binocular_ego.sim.scenes import make_scene
from binocular_ego.sim.simulation import START, Simulation
from binocular_ego.sim.trials import with_faults

DARK, BACK = 60, 105  # Frames.


@pytest.fixture(scope="module")
def night():
    """A lap and a half with wrong lenses, and 3 s of darkness in the first."""
    sim = Simulation(revisits.darkened(laps(1, 1.5, 9.0, "lens", is_small=True), 4.0, 3.0), "auto", 1)
    return sim, (frames := frames_of(sim.recording())), *followed(sim.scene.head.rig, frames)


def lit_ate(path, sim):
    lit = np.r_[:DARK, BACK + 1 : len(path)]
    return compare(path[lit], sim.ground_truth().poses[lit]).ate_m


def test_a_loop_joins_the_pieces_and_corrects_the_whole_past(night):
    sim, _, pipeline, live = night
    assert errors_of(pipeline.trajectory(), sim).final_error_percent < 0.1
    assert (
        lit_ate(pipeline.trajectory().poses, sim) < 0.03 < 0.06 < lit_ate(np.array([each.pose for each in live]), sim)
    )
    assert revisits.loop_errors(pipeline, sim)[0].max() < 0.1


def test_the_pose_as_given_takes_the_loop_and_admits_its_error_before_and_after(night):
    sim, _, pipeline, live = night
    truth = poses.between(sim.ground_truth().poses[0], sim.ground_truth().poses)
    errors = np.linalg.norm([each.pose[:3, 3] for each in live] - truth[:, :3, 3], axis=1)
    sigmas = np.sqrt([np.trace(each.covariance[:3, :3]) for each in live])
    assert errors[BACK] > 0.2
    assert errors[-1] < 0.1
    assert sigmas[BACK:].min() < sigmas[BACK] / 20
    assert (errors < 3 * sigmas + 0.01).all()
    steps = np.linalg.norm(np.diff(pipeline.mapper.odometry().poses[:, :3, 3], axis=0), axis=1)
    assert steps.max() < 0.15


def test_a_slow_worker_changes_nothing_and_the_poses_use_no_later_frame(night, monkeypatch):
    sim, frames, _, live = night
    step = LoopCloser.step
    monkeypatch.setattr(LoopCloser, "step", lambda *arguments: time.sleep(0.15) or step(*arguments))
    pipeline = Pipeline(sim.scene.head.rig)
    assert_array_equal([pipeline.process(frame).pose for frame in frames[:-30]], [each.pose for each in live[:-30]])
    assert pipeline.mapper.tally().loops


def test_a_live_frame_does_not_wait_for_a_worker_that_is_stuck(night):
    sim, frames, *_ = night
    pipeline = Pipeline(sim.scene.head.rig, Settings().updated({"map.repeatable": False}))
    with revisits.worker_held(pipeline) as job:
        for frame in frames[:25]:
            pipeline.process(frame)
        assert not job.done()


def test_a_wrong_loop_that_slipped_through_is_outvoted(night, monkeypatch):
    sim, frames, *_ = night
    edge, decide, stood = LoopVerifier._edge, LoopVerifier.decide, []

    def misplaced(verifier, place, match, candidate):
        """Until a candidate is accepted, all of its matches are a metre off."""
        own = edge(verifier, place, match, candidate)
        return own if stood else replace(own, motions=poses.plus(own.motions, np.array([[1.0, 0, 0, 0, 0, 0]])))

    monkeypatch.setattr(LoopVerifier, "_edge", misplaced)
    monkeypatch.setattr(
        LoopVerifier, "decide", lambda verifier, now: decide(verifier, now) or stood.extend(verifier.accepted)
    )
    pipeline, _ = followed(sim.scene.head.rig, frames)
    assert stood[0] != stood[-1]
    assert revisits.loop_errors(pipeline, sim)[0].max() < 0.1
    assert lit_ate(pipeline.trajectory().poses, sim) < 0.05


def test_with_no_loops_a_long_loss_leaves_the_path_before_it_alone(night):
    sim, frames, *_ = night
    pipeline, _ = followed(sim.scene.head.rig, frames[:160], {"map.loops": False})
    truth = sim.ground_truth().poses
    assert_allclose(pipeline.trajectory().poses[:DARK], poses.between(truth[0], truth[:DARK]), atol=0.06)


@pytest.mark.parametrize(("fault", "seed"), [("joint offset", 106), ("joint gain", 102)])
def test_places_from_before_the_calibration_was_learnt_do_not_bend_the_path(fault, seed, tmp_path):
    verdict = judge(*simulated(fault, True, seed), tmp_path)
    assert verdict.summary["loops"] > 0
    assert verdict.error < 0.5


def test_a_mapper_in_another_process_needs_only_what_the_messages_carry():
    recording, truth = simulated("joint offset", True, 102, duration=4.0)
    pipeline = Pipeline(recording.rig)
    add = pipeline.mapper.add

    def as_received(estimate, frame):
        if window := estimate.window:
            window = window_of(window_bytes(window))
        return add(replace(estimate, corrected=replace(estimate.corrected, joints=np.zeros(0)), window=window), frame)

    pipeline.mapper.add = as_received
    list(pipeline.run(recording.frames(Settings().rig, Counter())))
    path = pipeline.trajectory()
    assert pipeline.mapper.tally().loops > 0
    assert compare(path.poses, truth(path.stamps).poses).final_error_percent < 1


def test_a_start_of_unknown_scale_leaves_no_slack_for_a_false_loop():
    sim = Simulation(with_faults(make_scene("surge", 101), ["imu"], 101), np.array([0.8, 0.1, -0.8, 0.1]), 101)
    assert errors_of(run_recording(sim.recording()).trajectory, sim).final_error_percent < 3


def test_a_reseated_ray_points_where_the_later_calibration_casts_it():
    rig, rng = small_scene("lab").head.rig, np.random.default_rng(0)
    zeros, sigmas = vars(Calibration.nominal(len(rig.joints))).values()
    sizes = {"joint_offsets": 0.03, "joint_gains": 0.05, "mount": 0.02, "lens": np.array([0, 4, 4, 0, 0, 0])}
    for side in (0, 1, 0, 1):
        joints, middle = rng.uniform(-0.6, 0.6, 4), np.array([[rig.cameras[side].cx, rig.cameras[side].cy]])
        then, later = (
            Calibration({n: rng.normal(size=v.shape) * sizes.get(n, 0) for n, v in zeros.items()}, sigmas)
            for _ in range(2)
        )
        before, after = (
            each.placement(rig.chains[side], side)(JointReading(joints, *np.zeros((3, 4))))[:3, :3]
            @ each.camera(rig.cameras[side], side).unproject(middle)[0]
            for each in (then, later)
        )
        assert np.linalg.norm(before - after) > 0.01
        np.testing.assert_allclose(
            reanchoring(CaptureExtrinsics(rig, side, joints, then), later)[:3, :3] @ before, after, atol=5e-4
        )


def test_wallpaper_that_is_recognised_a_repeat_away_after_darkness_leaves_the_pose_unsure():
    scene = revisits.papered(laps(104, faults="lens night"))
    sim = Simulation(replace(scene, duration=scene.faults.gains[0][1] + 0.5), "auto", 104)
    last = followed(scene.head.rig, frames_of(sim.recording()))[1][-1]
    true = poses.between(*sim.ground_truth(np.array([START, last.stamp])).poses)
    assert np.linalg.norm(last.pose[:3, 3] - true[:3, 3]) < 3 * last.covariance[:3, :3].trace() ** 0.5


def test_one_wallpaper_on_every_wall_gives_no_false_loop():
    sim = Simulation(revisits.papered(laps(2, 1.3, 9.0, "bolted lens", is_small=True), 4), "fixed", 2)
    pipeline, _ = followed(sim.scene.head.rig, frames_of(sim.recording()))
    assert revisits.loop_errors(pipeline, sim)[0].max() < 0.1
    assert errors_of(pipeline.trajectory(), sim).ate_m < 0.03
