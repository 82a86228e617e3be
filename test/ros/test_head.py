import subprocess
import sys
import time

import numpy as np
from support.clips import Clip, on, small_scene
from support.emulators import DynamixelBus
from support.heads import tf_messages, with_layout

from binocular_ego.io.bags.rig_messages import stamp_of
from binocular_ego.io.presets import config_file
from binocular_ego.report.evaluation import compare
from binocular_ego.ros.graph import ESTIMATOR
from binocular_ego.sim.simulation import Simulation

NAMES = ["left_pan", "left_tilt", "right_pan", "right_tilt"]


def test_the_graph_steers_the_simulator(bench, api):
    corrected, truth = bench.listen(api.Odometry, "odom_corrected"), bench.listen(api.Odometry, "ground_truth")
    gazes, joints = bench.listen(api.Gaze, "gaze"), bench.listen(api.JointState, "joint_states")
    look_at = bench.node.create_publisher(api.PointStamped, "look_at", api.RELIABLE)
    bench.start(
        *ESTIMATOR,
        "fixation_control",
        use_sim_time=True,
        config=str(config_file("simulation.yaml")),
        gaze__policy="independent",
    )
    bench.start("simulator", rate=0.5, duration=6.0)
    api.wait_until(lambda: len(gazes) > 40, "the gaze")
    assert joints[-1].position[0] > 0.4 > -0.4 > joints[-1].position[2]
    assert np.nanmedian([gaze.left.offset for gaze in gazes if gaze.left.state == gaze.left.PURSUING]) < 5
    assert -50 < float(bench.value("ego_motion", "latency_ms")) < 1000  # By the simulated clock.

    look_at.publish(api.PointStamped(header=api.header(0, "nowhere")))
    bench.says("fixation_control", "TF does not join")
    look_at.publish(api.PointStamped(header=api.header(0, "map"), point=api.Point(x=3.0, y=0.0, z=1.0)))
    api.wait_until(lambda: bench.processes["simulator"].poll() is not None, "the end of the route")
    assert gazes[-1].verged
    np.testing.assert_allclose([gazes[-1].left.point.x, gazes[-1].right.point.z], [3.0, 1.0], atol=0.05)
    assert joints[-1].position[1] < -0.2
    assert bench.call(api.Trigger, "fixation_control/release").success
    known = {stamp_of(message): message for message in truth}
    pairs = [(message, known[stamp_of(message)]) for message in corrected]
    assert compare(*map(api.path_of, zip(*pairs, strict=True))).final_error_percent < 0.5


def test_a_trajectory_controller_is_commanded_by_name_and_stopped_when_images_stop(bench, api, clip):
    commands = bench.listen(api.JointTrajectory, "eyes/joint_trajectory")
    gazes = bench.listen(api.Gaze, "gaze")
    bench.start("all_nodes", "fixation_control", head__backend="joint_trajectory", head__controller="eyes")
    bench.connect(messages := clip.messages())
    bench.play(messages, rate=0.5)
    last = messages[-1]
    api.wait_until(lambda: len(gazes) == len(on(messages, "left/image_raw/compressed")), "the last frame")
    bench.play([(last[0], last[1] + 10**7 * tick, last[2]) for tick in range(120)])
    count = len(commands)
    bench.play([(last[0], last[1] + 10**7 * tick, last[2]) for tick in range(30)])
    assert len(commands) == count > 20
    assert commands[-1].joint_names == NAMES
    assert list(commands[-1].points[0].positions) == list(last[2].position)
    bench.says("fixation_control", "not reported on joint_states")


def test_a_serial_head_is_read_reported_when_lost_and_stopped_on_exit(bench, api, clip, tmp_path):
    with DynamixelBus(tmp_path / "port") as bus:
        joints = bench.listen(api.JointState, "joint_states")
        bench.start(
            "all_nodes",
            "fixation_control",
            head__backend="dynamixel",
            head__ports=str(bus.path),
            gaze__policy="independent",
        )
        bench.connect(messages := [item for item in clip.messages() if "joint" not in item[0]])
        bench.play(messages[:6])
        api.wait_until(lambda: joints, "the servos' readings")
        assert joints[-1].name == NAMES
        bus.silent = True
        bench.says("fixation_control", "do not all answer")
        bus.silent = False
        api.wait_until(lambda: "answer" not in bench.statuses["fixation_control"].message, "the retry")

        bus.blocked = True
        bench.play(api.shifted(messages, time.time() + 0.1 - messages[0][1] / 1e9))
        assert bus.goals() != bus.positions()
        assert bench.stop("fixation_control") == 0
        assert bus.goals() == bus.positions()


def test_a_neck_that_is_only_on_tf_is_followed_and_keeps_its_parent(bench, api):
    simulation = Simulation(with_layout(small_scene("lab", 5, 3.0), "neck"), None, 5)
    clip = Clip.of_commands(simulation, lambda time: np.array([0.4, 0.15]) * np.sin(2 * max(time - 0.8, 0)) ** 2)
    messages = tf_messages(clip, "neck", "each joint")
    odom, heard = bench.listen(api.Odometry, "odom"), bench.listen(api.TFMessage, "/tf")
    bench.start(*ESTIMATOR)
    for topic, qos in (("/tf", api.RELIABLE), ("/tf_static", api.LATCHED)):
        bench.publishers[topic] = bench.node.create_publisher(api.TFMessage, topic, qos)
    bench.connect(messages)
    bench.play(messages, rate=0.5)
    api.wait_until(lambda: odom and stamp_of(odom[-1]) > messages[-1][1] - 3e8, "the last frames")
    truth = simulation.ground_truth(np.array([stamp_of(each) for each in odom])).poses
    errors = compare(api.path_of(odom), truth)
    assert {each.child_frame_id for each in odom} == {"base_link"}
    assert errors.final_error_m < 0.25 and errors.final_error_deg < 3
    from_odom = {each.child_frame_id for tf in heard for each in tf.transforms if each.header.frame_id == "odom"}
    assert from_odom == {"base_link"}


def test_check_on_a_live_head(bench):
    bench.start("simulator", scene="still", duration=40.0, wait_for="check", rate=0.8)
    command = [sys.executable, "-m", "binocular_ego", "check", "--namespace", bench.namespace]
    result = subprocess.run(command, capture_output=True, text=True, timeout=200, check=False)
    assert result.returncode == 0, result
    assert [line.split()[0] for line in result.stdout.splitlines() if line.endswith(" ok")] == NAMES
