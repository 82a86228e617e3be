"""Loops, saved maps and dense scans, through the real nodes."""

import numpy as np
import pytest
from support import revisits
from support.clips import Clip
from support.revisits import another_day, laps

from binocular_ego.geometry import poses
from binocular_ego.io.bags.rig_messages import stamp_of
from binocular_ego.ros.graph import ESTIMATOR
from binocular_ego.sim.simulation import Simulation

SCENE = laps(3, 1.3, 7.0, "bolted", is_small=True)


def points_of(cloud):
    return np.frombuffer(cloud.data, "<f4").reshape(cloud.width, cloud.point_step // 4)[:, :3]


def test_a_lap_is_closed_and_saved_and_the_next_day_starts_in_its_map(bench, api, tmp_path):
    monday, file = Clip(Simulation(SCENE, "fixed", 3)), tmp_path / "office.map"
    odom, corrected = bench.listen(api.Odometry, "odom"), bench.listen(api.Odometry, "odom_corrected")
    loops, origin = bench.listen(api.Marker, "loops"), monday.sim.ground_truth().poses[0]
    bench.start(*ESTIMATOR, ros__folder=str(tmp_path))
    assert "no map yet" in bench.call(api.SaveMap, "local_ba/save_map", path=str(file)).message
    bench.connect(messages := monday.messages())
    bench.play(messages)
    api.wait_until(lambda: loops and loops[-1].points, "a loop")
    assert np.linalg.norm(np.diff(api.path_of(odom)[:, :3, 3], axis=0), axis=1).max() < 0.3
    assert bench.call(api.SaveMap, "local_ba/save_map", path=str(file)).success

    for name in ("ego_motion", "local_ba"):
        assert bench.stop(name) == 0
    tuesday = Clip(Simulation(another_day(SCENE, 2.0, 4.0), "fixed", 4))
    bench.start("ego_motion", "local_ba", map__file=str(file))
    hints = bench.node.create_publisher(api.PoseWithCovarianceStamped, "initialpose", 1)
    api.wait_until(hints.get_subscription_count, "local_ba to listen")
    hints.publish(hint := api.PoseWithCovarianceStamped(header=api.header(0, "odom")))
    bench.says("local_ba", "fixed frame")
    truth = poses.between(origin, tuesday.sim.ground_truth().poses)
    hint.header.frame_id, hint.pose.pose = "map", api.pose_message(truth[0])
    hints.publish(hint)
    bench.play(tuesday.messages())
    api.wait_until(lambda: bench.value("local_ba", "localised") == "True", "the place to be verified")
    last = corrected[-1]
    true = poses.between(origin, tuesday.sim.ground_truth(np.array([stamp_of(last)])).poses[0])
    assert np.linalg.norm(api.pose_of(last.pose.pose)[:3, 3] - true[:3, 3]) < 0.08 < 1 < np.linalg.norm(true[:3, 3])


def test_a_local_ba_that_comes_back_saves_beside_the_map(bench, api, tmp_path):
    messages, file = Clip(Simulation(SCENE, "fixed", 3)).messages(), tmp_path / "office.map"
    cut, corrected = 5 * len(messages) // 6, bench.listen(api.Odometry, "odom_corrected")
    bench.start(*ESTIMATOR, map__save=str(file))
    bench.connect(messages)
    bench.play(messages[:cut])
    assert bench.stop("local_ba") == 0
    before = file.read_bytes()
    bench.start("local_ba", map__save=str(file))
    corrected.clear()
    bench.play(messages[cut:], rate=0.25)
    assert corrected and bench.stop("local_ba") == 0
    assert file.read_bytes() == before
    assert [path.name for path in tmp_path.glob("*-1.map")] == ["office.partial-1.map"]


def test_depth_and_the_scan_are_made_while_someone_listens(bench, api):
    clip = Clip(Simulation(laps(3, 0.4, 7.0, "bolted", is_small=True), "fixed", 3))
    depths, scans = (bench.listen(api.PointCloud2, topic) for topic in ("depth_cloud", "dense_scan"))
    bench.start(*ESTIMATOR)
    bench.connect(messages := clip.messages())
    bench.play(messages, rate=0.5)
    api.wait_until(lambda: scans and scans[-1].width > 3000, "the scan")

    rig, world = clip.head.rig, clip.sim.scene.world
    assert np.median(np.diff([stamp_of(each) for each in depths])) <= 0.2e9
    assert (depths[-1].header.frame_id, scans[-1].header.frame_id) == (rig.camera_frames[0], "map")
    assert [field.name for field in scans[-1].fields] == ["x", "y", "z", "rgb"]
    body = clip.sim.ground_truth(np.array([stamp_of(depths[-1])])).poses[0]
    frames = body @ rig.chains[0].pose(np.zeros(0)), clip.sim.ground_truth().poses[0]
    for cloud, pose in zip((depths[-1], scans[-1]), frames, strict=True):
        off = revisits.off_surface(world, points_of(cloud) @ pose[:3, :3].T + pose[:3, 3])
        assert (len(off) > 500, np.median(off)) == (True, pytest.approx(0, abs=0.05))
