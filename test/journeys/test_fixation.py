"""The closed loop in simulation."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from support.blocked import CEILING
from support.clips import small_scene

from binocular_ego import Pipeline, Settings, evaluate, open_recording
from binocular_ego.gaze.control import FixationControl
from binocular_ego.gaze.eye import Eye
from binocular_ego.gaze.outlook import Outlook
from binocular_ego.messages import FixationState
from binocular_ego.report.evaluation import compare
from binocular_ego.rig.chain import Chain
from binocular_ego.run.steered import run_simulation, steer_over
from binocular_ego.sim import scenes
from binocular_ego.sim.closed_loop import close_loop, try_rig
from binocular_ego.sim.motors import Drive
from binocular_ego.sim.simulation import Simulation
from binocular_ego.sim.world import CONTRAST


def steered(scene, policy):
    """The errors, the summary, and each frame's tracks and gaze."""
    log, settings = [], Settings().updated({"gaze.policy": policy})
    result, truth = run_simulation(
        Simulation(scene, None, 0), None, settings, watch=lambda _, t, __, g: log.append((t, g))
    )
    return compare(result.trajectory.poses, truth.poses), result.summary, log


def pursuing(log):
    return [
        (view, eye)
        for tracks, gaze in log
        for view, eye in zip(tracks.views, gaze.fixations, strict=True)
        if eye.state == FixationState.PURSUING
    ]


def test_each_camera_holds_its_point_along_the_lab_path():
    errors, _, log = steered(small_scene("lab", 21), "independent")
    held = [(view, eye) for view, eye in pursuing(log) if eye.track in view.ids]
    offsets = [720 * np.hypot(*view.bearings[view.ids == eye.track][0, :2]) for view, eye in held]  # As at 640 x 480.
    assert errors.final_error_percent < 0.3
    assert len(held) > 1.3 * len(log)
    assert np.sqrt(np.mean(np.square(offsets))) < 3
    assert np.mean([view.fixated == eye.track for view, eye in held]) > 0.9
    assert np.mean([FixationState.PURSUING not in [eye.state for eye in gaze.fixations] for _, gaze in log]) < 0.1


def test_pursuit_learns_a_slow_head():
    _, _, log = steered(small_scene("spin", 21, duration=7.0, drive=Drive(latency=0.08, lag=0.1)), "verged")
    assert np.nanmedian([eye.offset for _, eye in pursuing(log[45:])]) < 3


@pytest.mark.parametrize("policy", ["independent", "verged", "fixed"])
def test_policies(policy):
    _, _, log = steered(small_scene("lab", 22, duration=3.0), policy)
    left_pan, _, right_pan, _ = angles = log[-1][0].views[0].joints.positions
    shared = len(np.intersect1d(*(view.ids for view in log[-1][0].views)))
    if policy == "independent":
        assert left_pan > 0.4 > -0.4 > right_pan and shared == 0
    elif policy == "verged":
        assert right_pan > left_pan and len({eye.track for eye in log[-1][1].fixations}) == 1
    else:
        assert not angles.any()


def test_in_traffic_the_views_keep_apart():
    _, summary, log = steered(small_scene("crowd", 102), "auto")
    pans = np.array([tracks.views[0].joints.positions[::2] for tracks, gaze in log[60:] if not gaze.verged])
    assert summary["frames"]["lost"] == 0
    assert np.mean(np.abs(pans[:, 0] - pans[:, 1]) > 0.6) > 0.7


@pytest.mark.parametrize("seed", [947, 961])
def test_a_slow_passer_by_does_not_carry_the_start_away(seed):
    """The far wall fits its motion too, with a slight turn."""
    errors, _, _ = steered(small_scene("crowd", seed, duration=1.6), "auto")
    assert errors.final_error_m < 0.02


@pytest.mark.parametrize("is_blank", [False, True])
def test_in_traffic_the_cameras_look_at_the_ceiling_or_else_at_the_floor(is_blank):
    scene = small_scene("crowd", 102, duration=6.0)
    scene.world.faces[0, CEILING, CONTRAST] *= not is_blank
    tilts = np.array([tracks.views[0].joints.positions[1::2] for tracks, _ in steered(scene, "auto")[2][45:]])
    assert np.mean(tilts) * (1 if is_blank else -1) > 0.2  # A positive tilt is downwards.


@pytest.mark.parametrize(("seed", "policy"), [(910, "auto"), (900, "fixed")])
def test_a_scale_that_is_lost_in_a_crowd_gives_no_speed_that_the_body_cannot_have_reached(seed, policy):
    scene = small_scene("crowd", seed)
    scene.world.faces[0, CEILING, CONTRAST] = 0.0
    settings = Settings().updated({"gaze.policy": policy})
    followed = close_loop(Simulation(scene, None, seed), Pipeline(scene.head.rig, settings), Counter())
    assert max(np.linalg.norm(each.twist[:3]) for _, each in followed) < 3  # It moves at about 0.4 m/s.


def test_a_track_is_proven_once_it_has_been_still_for_half_a_second():
    sim, outlook, shares = Simulation(small_scene("lab", 26, duration=1.0), "fixed", 0), None, []
    for tracks, odometry in Pipeline(rig := sim.scene.head.rig).run(sim.recording().frames(Settings().rig, Counter())):
        outlook = Outlook(Eye(rig, 0), tracks.views[0], odometry, 0.3, outlook)
        shares.append(outlook.proven.mean())
    assert max(shares[:8]) == 0 and min(shares[10:]) > 0.5


@pytest.mark.parametrize("side", [-1, 1])
def test_a_passer_by_is_seen_before_it_is_judged_and_the_refuge_is_on_the_other_side(side):
    scene = small_scene("still", 26, duration=0.5)
    start = scene.route(0.0)
    box = (start @ [1.2, side * 0.45, 0, 1])[:3] * [1, 1, 0] + np.array([[[-0.25, -0.25, 0], [0.25, 0.25, 1.8]]])
    world = scene.world.with_movers(np.random.default_rng(0), box, lambda time: -side * 0.3 * time * start[None, :3, 1])
    rig, outlook = scene.head.rig, None
    frames = Simulation(replace(scene, world=world), "fixed", 0).recording().frames(Settings().rig, Counter())
    for tracks, odometry in Pipeline(rig).run(frames):
        unjudged = replace(odometry, landmark_ids=odometry.landmark_ids[:0], rejected_ids=odometry.rejected_ids[:0])
        unjudged = replace(unjudged, landmark_points=odometry.landmark_points[:0], pose=np.eye(4))
        outlook = Outlook(Eye(rig, 0), tracks.views[0], unjudged, 0.3, outlook)
    assert 0.15 < outlook.moving.mean() < 0.85
    assert side * outlook.rays[outlook.moving, 1].mean() > 0.05
    assert side * outlook.refuge[1] < -0.1


def test_a_direction_out_of_reach_is_brought_within_the_limits():
    eye, joints = Eye(small_scene("lab").head.rig, 0), np.zeros(4)
    near, overhead = (eye.chain.pose(np.array([0.3, tilt, 0.0, 0.0]))[:3, 2] for tilt in (-0.2, -1.2))
    np.testing.assert_allclose(eye.within_reach(near, joints), near, atol=2e-3)
    angles = eye.aim(np.append(eye.within_reach(overhead, joints), 0.0), joints)
    assert eye.reaches(angles) and angles == pytest.approx([0.3, eye.lower[1]], abs=0.1)


def test_aiming_across_the_pole_stays_within_the_limits():
    eye, goal = Eye(small_scene("lab").head.rig, 0), np.array([1.4, -0.7, 0.0, 0.0])
    point = eye.chain.pose(goal) @ [0, 0, 2.0, 1.0]
    np.testing.assert_allclose(eye.aim(point, np.array([-1.7, -0.8, 0.0, 0.0])), goal[:2], atol=2e-3)


def test_options_say_how_long_a_turning_body_leaves_for_pursuit():
    eye = Eye(small_scene("lab").head.rig, 0)
    axes, lasting = eye.options(np.zeros(4), np.array([0, 0, 0, 0, 0, 0.5]), 0.3)
    pans = np.arctan2(axes[:, 1], axes[:, 0])
    np.testing.assert_allclose(lasting, (pans - eye.lower[0] - eye.margin[0]) / 0.5, rtol=0.01)


def test_commands_keep_to_the_limits_of_angle_and_speed():
    sim = Simulation(small_scene("lab", 24, duration=0.3), None, 0)
    rig, gazes = sim.scene.head.rig, []
    list(close_loop(sim, Pipeline(rig), Counter(), lambda _, tracks, odometry, __: gazes.append((tracks, odometry))))
    control = FixationControl(rig, Settings().updated({"gaze.max_speed": 1.0}))
    assert control.command(0) is None
    control.look_at(np.array([0.0, 0.5, 5.0]))
    control.update(*gazes[-1])
    commands = np.array([control.command(gazes[-1][0].stamp + 20_000_000 * tick) for tick in range(150)])
    assert np.abs(np.diff(commands, axis=0)).max() == pytest.approx(0.02)
    np.testing.assert_allclose(commands[-1, 1::2], -0.8)


def test_check_names_each_fault():
    scene = small_scene("still", 25, duration=13.0, drive=Drive(encoder_delay=0.012))
    left, right = scene.head.rig.chains
    wrong = replace(scene.head.rig, chains=(Chain(left.links, left.axes, left.gearing * [[-1], [1.25]]), right))
    sign, scale, *sound = try_rig(Simulation(scene, None, 0), wrong)
    assert "wrong sign" in sign.problem
    assert "wrong scale" in scale.problem and scale.scale == pytest.approx(0.8, abs=0.02)
    for finding in sound:
        assert (finding.problem, finding.encoder_delay, finding.latency) == (
            "",
            pytest.approx(0.012, abs=0.003),
            pytest.approx(0.072, abs=0.008),
        )
    swapped = try_rig(Simulation(scene, None, 0), replace(scene.head.rig, chains=(right, left)))
    assert all("swapped" in finding.problem for finding in swapped)


def test_check_simulates_the_users_own_urdf(cli, refusal, tmp_path, monkeypatch):
    monkeypatch.setattr("binocular_ego.cli.check.make_scene", small_scene)
    urdf = small_scene("still").head.urdf.replace("left_pan", "left_yaw").replace("_optical_frame", "_eye_optical")
    (tmp_path / "head.urdf").write_text(urdf.replace('lower="-0.8" upper="0.8"', 'lower="0" upper="0"', 1))
    status, output, _ = cli("check", "--simulate", "--urdf", tmp_path / "head.urdf")
    verdicts = {line.split()[0]: line.endswith(" ok") for line in output.splitlines()[1:]}
    assert (status, verdicts) == (1, {"left_yaw": True, "left_tilt": False, "right_pan": True, "right_tilt": True})
    (tmp_path / "head.urdf").write_text(urdf.replace("_eye_optical", "_eye"))
    assert "rig.left_frame" in refusal("check", "--simulate", "--urdf", tmp_path / "head.urdf")


def test_demo_writes_the_results_the_truth_and_a_film(cli, tmp_path, monkeypatch):
    monkeypatch.setitem(scenes.SCENES, "walk", lambda rng, walk=scenes.SCENES["walk"]: replace(walk(rng), duration=1.0))
    status, output, _ = cli(
        "demo", "--scene", "walk", "--gaze", "verged", "--seed", 3, "--animation", "--out", tmp_path
    )
    assert status == 0 and "final error" in output
    assert {"groundtruth.tum", "odometry.tum", "summary.json", "trajectory.png", "animation.gif"} <= {
        p.name for p in tmp_path.iterdir()
    }


def test_demo_runs_a_fixed_pair(cli, tmp_path, monkeypatch):
    monkeypatch.setitem(scenes.SCENES, "walk", lambda rng, walk=scenes.SCENES["walk"]: replace(walk(rng), duration=2.0))
    assert cli("demo", "--scene", "walk", "--fault", "bolted", "--animation", "--out", tmp_path)[0] == 0
    assert evaluate(tmp_path / "trajectory.tum", tmp_path / "groundtruth.tum").ate_m < 0.005


def test_steering_over_real_pictures(shared_data, tmp_path):
    result = steer_over(open_recording(shared_data / "kitti-06"), tmp_path, Settings())
    assert result.summary["frames"]["lost"] == 0
    assert evaluate(tmp_path / "trajectory.tum", shared_data / "kitti-06/groundtruth.tum").final_error_percent < 1.5
