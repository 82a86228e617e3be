"""Plain walls, and scenes that users meet. benchmarks/rooms.py has the statistics."""

from collections import Counter
from dataclasses import replace
from itertools import islice
from unittest.mock import patch

import numpy as np
import pytest
from support import spoilers
from support.clips import errors_of, frames_of, small_scene
from support.faulty import judge
from support.rooms import fenced, from_priors, lap, outcome, simulated_outcome, truth_of

from binocular_ego import Pipeline, Settings, TrackingState, open_recording, run_recording
from binocular_ego.geometry import poses
from binocular_ego.odometry.methods import after_gap, motion_stage
from binocular_ego.odometry.odometer import Odometer
from binocular_ego.sensors.events import ImuEvent
from binocular_ego.sim import routes
from binocular_ego.sim.flaws import with_head
from binocular_ego.sim.scenes import make_scene
from binocular_ego.sim.simulation import START, Simulation
from binocular_ego.sim.trials import with_faults
from binocular_ego.tracking.relocaliser import Relocaliser
from binocular_ego.tracking.tracker import Tracker


def sigmas_off(odometry, simulation):
    true = simulation.ground_truth(np.array([each.stamp for each in odometry])).poses
    misses = poses.between(true[0], true)[:, :3, 3] - [each.pose[:3, 3] for each in odometry]
    return np.linalg.norm(misses, axis=1) / [each.covariance[:3, :3].trace() ** 0.5 + 0.003 for each in odometry]


@pytest.mark.parametrize(("faults", "limit"), [((), 0.3), (("imu",), 0.15), (("wheels",), 0.15)])
def test_a_stretch_of_bare_walls_is_followed(faults, limit):
    found = simulated_outcome(lap(5, 0.04, *faults, trimmed=False, seconds=10.0))
    assert found.error < limit and found.sigmas < 3.5 and found.speed < 2


@pytest.mark.parametrize(("name", "limit"), [("posters-4", 0.15), ("bare-2", 0.6)])
def test_rooms_from_another_renderer(name, limit, shared_data):
    folder = shared_data / "rooms" / name
    found = outcome(open_recording(folder), truth_of(folder))
    assert found.error < limit and found.sigmas < 3.5 and found.speed < 3


@pytest.mark.parametrize("seed", [4, 7])
def test_a_start_before_a_bare_wall_with_skirting_is_not_misled(seed):
    """The skirting's two edges look alike, and the only corners are where furniture hides an edge."""
    found = simulated_outcome(lap(seed, 0.08, seconds=4.5))
    assert found.error < 0.25 and found.sigmas < 3.5


@pytest.mark.parametrize("seed", [820, 835, 844])
def test_a_cheap_pair_whose_first_distances_are_far_off_admits_it_and_recovers(seed):
    """Its scale is wrong by up to a factor of two for half a second. No loop may hold it there."""
    simulation = lap(seed, 0.3, "cheap", walked=True, seconds=1.5)
    pipeline = Pipeline(simulation.scene.head.rig)
    sigmas = sigmas_off([pipeline.process(frame) for frame in frames_of(simulation.recording())], simulation)
    assert sigmas[:6].max() < 3.5 and sigmas[12:].max() < 2


@pytest.mark.parametrize("seed", [921, 950, 978])
def test_a_head_with_a_slow_shutter_that_starts_in_mid_turn_is_within_its_sigma(seed):
    """The joints turn against the body. One frame cannot show that, nor how its rows are sheared."""
    assert simulated_outcome(from_priors(seed, seconds=0.7)).sigmas < 3.5


def test_what_follows_a_moment_of_blindness_stays_where_the_steady_motion_put_it():
    """Nothing but the motion prior ties the two parts of the path, so any false pull would part them."""
    simulation = lap(2, 0.3, trimmed=False, seconds=12.0)
    recording = spoilers.darkened(simulation.recording(), range(75, 81))
    pipeline = Pipeline(recording.rig, Settings().updated({"map.loops": False}))
    with patch.object(Relocaliser, "update"):
        for frame in frames_of(recording):
            pipeline.process(frame)
    errors = errors_of(pipeline.trajectory(), simulation)
    assert errors.final_error_deg < 1 and errors.final_error_m < 0.08


def test_a_scale_that_must_be_found_again_after_darkness_does_not_run_away():
    """The views are apart when the light returns, and the frames before the darkness hold nothing after it."""
    scene = with_faults(make_scene("walk", 100), ["imu", "night", "cheap"], 100)
    recording = Simulation(scene, "auto", 100).recording()
    pipeline = Pipeline(replace(recording.rig, imu=None))
    frames = islice(recording.frames(Settings().rig, Counter()), 185)
    odometry = [pipeline.process(replace(frame, imu=None)) for frame in frames]
    assert max(np.linalg.norm(each.twist[:3]) for each in odometry) < 3
    assert odometry[-1].state == TrackingState.TRACKING


def before_one_edge(route):
    scene = lap(1, 0.02, trimmed=False, seconds=3.0).scene
    room = np.array([[[-30.0, -30.0, 0.0], [3.0, 30.0, 9.0]]])
    world = replace(scene.world, boxes=room, faces=scene.world.faces[:1])
    return Simulation(replace(scene, world=world, route=route), "fixed", 1)


def test_a_rig_that_stands_before_a_single_edge_does_not_drift():
    simulation = before_one_edge(routes.standing(0.8, 0.3))
    pipeline = Pipeline(simulation.scene.head.rig)
    assert max(np.abs(pipeline.process(each).pose[:3, 3]).max() for each in frames_of(simulation.recording())) < 0.005


def test_the_pose_is_lost_and_ever_less_sure_before_a_single_edge():
    """The rig moves along the edge. The picture stays the same, but that is no proof of rest."""
    simulation = before_one_edge(routes.weaving(routes.standing(0.8, 0.3), 0.3, 6.0))
    pipeline, resting = Pipeline(simulation.scene.head.rig), []

    def follow(odometer, tracks, follow=Odometer.follow):
        follow(odometer, tracks)
        resting.append(odometer.estimate.resting)

    with patch.object(Odometer, "follow", follow):
        odometry = [pipeline.process(frame) for frame in frames_of(simulation.recording())]
    assert resting and not any(resting)
    assert {each.state for each in odometry[1:]} == {TrackingState.LOST}
    assert sigmas_off(odometry, simulation).max() < 3
    assert odometry[-1].covariance[:3, :3].trace() > odometry[10].covariance[:3, :3].trace() + 1


@pytest.mark.parametrize(
    ("name", "codes", "limit"),
    [
        ("long-baseline", ["baseline"], 3),
        ("bands", ["flicker"], 2),
        ("turned-over", ["turned_over"], 2),
        ("grille", [], 4),
        ("upside-down", [], 4),
    ],
)
def test_recorded_scenes(name, codes, limit, shared_data, tmp_path):
    folder = shared_data / "scenes" / name
    verdict = judge(open_recording(folder), truth_of(folder), tmp_path)
    assert verdict.codes == codes and verdict.error < limit and verdict.sigmas < 3.5


@pytest.mark.parametrize("seed", range(3))
def test_a_real_hall_is_followed_through_a_fence(seed, shared_data, tmp_path):
    folder = shared_data / "euroc-mh01"
    verdict = judge(fenced(folder, truth_of(folder), seed), truth_of(folder), tmp_path)
    assert set(verdict.codes) <= {"few_tracks"} and verdict.error < 6 and verdict.sigmas < 3.5


@pytest.mark.parametrize("seed", [317, 318])
def test_a_turn_that_a_fence_leaves_in_doubt_is_not_blamed_on_the_calibration(seed, shared_data, tmp_path):
    """In these runs the estimate of the turn is over the size that is reported, but within its sigma."""
    folder = shared_data / "euroc-mh01"
    assert "stereo_calibration" not in judge(fenced(folder, truth_of(folder), seed), truth_of(folder), tmp_path).codes


def test_wires_are_painted_out_while_a_fence_is_in_view_and_tiles_are_left():
    simulation = Simulation(with_faults(small_scene("lab", 3, 2.5), ["bolted"], 3), "fixed", 3)
    clear = simulation.recording()

    def widths(frames):
        tracker = Tracker(clear.rig, Settings().tracking)
        return [tracker.track(frame) and tracker.wires.width for frame in frames]

    behind = frames_of(spoilers.with_mesh(clear, simulation.ground_truth, 1.8, 0.05))
    in_the_open = frames_of(clear)
    passed = widths([*in_the_open[:6], *behind[6:20], *in_the_open[20:]])
    assert not any(passed[:12]) and min(passed[12:24]) > 0 and not any(passed[24:])
    blank = spoilers.painted(clear, lambda image, _: np.full_like(image, 200))
    assert not any(widths(frames_of(spoilers.with_mesh(blank, simulation.ground_truth, 1.8, 0.05))))


def test_frames_that_are_far_apart_are_refined_no_worse_than_they_were_given(shared_data):
    folder = shared_data / "scenes" / "sparse-frames"
    result = run_recording(open_recording(folder))
    true = truth_of(folder)(result.trajectory.stamps).poses
    steps = (poses.between(each[:-1], each[1:]) for each in (true, result.trajectory.poses))
    assert np.degrees(np.linalg.norm(poses.minus(*steps)[:, 3:], axis=1)).max() < 1.5


@pytest.mark.parametrize("factor", [0.5, 1.6])
def test_an_imu_measures_a_baseline_that_is_grossly_wrong(factor):
    scene = with_faults(small_scene("stroll", 6, 4.0), ["bolted", "imu"], 6)
    simulation = Simulation(with_head(scene, baseline_error=factor - 1), "fixed", 6)
    result = run_recording(simulation.recording())
    assert [finding["code"] for finding in result.summary["findings"]] == ["baseline"]
    assert errors_of(result.trajectory, simulation).final_error_percent < 6  # Twice the sigma that is then stated.


@pytest.mark.parametrize("name", ["kitti-06", "faults/long-steps"])
def test_a_fast_start_with_one_camera_is_placed_within_its_sigma(name, shared_data, tmp_path):
    folder = shared_data / name
    recording = spoilers.with_pictures(open_recording(folder), lambda n, event: None if event.side and n < 3 else event)
    verdict = judge(recording, truth_of(folder), tmp_path)
    assert verdict.error < 8 and verdict.sigmas < 3


@pytest.fixture(scope="module")
def walk():
    return Simulation(with_faults(small_scene("stroll", 7, 5.0), ["bolted"], 7), "fixed", 7)


def test_an_odometry_that_starts_again_admits_the_gap_and_keeps_the_path_whole(walk):
    """As the node does after a pause."""
    pipeline, given = Pipeline(walk.scene.head.rig), []
    for number, frame in enumerate(frames_of(walk.recording())):
        if number in (33, 68):
            start = after_gap(given[-1], frame.stamp, pipeline.settings)
            pipeline.ego_motion = motion_stage(pipeline.rig, pipeline.settings, start.pose, start.covariance)
        if not (22 <= number < 33 or 57 <= number < 68):
            given.append(pipeline.process(frame))
    pipeline.finish()
    assert sigmas_off(given, walk).max() < 3
    assert errors_of(pipeline.trajectory(), walk).final_error_m < 1.5


def test_a_loop_does_not_hide_the_baselines_error():
    simulation = Simulation(with_faults(small_scene("laps", 2, 19.0), ["bolted"], 2), "fixed", 2)
    pipeline = Pipeline(simulation.scene.head.rig, Settings().updated({"calibration.baseline_sigma": 0.05}))
    last = [odometry for _, odometry in pipeline.run(frames_of(simulation.recording()))][-1]
    assert pipeline.mapper.tally().loops
    assert last.covariance[:3, :3].trace() ** 0.5 > 0.049 * np.linalg.norm(last.pose[:3, 3]) > 0.05


def test_an_imu_that_fails_in_the_dark_is_admitted():
    simulation = Simulation(with_faults(small_scene("lab", 4, 5.0), ["bolted", "imu"], 4), "fixed", 4)

    def failing(event):
        has_failed = isinstance(event, ImuEvent) and event.stamp > START + 3.2e9
        return replace(event, acceleration=np.zeros(3)) if has_failed else event

    pipeline = Pipeline(simulation.scene.head.rig)
    frames = frames_of(spoilers.darkened(simulation.recording(), range(45, 75)).mapped(failing))
    odometry = [pipeline.process(frame) for frame in frames]
    assert odometry[-1].state == TrackingState.LOST
    assert sigmas_off(odometry, simulation)[-15:].max() < 3
