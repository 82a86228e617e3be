"""An IMU and wheels, fused with the cameras."""

from collections import Counter
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from support.clips import errors_of, small_scene
from support.drift import estimate, within_bounds
from support.imus import FAULTS, darkened, degrees_from_down, rendered, spoilt
from support.numeric import numeric_jacobian, seeds
from support.real_clips import beside_truth

from binocular_ego import Pipeline, Settings, TrackingState, open_recording, run_recording
from binocular_ego.arrays import SECOND
from binocular_ego.estimator.preintegration import Preintegration
from binocular_ego.geometry import poses, rotations
from binocular_ego.io.results.window_updates import window_bytes, window_of
from binocular_ego.messages import ImuSamples
from binocular_ego.odometry.auxiliary.imu_stream import ImuStream
from binocular_ego.odometry.auxiliary.wheels import Wheels
from binocular_ego.report import evaluation
from binocular_ego.rig.chain import Chain
from binocular_ego.sensors.events import ImuEvent, WheelEvent
from binocular_ego.sim import routes
from binocular_ego.sim.faults import Faults
from binocular_ego.sim.inertial import WheelModel
from binocular_ego.sim.simulation import START, Simulation
from binocular_ego.sim.trials import with_faults
from binocular_ego.tracking.following import Following
from binocular_ego.tracking.tracker import Tracker

APART = np.array([0.8, 0.1, -0.8, 0.1])


def simulated(name, gaze, seed, duration, *faults, **changes):
    return Simulation(replace(with_faults(small_scene(name, seed, duration), faults, seed), **changes), gaze, seed)


def dark(start, end):
    return Faults(gains=((start, end, 0.0, 0.0),))


def codes_of(result):
    return [finding["code"] for finding in result.summary["findings"]]


def as_vector(motion, reference):
    turn = rotations.log(motion.rotation @ reference.rotation.T)
    return np.concatenate([motion.position - reference.position, turn, motion.velocity - reference.velocity])


def test_preintegration_follows_a_circle():
    rate, radius, times = 1.5, 2.0, np.linspace(0, 1, 201)
    motion = Preintegration.of(times, np.tile([0, radius * rate**2, 0, 0, 0, rate], (201, 1)))
    assert_allclose(motion.position, radius * np.array([np.sin(rate) - rate, 1 - np.cos(rate), 0]), atol=5e-5)
    assert_allclose(motion.velocity, radius * rate * np.array([np.cos(rate) - 1, np.sin(rate), 0]), atol=5e-5)
    assert_allclose(rotations.log(motion.rotation), [0, 0, rate], atol=1e-9)


def test_its_covariance_is_that_of_noisy_trials():
    rng, times, noise, walks = np.random.default_rng(0), np.linspace(0, 1, 51), np.full(6, 1e-3), np.full(6, 2e-3)
    values = np.array([1, 2, 9.8, 0.5, -0.3, 0.8]) + np.sin(np.outer(times, np.arange(1, 7)))
    true, trials = Preintegration.of(times, values), []
    for _ in range(1500):
        drift = np.vstack([np.zeros(6), rng.normal(0, walks * 0.02**0.5, (50, 6))]).cumsum(axis=0)
        felt = Preintegration.of(times, values + drift + rng.normal(0, noise / 0.02**0.5, (51, 6)))
        trials.append(np.append(as_vector(true, felt), drift[-1]))
    root = np.linalg.cholesky(true.covariance(np.tile(noise, (50, 1)), walks))
    assert_allclose(np.cov(np.linalg.solve(root, np.transpose(trials))), np.eye(15), atol=0.15)


@given(seeds)
def test_a_links_rates_are_its_derivatives_on_the_biases_axes_and_delay(rng):
    stamps, stream = np.arange(0, SECOND, SECOND // 500), ImuStream(Chain.fixed(np.eye(4)), Settings().imu)
    values = np.sin(np.outer(stamps / SECOND, rng.uniform(3, 6, 6)) + rng.uniform(0, 6, 6)) + np.eye(6)[2] * 9.8
    stream.add(ImuSamples(stamps, values), SECOND, 0)
    frames, point = np.array([SECOND // 4, 3 * SECOND // 4]), rng.normal(0, 0.01, 25)
    link = stream.link(frames, point, np.zeros(2))

    def moved(step):
        other = stream.link(frames, point + step, np.zeros(2))
        return np.concatenate(
            [other.positions[0], rotations.log(other.turns[0] @ link.turns[0].T), other.velocities[0]]
        )

    assert_allclose(link.rates[0], numeric_jacobian(moved, 25, 1e-4), atol=0.01, rtol=0.01)


@pytest.mark.parametrize("sensors", [("imu",), ("camera_imu",), ("imu", "cheap")], ids=" ".join)
def test_an_imu_carries_a_steered_walk_through_three_seconds_of_darkness(sensors):
    sim = simulated("walk", "auto", 31, 9.0, *sensors, faults=dark(4.0, 7.0))
    pipeline = Pipeline(sim.scene.head.rig)
    odometry = [each for _, each in pipeline.run(sim.recording().frames(Settings().rig, Counter()))]
    pipeline.finish()
    path, true = pipeline.trajectory(), sim.ground_truth().poses
    assert errors_of(path, sim).final_error_percent < 0.5
    assert errors_of(path, sim).ate_m < 0.04
    assert sum(each.state == TrackingState.LOST for each in odometry) >= 60
    assert degrees_from_down(pipeline.gravity(), true[0]) < 0.5
    assert within_bounds(path, odometry, sim).mean() > 0.9
    misses = np.linalg.norm([each.pose[:3, 3] for each in odometry] - poses.between(true[0], true)[:, :3, 3], axis=1)
    sigmas = np.sqrt([np.trace(each.covariance[:3, :3]) for each in odometry])
    assert (misses < 3 * sigmas + 0.01).all()
    assert sigmas[135] < 0.5


@pytest.mark.parametrize(("seed", "flaws"), [(101, ()), (100, ("stamps",))])
def test_an_imu_gives_the_scale_on_a_straight_path_with_no_overlap(seed, flaws):
    sim = simulated("surge", APART, seed, 8.0, "imu", *flaws)
    path, odometry = estimate(sim.recording())
    assert errors_of(path, sim).final_error_percent < 1.5
    assert odometry[-1].state == TrackingState.TRACKING


def test_an_imu_that_faces_backwards_sets_no_scale():
    sim = simulated("surge", APART, 101, 8.0, "imu")
    result = run_recording(spoilt(sim.recording(), lambda time, a, w: (time, a * [-1, -1, 1], w * [-1, -1, 1])))
    assert codes_of(result) == ["imu_axes", "scale_unknown"]
    assert errors_of(result.trajectory, sim).final_error_percent < 30


def test_at_a_constant_speed_an_imu_does_not_claim_the_scale():
    sim = simulated("straight", APART, 33, 8.0, "imu")
    path, odometry = estimate(sim.recording())
    assert odometry[-1].state == TrackingState.SCALE_UNKNOWN
    assert errors_of(path, sim).final_error_m < 3 * np.sqrt(np.trace(odometry[-1].covariance[:3, :3]))


@pytest.mark.parametrize("faults", [("wheels",), ("slip",), ("wheels", "imu")], ids=" ".join)
def test_wheels_give_the_scale_at_a_constant_speed(faults):
    sim = simulated("straight", APART, 34, 7.0, *faults)
    path, odometry = estimate(sim.recording())
    assert errors_of(path, sim).final_error_percent < 0.8
    assert odometry[-1].state == TrackingState.TRACKING


def test_the_wheels_size_is_learnt_where_the_cameras_know_better():
    scene = small_scene("lab", 35, 7.0, wheels=WheelModel(size=1.06, track=0.93))
    sim = Simulation(replace(scene, faults=dark(5.0, 9.0)), "verged", 35)
    result = run_recording(sim.recording())
    assert result.summary["wheels"]["scale"] == pytest.approx(1.06, abs=0.01)
    assert "wheel_scale" in codes_of(result)
    assert errors_of(result.trajectory, sim).final_error_m < 0.015


@pytest.fixture(scope="module", params=[("lab", "verged", 35, dark(3.0, 4.0)), ("straight", APART, 34, Faults())])
def wheeled(request):
    """The recording, its run with no wheels, and its run with wheels that tie no keyframes.

    The wheels' idle unknowns change the round-off, and a scale that nothing measures amplifies that.
    """
    name, gaze, seed, faults = request.param
    recording = rendered(simulated(name, gaze, seed, 5.0, "wheels", faults=faults).recording())
    events = [event for event in recording.events(Counter()) if not isinstance(event, WheelEvent)]
    with patch.object(Wheels, "link", return_value=None):
        idle = run_recording(recording)
    return recording, run_recording(replace(recording, events=lambda _: iter(events))), idle


@pytest.mark.parametrize(
    ("code", "gain", "delay"),
    [("wheel_twist", 0, 0), ("wheel_twist", np.nan, 0), ("wheel_slip", -1, 0), ("wheel_clock", 1, 1000 * SECOND)],
)
def test_faulty_wheels_are_named_and_do_no_harm_in_the_dark_or_to_an_unknown_scale(code, gain, delay, wheeled):
    def change(event):
        is_wheels = isinstance(event, WheelEvent)
        return replace(event, stamp=event.stamp + delay, twist=np.multiply(event.twist, gain)) if is_wheels else event

    recording, alone, idle = wheeled
    result = run_recording(recording.mapped(change))
    assert set(codes_of(result)) == {code, *codes_of(alone)}
    is_read = np.isfinite(gain) and not delay
    assert_allclose(result.trajectory.poses, (idle if is_read else alone).trajectory.poses, atol=0.005)


def test_a_start_from_rest_stays_put_and_knows_where_down_is():
    scene = with_faults(small_scene("walk", 36, 9.0), ["imu", "bolted"], 36)
    route = routes.pausing(scene.route, -1.0, 4.0)
    sim = Simulation(replace(scene, route=route, faults=dark(7.0, 8.0)), "fixed", 36)
    result = run_recording(sim.recording())
    assert np.abs(result.odometry.poses[:55, :3, 3]).max() < 0.002
    assert errors_of(result.trajectory, sim).ate_m < 0.01
    assert degrees_from_down(result.summary["gravity"], sim.ground_truth().poses[0]) < 0.5
    assert result.summary["imu"]["delay_s"] == pytest.approx(0.008, abs=0.002)
    assert not [code for code in codes_of(result) if code.startswith("imu")]


@pytest.fixture(scope="module")
def walk():
    sim = simulated("walk", "auto", 37, 4.0, "imu")
    recording = rendered(sim.recording())
    return sim, recording, run_recording(recording, settings=Settings().updated({"imu.use": False}))


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_imu_is_named_and_does_no_harm(fault, walk):
    (sim, recording, alone), (code, change) = walk, FAULTS[fault]
    result = run_recording(spoilt(recording, change))
    assert codes_of(result) == [code]
    assert errors_of(result.trajectory, sim).final_error_m < errors_of(alone.trajectory, sim).final_error_m + 0.002
    assert np.abs(result.odometry.poses - alone.odometry.poses).max() < 0.006
    assert (result.summary["gravity"] is None) == (code not in ("imu_gaps", "imu_saturated", "imu_mount"))


def test_samples_that_are_stamped_in_bursts_are_spread_out_again():
    sim = simulated("walk", "auto", 37, 5.0, "imu", faults=dark(3.0, 4.5))
    result = run_recording(spoilt(sim.recording(), lambda t, a, w: ((t // 0.04 + 1) * 0.04 + t % 0.04 * 1e-6, a, w)))
    assert codes_of(result) == ["dark", "lost"]
    assert errors_of(result.trajectory, sim).ate_m < 0.01


def test_results_that_could_not_be_levelled_say_so(walk):
    result = run_recording(walk[1], settings=Settings().updated({"imu.use": False, "imu.level": True}))
    assert codes_of(result) == ["not_levelled"]


def test_one_early_glitch_does_not_cost_the_imu_its_start():
    sim = simulated("walk", "auto", 37, 4.0, "imu", faults=dark(1.3, 2.8))
    result = run_recording(spoilt(sim.recording(), lambda time, a, w: (time, a, w + 2 * (0.8 < time < 0.85))))
    assert errors_of(result.odometry, sim).ate_m < 0.015


def test_an_imu_that_starts_late_is_taken_up_and_the_whole_is_refined_and_levelled(walk):
    sim, recording, alone = walk
    settings = Settings().updated({"adjustment.keyframes": 5, "adjustment.refine": True, "imu.level": True})
    result = run_recording(spoilt(recording, lambda *sample: sample if sample[0] > 1.5 else None), settings=settings)
    true = sim.ground_truth().poses
    assert alone.summary["gravity"] is None
    assert degrees_from_down([0, 0, -1], true[0]) > 1 > degrees_from_down(result.summary["gravity"], true[0])
    assert_allclose(result.trajectory.poses[:, 2, :3], true[:, 2, :3], atol=0.01)
    assert_allclose(result.trajectory.poses[0, :3, 3], 0, atol=1e-9)
    assert errors_of(result.trajectory, sim).final_error_percent < 0.2


def test_a_frames_pose_is_carried_on_to_later_samples():
    sim = simulated("walk", "auto", 38, 3.0, "camera_imu")
    pipeline = Pipeline(sim.scene.head.rig, Settings().updated({"adjustment.refine": True}))
    frames = list(sim.recording().frames(Settings().rig, Counter()))
    for frame in frames[:-2]:
        pipeline.process(frame)
    start, samples = pipeline.ego_motion.propagation(), frames[-1].imu
    stamp = start.stamp_of(int(samples.stamps[-1]))
    travels = sim.motors.angles(stamp) - sim.motors.angles(start.taken)
    speeds = (sim.motors.angles(stamp + 5_000_000) - sim.motors.angles(stamp - 5_000_000)) * 100
    later = start.at(samples, travels, speeds)
    before, now, after = sim.ground_truth(np.array([start.taken, stamp, stamp + 1_000_000])).poses
    assert later.stamp - start.taken > SECOND // 12
    assert_allclose(poses.between(start.odometry.pose, later.pose), poses.between(before, now), atol=3e-3)
    assert_allclose(later.twist, 1e3 * poses.to_vector(poses.between(now, after)), atol=0.03)

    update = pipeline.ego_motion.finish()
    assert window_bytes(window_of(window_bytes(update))) == window_bytes(update)


@pytest.mark.parametrize(("sign", "least", "most"), [(1, 0.0, 0.25), (-1, 0.99, 1.01)])
def test_the_gyroscope_predicts_the_tracks_through_shaking_unless_it_is_faulty(sign, least, most, monkeypatch):
    scene = with_faults(small_scene("lab", 39, 2.0), ["imu", "bolted"], 39)

    def route(time):
        shake = min(time, 1.0) * 0.04 * np.sin([0, 15 * time, 19 * time])
        return scene.route(time) @ poses.from_vector(np.append(np.zeros(3), shake))

    recording, misses = rendered(Simulation(replace(scene, route=route), "fixed", 39).recording()), {}
    recording = spoilt(recording, lambda time, force, rate: (time, force, sign * rate))

    def following(*arguments):
        step = Following(*arguments)
        misses[rig.imu is None] += list(np.linalg.norm(step.tracks.pixels - step._guesses, axis=1)[step.found])
        return step

    monkeypatch.setattr("binocular_ego.tracking.camera_tracker.Following", following)
    for rig in (recording.rig, replace(recording.rig, imu=None)):
        tracker, misses[rig.imu is None] = Tracker(rig, Settings().tracking), []
        for frame in recording.frames(Settings().rig, Counter()):
            tracker.track(frame)
    assert least < np.median(misses[False]) / np.median(misses[True]) < most


def test_a_still_imu_with_coarse_steps_is_not_taken_for_a_saturated_one():
    stamps, stream = START + np.arange(2000) * SECOND // 200, ImuStream(Chain.fixed(np.eye(4)), Settings().imu)
    values = (
        np.round(np.random.default_rng(0).normal([0, 0, 245.3, 0.2, 0, 0], 0.3, (2000, 6))) * 0.04 / [1, 1, 1, 9, 9, 9]
    )
    stream.add(ImuSamples(stamps, values), stamps[-1], 0)
    assert not list(stream.findings())


@pytest.mark.parametrize(("is_filled", "codes"), [(True, []), (False, ["imu_gaps"])])
def test_samples_that_are_only_read_late_are_no_gap(is_filled, codes):
    stream, stamps = ImuStream(Chain.fixed(np.eye(4)), Settings().imu), START + np.arange(600) * SECOND // 200
    samples = ImuSamples(stamps, np.random.default_rng(0).normal([0, 0, 9.8, 0, 0, 0], 0.01, (600, 6)))
    for frame in (199, 399):
        stream.add(samples[:200], stamps[frame], 0)
    assert [finding.code for finding in stream.findings()] == ["imu_gaps"]
    stream.add(samples[199:] if is_filled else samples[199:200].joined(samples[400:]), stamps[-1], 0)
    assert [finding.code for finding in stream.findings()] == codes


def test_real_footage_with_two_seconds_of_darkness(shared_data):
    recording = open_recording(folder := shared_data / "euroc-mh01")
    assert any(isinstance(event, ImuEvent) for event in recording.events(Counter()))
    result = run_recording(darkened(recording, 4.0, 2.0))
    _, path, truth = beside_truth(result.trajectory, folder)
    assert evaluation.compare(path, truth).ate_m < 0.015
    assert degrees_from_down(result.summary["gravity"], truth[0]) < 0.5
    assert codes_of(result) == ["dark", "lost"]
