"""Any head that a URDF or /tf describes, steered from any program."""

import os
import subprocess
import sys
from collections import Counter
from ctypes.util import find_library
from dataclasses import replace
from importlib.util import find_spec
from itertools import groupby
from pathlib import Path

import numpy as np
import pytest
from support.clips import Clip, errors_of, small_scene
from support.heads import LAYOUTS, tf_messages, urdf_of, with_layout
from support.rooms import lap

from binocular_ego import BinocularEgoError, Pipeline, Settings, open_recording, run_recording
from binocular_ego.gaze.layout import steered_joints
from binocular_ego.geometry import poses
from binocular_ego.rig.chain import Chain
from binocular_ego.sensors.events import ImageEvent, JointEvent, WheelEvent
from binocular_ego.sim import routes
from binocular_ego.sim.closed_loop import close_loop, try_rig
from binocular_ego.sim.simulation import Simulation
from binocular_ego.sim.trials import with_faults

STEERED = {
    "two eyes": "left_pan left_tilt right_pan right_tilt",
    "neck": "neck_pan neck_tilt",
    "neck that rolls": "neck_pan neck_tilt",
    "shared tilt": "neck_tilt left_pan right_pan",
    "pan only": "left_pan right_pan",
    "panning neck": "neck_pan",
    "left fixed": "right_pan right_tilt",
    "eyes on a neck": "left_pan left_tilt right_pan right_tilt",
}
WITH_NECK = Settings().updated({"head.joints": f"neck_pan neck_tilt {STEERED['eyes on a neck']}"})


def drive(simulation, pipeline):
    """A user's loop, on the public interface. Gives the goals of each tick."""
    motors, pictures, goals = simulation.motors, [], []
    for events in simulation.ticks():
        for event in events:
            if isinstance(event, JointEvent):
                pipeline.add_joints(event.stamp, dict(zip(event.names, event.positions, strict=True)))
            elif isinstance(event, WheelEvent):
                pipeline.add_wheels(event.stamp, event.twist[:3], event.twist[3:])
            elif isinstance(event, ImageEvent) and len(pictures := [*pictures, event]) == 2:
                angles = dict(zip(motors.names, motors.angles(event.stamp), strict=True))
                pipeline.add_images(
                    event.stamp, *(each.decode() for each in sorted(pictures, key=lambda e: e.side)), angles
                )
                pictures = []
        goals.append(pipeline.gaze(motors.now))
        motors.command(np.array([(goals[-1] or {}).get(name, 0.0) for name in motors.names]))
    pipeline.finish()
    return goals


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_head_looks_at_a_point_as_well_as_its_joints_allow(layout):
    simulation = Simulation(with_layout(small_scene("still", 1, 1.5), layout), None, 1)
    pipeline, point = Pipeline(rig := simulation.scene.head.rig), np.array([2.0, 0.9, 0.7, 1.0])
    pipeline.look_at(point[:3])
    goals = drive(simulation, pipeline)
    assert goals[0] is None and list(goals[-1]) == STEERED[layout].split()
    angles = simulation.motors.angles(simulation.motors.now)
    for side, chain in enumerate(rig.chains):
        x, y, z, _ = poses.inverse(chain.pose(angles)) @ point
        joints = f"{LAYOUTS[layout][0]} {LAYOUTS[layout][1 + side]}"
        assert (abs(x / z) < 0.08) == ("pan" in joints)
        assert (abs(y / z) < 0.03) == ("tilt" in joints)
    assert errors_of(pipeline.trajectory(), simulation).final_error_m < 0.02


@pytest.mark.parametrize("layout", ["neck", "shared tilt", "left fixed", "eyes on a neck"])
def test_each_head_is_steered_among_plain_walls(layout):
    scene = replace(lap(1, 0.08, trimmed=False, steered=True, seconds=0.1).scene, duration=5.0)
    simulation = Simulation(with_layout(scene, layout), None, 1)
    pipeline = Pipeline(simulation.scene.head.rig, WITH_NECK if layout == "eyes on a neck" else None)
    joints = [odometry.joints for _, odometry in close_loop(simulation, pipeline, Counter())]
    assert np.ptp(joints, axis=0)[0] > 0.1
    assert errors_of(pipeline.trajectory(), simulation).ate_from_start_m < 0.06


@pytest.mark.parametrize("flaws", [[], ["cheap", "servos"]])
def test_a_head_holds_still_in_a_rich_room(flaws):
    simulation = Simulation(with_faults(small_scene("lab", 3, 3.0), flaws, 3), None, 3)
    pipeline = Pipeline(simulation.scene.head.rig)
    goals = [list(pipeline.gaze(tracks.stamp).values()) for tracks, _ in close_loop(simulation, pipeline, Counter())]
    assert np.abs(goals[5:]).max() == 0


def test_eyes_that_rest_looking_apart_verge_to_measure_the_scale():
    scene = small_scene("lab", 3, 3.0)
    outwards = (poses.from_vector(np.eye(6)[4] * angle) for angle in (-0.5, 0.5))
    rig = replace(scene.head.rig, chains=tuple(map(Chain.extended, scene.head.rig.chains, outwards)))
    simulation = Simulation(replace(scene, head=replace(scene.head, design=rig)), None, 3)
    assert list(close_loop(simulation, Pipeline(rig), Counter()))[-1][1].scale_sigma < 0.05


def test_a_neck_under_eyes_is_steered_only_if_it_is_named():
    rig = with_layout(small_scene("still"), "eyes on a neck").head.rig
    assert len(steered_joints(rig, Settings().head)) == 4 and len(steered_joints(rig, WITH_NECK.head)) == 6
    with pytest.raises(BinocularEgoError, match=r"must name each of left_pan.*may name neck_pan"):
        steered_joints(rig, Settings().updated({"head.joints": "neck_pan neck_tilt"}).head)


@pytest.mark.parametrize("layout", ["neck", "shared tilt"])
def test_check_tries_shared_joints_and_names_a_reversed_one(layout):
    scene = with_layout(small_scene("still", 2, 10.0), layout)
    wrong = scene.head.rig.geared([-1.0] + [1.0] * (len(scene.head.rig.joints) - 1))
    first, *others = try_rig(Simulation(scene, None, 0), wrong)
    assert "wrong sign" in first.problem and [each.problem for each in others] == [""] * len(others)


def test_wheels_carry_a_program_through_the_dark_and_a_reset_starts_anew():
    simulation = Simulation(with_faults(small_scene("lab", 4, 4.0), ["wheels", "darkness"], 4), None, 4)
    pipeline = Pipeline(simulation.scene.head.rig)
    drive(simulation, pipeline)
    assert errors_of(pipeline.mapper.odometry(), simulation).ate_from_start_m < 0.03
    start, picture = poses.from_vector(np.array([1.0, 2, 0, 0, 0, 0.5])), simulation.image(0, 0.1)
    for bad in (2 * start, np.eye(3), "here"):
        with pytest.raises(BinocularEgoError, match="4 x 4"):
            pipeline.reset(bad)
    pipeline.reset(start)
    assert pipeline.gaze(simulation.motors.now) is None
    odometry = pipeline.add_images(
        simulation.motors.now + 10**9, picture, picture, dict.fromkeys(simulation.motors.names, 0)
    )
    np.testing.assert_allclose(odometry.pose, start, atol=1e-9)
    assert len(pipeline.trajectory().stamps) == 1


def test_a_fixed_pair_has_no_gaze():
    with pytest.raises(BinocularEgoError, match="nothing to steer"):
        Pipeline(small_scene("lab", is_bolted=True).head.rig).gaze(0)


@pytest.mark.parametrize("form", ["each joint", "with a URDF", "one transform"])
def test_a_head_is_followed_on_tf(form, tmp_path):
    simulation = Simulation(with_layout(small_scene("lab", 5, 2.5), "neck"), None, 5)
    clip = Clip.of_commands(simulation, lambda time: np.array([0.4, 0.15]) * np.sin(2 * time) ** 2)
    messages = tf_messages(clip, "neck", form)
    recording = open_recording(clip.write(tmp_path / "bag", messages))
    result = run_recording(recording)
    assert recording.rig.reported_frame == "base_link" and result.summary["findings"] == []
    errors = errors_of(result.trajectory, simulation)
    assert errors.final_error_m < 0.02 and errors.final_error_deg < 0.5


@pytest.mark.parametrize("seed", [1, 2])
def test_a_neck_that_has_turned_to_a_blank_view_does_not_wait_there(seed):
    """It waits for two seconds only when the light goes out."""
    scene = lap(seed, 0.0, trimmed=False, steered=True, seconds=4.0).scene
    simulation, blank_angles = Simulation(with_layout(scene, "neck"), None, seed), []

    class Blinkered(Pipeline):
        def add_images(self, stamp, left, right, joints):
            if abs(joints["neck_pan"]) > 0.15:
                blank_angles.append(list(joints.values()))
                left = right = np.full_like(left, 120)
            return super().add_images(stamp, left, right, joints)

    drive(simulation, Blinkered(simulation.scene.head.rig))
    still = np.abs(np.diff(blank_angles, axis=0)).max(axis=1) < 0.03
    assert blank_angles and max(len(list(run)) * is_still for is_still, run in groupby(still)) < 15


@pytest.mark.parametrize("layout", ["neck", "two eyes"])
def test_a_head_leaves_a_bare_corner_and_finds_the_pictures_beside_it(layout):
    scene = lap(1, 0.08, trimmed=False, steered=True, seconds=5.0).scene
    room = [[-3.0, -3.0, 0.0], [3.0, 3.0, 2.6]]
    pictures = [[2.99, -1.2, 0.3], [3.01, 0.4, 1.7]], [[-1.2, 2.99, 0.3], [0.4, 3.01, 1.7]]
    world = replace(scene.world, boxes=np.array([room, *pictures]), faces=scene.world.faces[[0, -1, -2]])
    scene = replace(scene, world=world, route=routes.standing(0.8, np.pi / 4))
    simulation = Simulation(with_layout(scene, layout), None, 1)
    run = close_loop(simulation, Pipeline(simulation.scene.head.rig), Counter())
    corners = [len(tracks.views[0].ids) for tracks, _ in run]
    assert corners[0] < 5 and corners[-1] > 40


@pytest.mark.parametrize("layout", [None, "two eyes"])
def test_the_mujoco_example(layout, tmp_path):
    if not (os.environ.get("BINOCULAR_EGO_REQUIRE_MUJOCO") or (find_spec("mujoco") and find_library("OSMesa"))):
        pytest.skip("it needs MuJoCo and libosmesa6")
    (tmp_path / "head.urdf").write_text(urdf_of(layout or "neck"))
    script = Path(__file__).parents[2] / "examples" / "mujoco_head.py"
    command = [sys.executable, script, *["head.urdf"] * bool(layout), "--seconds", "2.5", "--pictures", "0.3"]
    done = subprocess.run(
        command, cwd=tmp_path, env=os.environ | {"MUJOCO_GL": "osmesa"}, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
    assert [float(line.split()[1]) < 10 for line in done.stdout.splitlines()] == [True, True]
