"""A map is saved, and other days' runs find themselves in it."""

import json
import zipfile
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import revisits
from support.clips import Clip, frames_of, small_scene
from support.revisits import another_day, followed, laps

from binocular_ego import BinocularEgoError, Pipeline, Settings, save_map
from binocular_ego.geometry import poses
from binocular_ego.io.tables.trajectories import read_poses
from binocular_ego.mapping.loops.map_file import read_map
from binocular_ego.sim.closed_loop import close_loop
from binocular_ego.sim.simulation import Simulation

SCENE = laps(3, 0.6, 9.0, "lens", is_small=True)
RIG = SCENE.head.rig


@pytest.fixture(scope="module")
def office(tmp_path_factory):
    """The file, and the true pose of its frame."""
    file = tmp_path_factory.mktemp("maps") / "office.map"
    return file, revisits.mapped(Simulation(SCENE, "auto", 3), file)


@pytest.fixture(scope="module")
def tuesday(tmp_path_factory):
    """It starts on the mapped route, and goes on past its end."""
    clip = Clip(Simulation(another_day(SCENE, 3.0, 4.5), "auto", 4))
    return clip.sim, clip.write(tmp_path_factory.mktemp("bags") / "tuesday")


def misses(path, sim, origin):
    return revisits.sizes(poses.minus(path.poses, poses.between(origin, sim.ground_truth().poses)))


@pytest.mark.parametrize("gaze", ["auto", "fixed"])
def test_a_run_localises_from_anywhere_on_the_route(office, gaze):
    for found in revisits.returns(SCENE, gaze, *office, [0.5, 3.0], seconds=2.2):
        assert found.seconds <= 2
        assert found.metres < 0.05
        assert found.degrees < 0.8


def test_a_robot_that_stands_still_localises(office):
    scene = another_day(SCENE, 2.0, 2.2)
    sim = Simulation(replace(scene, route=lambda _: scene.route(0.0)), "fixed", 5)
    pipeline, live = followed(RIG, frames_of(sim.recording()), {"map.file": str(office[0])})
    assert (live[0].localised, live[-1].localised) == (False, True)
    assert misses(pipeline.trajectory(), sim, office[1])[0].max() < 0.15


@pytest.mark.parametrize(("repeats", "is_localised"), [(4, False), (None, True)])
def test_a_long_wall_of_one_wallpaper_does_not_say_where_along_it_the_body_is(repeats, is_localised, tmp_path):
    scene = laps(3, faults="bolted")
    wall = replace(scene.world, boxes=np.array([[[-30.0, -30, -30], [2.5, 30, 30]]]), faces=scene.world.faces[:1])
    scene = replace(scene, world=wall, route=lambda time: poses.from_vector(np.eye(6)[1] * time / 2), duration=1.0)
    scene = revisits.papered(scene, repeats) if repeats else scene
    origin = revisits.mapped(Simulation(scene, "fixed", 3), file := tmp_path / "wall.map")
    found = next(revisits.returns(scene, "fixed", file, origin, [0.0], seconds=2.2))
    assert found.metres < 0.1 if is_localised else found.seconds == np.inf


def test_both_flags_extend_a_map_and_leave_its_places_where_they_were(cli, office, tuesday, tmp_path):
    (file := tmp_path / "own.map").write_bytes(office[0].read_bytes())
    assert cli("run", tuesday[1], "--map", file, "--save-map", file, "--out", tmp_path)[0] == 0
    summary, before, after = json.loads((tmp_path / "summary.json").read_text()), read_map(office[0]), read_map(file)
    assert summary["localised"] is True
    assert misses(read_poses(tmp_path / "trajectory.tum"), tuesday[0], office[1])[0].max() < 0.08
    assert_allclose(read_poses(tmp_path / "odometry.tum").poses[0], np.eye(4), atol=1e-9)
    assert_allclose(after.poses[: len(before.poses)], before.poses)
    beyond = revisits.returns(SCENE, "auto", file, office[1], [6.0], seconds=1.6)
    assert len(after.places) > len(before.places)
    assert next(beyond).metres < 0.1


def test_another_room_with_the_same_pictures_is_not_taken_for_the_map(cli, office, tmp_path):
    other = laps(503, 0.3, 9.0)
    other = replace(other, head=SCENE.head, world=replace(other.world, textures=SCENE.world.textures))
    bag, file = Clip(Simulation(other, "auto", 6)).write(tmp_path / "bag"), tmp_path / "same.map"
    assert cli("run", bag, "--map", office[0], "--save-map", file, "--out", tmp_path)[0] == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["localised"], summary["findings"][0]["code"]) == (False, "not_localised")
    assert_allclose(read_poses(tmp_path / "trajectory.tum").poses[0], np.eye(4), atol=1e-9)
    assert len(read_map(file).places) == len(read_map(office[0]).places)


@pytest.mark.parametrize(("off", "is_found"), [(0.4, True), (30.0, False)])
def test_a_hint_narrows_the_search_and_proves_nothing(office, off, is_found):
    sim = Simulation(another_day(SCENE, 2.0, 2.2), "auto", 7)
    pipeline = Pipeline(RIG, Settings().updated({"map.file": str(office[0])}))
    pose = poses.plus(poses.between(office[1], sim.ground_truth().poses[0]), np.array([off, 0, 0, 0, 0, 0.2]))
    for index, frame in enumerate(frames_of(sim.recording())):
        odometry = pipeline.process(frame)
        if index == 0:
            pipeline.mapper.hint(pose, 1.0)
    assert odometry.localised == is_found


def test_a_head_that_is_not_yet_localised_is_told_where_to_look(office):
    sim = Simulation(another_day(SCENE, 2.0, 2.5), "auto", 7)
    pipeline = Pipeline(RIG, Settings().updated({"map.file": str(office[0])}))
    counts = [len(pipeline.mapper.remembered()) for frame in frames_of(sim.recording()) if pipeline.process(frame)]
    assert counts[8] > counts[-1] == 0


def test_one_camera_turns_to_where_the_map_was_made_looking(tmp_path):
    scene = replace(laps(3, 0.15, 9.0), head=small_scene("lab", 3).head)
    revisits.mapped(Simulation(scene, np.array([0.0, -0.7, 0.0, -0.7]), 3), file := tmp_path / "ceiling.map")
    pipeline = Pipeline(scene.head.rig, Settings().updated({"map.file": str(file)}))
    sim = Simulation(another_day(scene, 0.0, 2.4), None, 4)
    tilts = np.array([odometry.joints[1::2] for _, odometry in close_loop(sim, pipeline, Counter())])
    assert tilts.min() < -0.6 < -0.4 < tilts.max(axis=1).min()


def rewritten(file, target, **arrays):
    with np.load(file) as own, target.open("wb") as output:
        np.savez(output, **(dict(own) | arrays))


def test_a_damaged_map_is_refused_before_the_run(refusal, office, tuesday, tmp_path):
    whole, file = office[0].read_bytes(), tmp_path / "bad.map"

    def message():
        return refusal("run", tuesday[1], "--map", file, "--out", tmp_path / "out")

    assert "Cannot read the map" in message()
    middle = len(whole) // 2
    for data in (b"", b"office\n", whole[:middle], whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :]):
        file.write_bytes(data)
        assert "damaged" in message()
    for arrays in ({"nodes": np.array([10**6])}, {"poses": np.array([print], object)}, {"counts": np.zeros(3)}):
        rewritten(office[0], file, **arrays)
        assert "damaged" in message()
    rewritten(office[0], file, binocular_ego_map=2)
    assert "Upgrade" in message()
    zipfile.ZipFile(file, "w").close()
    assert "is not a map" in message()
    assert not (tmp_path / "out" / "summary.json").exists()


def test_a_map_that_cannot_be_saved_says_why(refusal, tuesday, tmp_path):
    assert "not the name of a file" in refusal("run", tuesday[1], "--save-map", tmp_path, "--out", tmp_path / "out")
    with pytest.raises(BinocularEgoError, match="No place was remembered"):
        save_map(Pipeline(RIG), tmp_path / "empty.map")


@pytest.mark.parametrize("setting", ["motion.planar", "imu.level"])
def test_the_frame_of_the_map_outranks_the_plane_and_the_level(office, setting):
    sim = Simulation(another_day(laps(3, 0.6, 9.0, "lens imu", is_small=True), 2.0, 2.2), "auto", 8)
    pipeline, live = followed(
        sim.recording().rig, frames_of(sim.recording()), {"map.file": str(office[0]), setting: True}
    )
    truth = poses.between(office[1], sim.ground_truth().poses[-1])
    for pose in (live[-1].pose, pipeline.trajectory().poses[-1]):
        assert_allclose(pose[:2, 3], truth[:2, 3], atol=0.08)
