import json
import os
import signal
import subprocess
import sys
import time
from collections import Counter
from itertools import islice

import cv2
import numpy as np
import pytest
from support.clips import Clip, on, simulation, small_scene
from support.faulty import simulated

from binocular_ego import Settings, evaluate, open_recording, run_recording
from binocular_ego.geometry import poses
from binocular_ego.io.bags import ros_messages
from binocular_ego.io.bags.rig_messages import stamp_of
from binocular_ego.io.bags.writer import event_messages, with_description
from binocular_ego.io.calibration.corrections import write_calibration
from binocular_ego.io.calibration.urdf import parse_urdf
from binocular_ego.io.images import decode_message
from binocular_ego.io.tables.trajectories import read_poses, write_tum
from binocular_ego.report.evaluation import compare
from binocular_ego.rig.calibration import Calibration
from binocular_ego.ros.graph import ESTIMATOR
from binocular_ego.sim.scenes import make_scene
from binocular_ego.sim.trials import with_faults

FRAMES = 75


@pytest.fixture(scope="module")
def long_clip():
    return Clip(simulation("lab", "auto", seed=5, duration=5.0))


def during(messages, start, end):
    return [item for item in messages if start <= (item[1] - messages[0][1]) / 1e9 < end]


def above_the_head(messages, clip):
    """With no robot_state_publisher, the head's own joints are on /tf too."""
    links = {edge.child for edge in parse_urdf(clip.head.urdf, "head")}
    return [each for message in messages for each in message.transforms if each.child_frame_id not in links]


def test_outputs_follow_the_conventions(bench, api, long_clip, tmp_path):
    odom, corrected = bench.listen(api.Odometry, "odom"), bench.listen(api.Odometry, "odom_corrected")
    transforms = bench.listen(api.TFMessage, "/tf")
    kinds = {
        "path": api.Path,
        "odom_path": api.Path,
        "landmarks": api.PointCloud2,
        "left/tracks_image": api.Image,
        "gaze_markers": api.MarkerArray,
    }
    drawings = {topic: bench.listen(kind, topic) for topic, kind in kinds.items()}
    bench.start(*ESTIMATOR, ros__odom_frame="local", ros__folder=str(tmp_path), motion__acceleration=5)
    bench.connect(messages := long_clip.messages())
    bench.play(messages)
    api.wait_until(lambda: len(corrected) == len(odom) == FRAMES and all(drawings.values()), "every frame")

    truth = long_clip.sim.ground_truth()
    assert [stamp_of(message) for message in odom] == truth.stamps.tolist()
    assert (odom[-1].header.frame_id, odom[-1].child_frame_id, corrected[-1].header.frame_id) == (
        "local",
        "base_link",
        "map",
    )
    assert compare(api.path_of(odom), truth.poses).relative_error_m < 0.002
    assert odom[-1].twist.twist.linear.x == pytest.approx(5 / 13, abs=0.02)  # Forwards in the child frame, in a bend.
    assert abs(odom[-1].twist.twist.linear.y) < 0.02 < abs(odom[-1].pose.pose.orientation.z)
    assert odom[-1].pose.covariance[0] > 2 * odom[20].pose.covariance[0] > 0
    api.wait_until(lambda: len(above_the_head(transforms, long_clip)) == 2 * FRAMES, "TF")
    latest = {
        (t.header.frame_id, t.child_frame_id): api.matrix_of(t.transform) for t in above_the_head(transforms, long_clip)
    }
    assert set(latest) == {("map", "local"), ("local", "base_link")}
    np.testing.assert_allclose(
        latest["map", "local"] @ latest["local", "base_link"], api.path_of(corrected)[-1], atol=1e-9
    )
    assert drawings["landmarks"][-1].width > 50
    assert decode_message(drawings["left/tracks_image"][-1]).shape == (240, 320)
    assert int(bench.value("optical_flow", "left_tracks")) > 100
    assert bench.value("ego_motion", "state") == "TRACKING"

    names = [name for name, _, _ in Settings().entries()]
    descriptors = bench.call(api.DescribeParameters, "ego_motion/describe_parameters", names=names).descriptors
    assert all(descriptor.description and descriptor.additional_constraints for descriptor in descriptors)
    assert descriptors[names.index("tracking.tracks")].integer_range[0].to_value == 2000
    assert bench.call(api.SaveTrajectory, "local_ba/save_trajectory", path=str(tmp_path / "saved.tum")).success
    assert compare(read_poses(tmp_path / "saved.tum").poses, truth.poses).final_error_percent < 0.5
    (tmp_path / "notes.txt").write_text("mine")
    for kind, service in ((api.SaveTrajectory, "local_ba/save_trajectory"), (api.SaveMap, "local_ba/save_map")):
        assert "only files in" in bench.call(kind, service, path=str(tmp_path.parent / "outside")).message
        assert "left alone" in bench.call(kind, service, path="notes.txt").message
    assert (tmp_path / "notes.txt").read_text() == "mine" and not (tmp_path.parent / "outside").exists()


def test_services_and_a_looping_bag_in_one_process(bench, api, long_clip):
    odom, transforms = bench.listen(api.Odometry, "odom"), bench.listen(api.TFMessage, "/tf")
    corrected, tracks = bench.listen(api.Odometry, "odom_corrected"), bench.listen(api.Tracks, "tracks")
    bench.start("all_nodes", ros__publish_odom_tf=False, ros__publish_map_tf=False)
    bench.connect(messages := long_clip.messages(), api.BEST_EFFORT)

    def play(start, end):
        odom.clear()
        bench.play(played := during(messages, start, end))
        last = stamp_of(on(played, "left/image_raw/compressed")[-1])
        api.wait_until(lambda: all(each and stamp_of(each[-1]) == last for each in (odom, corrected)), "the last pose")
        return api.path_of(odom)

    before = play(0, 1)[-1]
    assert bench.call(api.Trigger, "ego_motion/pause").success
    bench.play(during(messages, 1, 2))
    paused_until = long_clip.sim.ground_truth().stamps[29]
    api.wait_until(lambda: tracks and stamp_of(tracks[-1]) == paused_until, "the tracks")
    time.sleep(0.5)
    assert len(odom) == 15
    assert bench.call(api.Trigger, "ego_motion/resume").success
    np.testing.assert_allclose(play(2, 3)[0], before, atol=1e-9)
    assert bench.call(api.Trigger, "ego_motion/reset").success
    np.testing.assert_allclose(play(3, 4)[0], np.eye(4), atol=1e-9)
    goal = poses.from_vector(np.array([3.0, -2, 0, 0, 0, 1]))
    assert bench.call(api.ResetToPose, "ego_motion/reset_to_pose", pose=api.pose_message(goal)).success
    np.testing.assert_allclose(play(4, 5)[0], goal, atol=1e-9)
    np.testing.assert_allclose(api.path_of(corrected)[-1], api.path_of(odom)[-1], atol=0.05)

    again = play(0, 1)
    assert len(again) == 15
    np.testing.assert_allclose(again[0], np.eye(4), atol=1e-9)
    np.testing.assert_allclose(api.path_of(corrected)[-1], before, atol=0.005)
    assert not above_the_head(transforms, long_clip)


def test_each_node_can_be_killed_and_restarted(bench, api, long_clip):
    odom, corrected = bench.listen(api.Odometry, "odom"), bench.listen(api.Odometry, "odom_corrected")
    bench.start(*ESTIMATOR)
    bench.connect(messages := long_clip.messages())
    frames = (during(messages, index / 15, (index + 1) / 15) for index in range(FRAMES))
    for victim in [None, *ESTIMATOR]:
        if victim:
            bench.kill(victim)
            bench.start(victim)
        # Each pair of processes finds each other in its own time, so frames trickle until one comes through.
        count = len(corrected)
        while len(corrected) == count:
            frame = next(frames, None)
            assert frame, f"no odometry after restarting {victim}"
            bench.play(frame)
            time.sleep(1.0)
        bench.play([item for frame in islice(frames, 12) for item in frame])
        api.wait_until(lambda count=count: len(corrected) > count + 10, f"steady odometry after restarting {victim}")
        time.sleep(0.3)

    speed, periods = 5 / 13, np.diff([stamp_of(message) for message in odom]) / 1e9
    assert (np.linalg.norm(np.diff(api.path_of(odom)[:, :3, 3], axis=0), axis=1) < speed * periods + 0.05).all()
    truth = long_clip.sim.ground_truth(np.array([stamp_of(message) for message in corrected]))
    unseen = speed * (periods - 1 / 15).sum()
    assert compare(api.path_of(corrected), truth.poses).final_error_m < 0.1 + unseen


def test_a_restarted_node_waits_for_a_last_pose_that_comes_late(bench, api, long_clip):
    odom, motions = bench.listen(api.Odometry, "odom"), bench.listen(api.Motion, "motion")
    tracks = bench.listen(api.Tracks, "tracks")
    late = bench.node.create_publisher(api.Motion, "late_motion", api.LATCHED)
    bench.start("optical_flow", "ego_motion")
    bench.connect(messages := long_clip.messages())
    bench.play(during(messages, 0, 1))
    api.wait_until(lambda: len(motions) == 15, "the first second")
    bench.kill("ego_motion")
    bench.start("ego_motion", remaps=["last_motion:=late_motion"])
    api.wait_until(late.get_subscription_count, "ego_motion")
    bench.play(during(messages, 1, 3))
    api.wait_until(lambda: len(tracks) == 45, "the tracks")
    bench.says("ego_motion", "wait for the last pose")
    late.publish(motions[14])
    api.wait_until(lambda: stamp_of(odom[-1]) == stamp_of(tracks[-1]), "the frames that waited")
    np.testing.assert_allclose(api.path_of(odom)[15], api.path_of(odom)[14], atol=1e-9)


def test_a_laptop_that_is_found_late_maps_the_frames_before(bench, api, clip, tmp_path):
    odom = bench.listen(api.Odometry, "odom")
    bench.start("optical_flow", "ego_motion")
    bench.connect(messages := during(clip.messages(), 0, 1))
    bench.play(messages)
    api.wait_until(lambda: len(odom) == 15, "the frames")
    bench.start("local_ba", ros__offboard=True, map__loops=False, ros__folder=str(tmp_path))
    api.wait_until(lambda: bench.value("local_ba", "state"), "the estimates", seconds=10)
    assert "15 poses" in bench.call(api.SaveTrajectory, "local_ba/save_trajectory", path="late.tum").message


def test_faults_are_named_and_survived(bench, api, long_clip):
    odom = bench.listen(api.Odometry, "odom")
    bench.start("optical_flow", "ego_motion")
    bench.says("optical_flow", "No left images arrive on", seconds=5)
    bench.says("ego_motion", "Check that optical_flow runs", seconds=5)
    bench.connect(messages := long_clip.messages())
    bench.play([item for item in during(messages, 0, 4) if "joint" not in item[0]])
    bench.says("optical_flow", "No reading of left_pan", seconds=1)
    bench.play(api.shifted(api.shifted(during(long_clip.messages(), 0, 4), 10), 3, "right"))
    bench.says("optical_flow", "never pair", seconds=1)

    messages = api.shifted(long_clip.messages(), 30)
    on(messages, "left/image_raw/compressed")[5].data = np.zeros(50, np.uint8)
    on(messages, "joint_states")[20].position = np.zeros(1)
    bench.play(during(messages, 0, 1))
    bench.says("optical_flow", "cannot be decoded")
    intruder = bench.node.create_publisher(api.Tracks, "tracks", api.RELIABLE)
    api.wait_until(intruder.get_subscription_count, "a subscriber")
    time.sleep(0.5)
    intruder.publish(api.Tracks(left=api.ViewTracks(present=True, ids=[1, 2, 3])))
    bench.says("ego_motion", "malformed")
    odom.clear()
    bench.play(during(messages, 1, 2))
    api.wait_until(lambda: len(odom) >= 14, "odometry after the faults")


def test_findings_reach_the_diagnostics(bench, api, long_clip):
    odom, messages = bench.listen(api.Odometry, "odom"), during(long_clip.messages(), 0, 2)
    rights = on(messages, "right/image_raw/compressed")
    for message in rights[16:22]:
        message.data = rights[15].data
    on(messages, "left/image_raw/compressed")[8].header.stamp.sec = 0
    bench.start("optical_flow", "ego_motion")
    bench.connect(messages)
    bench.play(messages)
    api.wait_until(lambda: bench.value("optical_flow", "findings") == "frozen_images stamps", "both findings")
    bench.says("optical_flow", "6 right pictures repeated")
    api.wait_until(lambda: len(odom) >= 29, "the frames")
    truth = long_clip.sim.ground_truth(np.array([stamp_of(message) for message in odom]))
    assert compare(api.path_of(odom), truth.poses).final_error_m < 0.02


@pytest.mark.parametrize(("fault", "code"), [("out of step", "camera_sync"), ("joint reversed", "joint_sign")])
def test_the_nodes_repair_a_fault_and_go_on(fault, code, bench, api):
    recording, truth = simulated(fault, fault == "joint reversed", seed=40)
    urdf = with_faults(small_scene("stroll"), ["bolted"] * (fault == "out of step"), 40).head.urdf
    events = recording.events(Counter())
    messages = list(with_description(urdf, [each for event in events for each in event_messages(recording.rig, event)]))
    odom, corrected = bench.listen(api.Odometry, "odom"), bench.listen(api.Odometry, "odom_corrected")
    bench.start(*ESTIMATOR)
    bench.connect(messages)
    for start in np.arange(0, 7, 0.25):  # Frames never wait for a trial, so a slow computer would repair later.
        bench.play(during(messages, start, start + 0.25))
        bench.wait_until_idle("optical_flow")
    api.wait_until(lambda: corrected and stamp_of(corrected[-1]) >= truth().stamps[-2], "the last frame")
    api.wait_until(lambda: bench.value("optical_flow", "findings") == code, "the finding")
    true = truth(np.array([stamp_of(message) for message in corrected[-30:]]))
    assert compare(api.path_of(corrected[-30:]), true.poses).final_error_percent < 2
    assert np.linalg.norm(np.diff(api.path_of(odom)[:, :3, 3], axis=0), axis=1).max() < 0.3


def test_overload_drops_old_frames_and_counts_them(bench, api, long_clip, capfd):
    odom = bench.listen(api.Odometry, "odom")
    bench.start("optical_flow", "ego_motion", ros__queue_size=2, tracking__tracks=1000)
    bench.connect(messages := long_clip.messages())
    bench.play(during(messages, 0, 4.7), rate=12)
    bench.play(during(messages, 4.7, 6))  # After a long gap, a stamp waits for others to vouch for it.
    api.wait_until(lambda: odom and stamp_of(odom[-1]) >= long_clip.sim.ground_truth().stamps[-3], "the newest frames")
    counters = ("left_dropped_overflow", "left_images_dropped")
    api.wait_until(lambda: any(bench.value("optical_flow", name) for name in counters), "a count of dropped frames")
    assert len(odom) < FRAMES
    assert "The computer has fallen behind" in capfd.readouterr().err


def test_full_size_raw_colour_images_arrive_whole(bench, api):
    clip = Clip(simulation("lab", "auto", seed=5, duration=2.0, cameras=make_scene("lab", 5).head.cameras))
    messages = []
    for topic, stamp, message in clip.messages():
        if topic.endswith("compressed"):
            data = cv2.cvtColor(decode_message(message), cv2.COLOR_GRAY2RGB).ravel()
            sizes = {"height": 480, "width": 640, "step": 1920, "is_bigendian": 0, "encoding": "rgb8"}
            message = ros_messages.message("sensor_msgs/Image", header=message.header, data=data, **sizes)
        messages.append((topic.removesuffix("/compressed"), stamp, message))
    tracks = bench.listen(api.Tracks, "tracks")
    bench.start("optical_flow")
    bench.connect(messages, api.BEST_EFFORT)
    bench.play(messages)
    api.wait_until(lambda: len(tracks) == 30, "every frame", seconds=10)
    assert all(message.right.present for message in tracks)


def replayed(bag, out):
    subprocess.run([sys.executable, "-m", "binocular_ego", "replay", bag, "--out", out], check=True, timeout=200)
    return out / "trajectory.tum"


@pytest.mark.parametrize("source", ["simulated", "sample-lab"])
def test_replay_matches_the_offline_command(source, long_clip, tmp_path, request):
    if source == "simulated":
        bag, truth = long_clip.write(tmp_path / "a bag: #1"), tmp_path / "truth.tum"
        write_tum(truth, long_clip.sim.ground_truth())
    else:
        bag = request.getfixturevalue("shared_data") / source
        truth = bag / "groundtruth.tum"
    run_recording(open_recording(bag), tmp_path / "offline")
    offline, live = (
        evaluate(tmp_path / "offline/trajectory.tum", truth),
        evaluate(replayed(bag, tmp_path / "live"), truth),
    )
    assert live.poses == offline.poses == json.loads((tmp_path / "offline/summary.json").read_text())["frames"]["read"]
    assert live.final_error_percent == pytest.approx(offline.final_error_percent, abs=0.1)


def test_the_end_of_a_bag_is_no_fault_and_a_stopped_node_keeps_its_path(bench, api, long_clip, tmp_path):
    corrected = bench.listen(api.Odometry, "odom_corrected")
    description, *messages = during(long_clip.messages(), 0, 1)
    for info in on(messages, "camera_info")[16:]:
        info.k[0] = info.p[0] = 1.001 * info.p[0]
    bag = long_clip.write(tmp_path / "bag", [*messages, (description[0], messages[-1][1], description[2])])
    topics = {f"input__{side}_topic": f"/{side}/image_raw" for side in ("left", "right")}
    bench.start(*ESTIMATOR, out=str(tmp_path / "out"), input__joints_topic="/joint_states", **topics)
    bench.start("bag_player", bag=str(bag))
    api.wait_until(lambda: bench.processes["bag_player"].poll() is not None, "the end")
    time.sleep(3.5)
    assert [bench.statuses[name].message for name in ESTIMATOR[1:]] == ["The input has ended."] * 2
    assert (bench.value("optical_flow", "findings"), len(corrected)) == ("camera_info", 15)
    assert "driver" not in bench.statuses["optical_flow"].message
    assert bench.stop("local_ba") == 0
    np.testing.assert_allclose(read_poses(tmp_path / "out/odometry.tum").poses, api.path_of(corrected), atol=1e-5)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_node_that_compiles_says_so_and_can_be_stopped(number, tmp_path):
    command = [sys.executable, "-m", "binocular_ego.ros.main", "ego_motion"]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as node:
        said = node.stderr.readline()
        node.send_signal(number)
        assert (node.wait(), node.stderr.read()) == (0, "")
    assert "Compiling" in said


def test_a_bad_parameter_gets_one_message():
    command = [sys.executable, "-m", "binocular_ego.ros.main", "ego_motion", "--ros-args", "-p", "tracking.trucks:=5"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=100, check=False)
    assert result.returncode == 1
    assert result.stderr.strip() == "ego_motion: There is no setting 'tracking.trucks'. Did you mean 'tracking.tracks'?"


def test_joint_readings_that_come_late_reach_the_corrected_pose(bench, api, long_clip):
    """optical_flow hears each reading too late, and extrapolates. ego_motion has it in time."""
    messages = during(long_clip.messages(), 0, 3)
    joints = [("/prompt_joints", stamp, message) for topic, stamp, message in messages if "joint" in topic]
    late = [(topic, stamp + 300_000_000 * ("joint" in topic), message) for topic, stamp, message in messages]
    messages = sorted(late + joints, key=lambda item: item[1])
    corrected = bench.listen(api.Odometry, "odom_corrected")
    bench.start("optical_flow", "local_ba")
    bench.start("ego_motion", input__joints_topic="prompt_joints")
    bench.connect(messages)
    bench.play(messages)
    api.wait_until(lambda: len(corrected) > 38, "the frames")
    so_far = list(corrected)
    truth = long_clip.sim.ground_truth(np.array([stamp_of(message) for message in so_far]))
    assert compare(api.path_of(so_far), truth.poses).relative_error_m < 0.001


def test_all_of_a_calibration_file_reaches_the_estimator(bench, api, long_clip, tmp_path):
    values, sigmas = vars(Calibration.nominal(4)).values()
    values["readout"][1], values["lens"][0, 1] = 0.001, 0.25
    write_calibration(tmp_path / "head.yaml", long_clip.head.rig, Calibration(values, sigmas))
    held = bench.listen(api.Calibration, "calibration")
    bench.start("optical_flow", calibration__file=str(tmp_path / "head.yaml"))
    bench.start("ego_motion", calibration__online="never")
    bench.connect(messages := during(long_clip.messages(), 0, 1))
    bench.play(messages)
    api.wait_until(lambda: held, "a keyframe")
    named = dict(zip(held[0].names, held[0].values, strict=True))
    assert (named["timing/right_readout"], named["left_lens/cx"]) == pytest.approx((0.001, 0.25))


def test_a_rig_with_no_base_is_calibrated_as_it_is_offline(bench, api, long_clip, tmp_path):
    messages = during(long_clip.messages(long_clip.head.urdf.replace("base_link", "head")), 0, 2)
    learnt = bench.listen(api.Calibration, "calibration")
    bench.start("optical_flow", "ego_motion")
    bench.connect(messages)
    bench.play(messages)
    api.wait_until(lambda: len(learnt) > 3, "keyframes")
    live = dict(zip(learnt[-1].names, learnt[-1].sigmas, strict=True))
    offline = run_recording(open_recording(long_clip.write(tmp_path / "bag", messages))).summary["calibration"]
    assert max(live["left_mount/y"], offline["left_mount"]["y"]["sigma"]) < 1e-8 < live["right_mount/y"]


def test_estimates_that_overtake_the_rig_are_all_mapped(bench, api, clip):
    rigs, estimates = bench.listen(api.Rig, "rig", api.LATCHED), bench.listen(api.Estimate, "estimate")
    corrected = bench.listen(api.Odometry, "odom_corrected")
    late = bench.node.create_publisher(api.Rig, "late_rig", api.LATCHED)
    bench.start("local_ba", remaps=["rig:=late_rig"], ros__queue_size=2, map__loops=False)
    bench.start("optical_flow", "ego_motion")
    bench.connect(messages := during(clip.messages(), 0, 1))
    bench.play(messages)
    api.wait_until(lambda: len(estimates) == 15, "the estimates")
    bench.says("local_ba", "Nothing has arrived on")
    late.publish(rigs[-1])
    api.wait_until(lambda: len(corrected) == 15, "every frame", seconds=10)


def test_saving_leaves_the_estimate_alone_and_a_bag_of_tracks_gives_it_again(bench, api, long_clip, tmp_path):
    kinds = {"rig": (api.Rig, api.LATCHED), "tracks": (api.Tracks, api.RELIABLE)}
    heard = {topic: bench.listen(kind, topic, qos) for topic, (kind, qos) in kinds.items()}
    corrected = bench.listen(api.Odometry, "odom_corrected")
    bench.start("optical_flow", "local_ba", ros__folder=str(tmp_path))
    bench.start("ego_motion", input__joints_topic="silent")  # So it knows no more of the joints than the bag will.
    bench.connect(messages := long_clip.messages())
    for start in range(3):
        bench.play(during(messages, start, start + 1))
        api.wait_until(lambda start=start: len(corrected) == 15 * (start + 1), "the frames")
        assert bench.call(api.SaveTrajectory, "local_ba/save_trajectory", path=str(tmp_path / "saved.tum")).success
    saved, recorded = api.path_of(corrected), {topic: list(each) for topic, each in heard.items()}

    for name in ESTIMATOR:
        bench.stop(name)
    corrected.clear()
    publishers = {topic: bench.node.create_publisher(kind, topic, qos) for topic, (kind, qos) in kinds.items()}
    bench.start("ego_motion", "local_ba")
    api.wait_until(lambda: all(each.get_subscription_count() > 1 for each in publishers.values()), "local_ba")
    time.sleep(1.0)
    publishers["rig"].publish(recorded["rig"][-1])
    for tracks in recorded["tracks"]:
        publishers["tracks"].publish(tracks)
        time.sleep(0.07)
    api.wait_until(lambda: len(corrected) == len(saved), "the frames again")
    np.testing.assert_allclose(api.path_of(corrected), saved, atol=1e-8)
