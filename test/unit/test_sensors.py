"""From events to frames."""

import math
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.clips import frames_of, simulation

from binocular_ego import Camera, JointEvent, Pipeline, Settings, run_recording
from binocular_ego.arrays import SECOND
from binocular_ego.gaze.control import FixationControl
from binocular_ego.geometry import poses, rotations
from binocular_ego.hardware.rig_trial import RigTrial
from binocular_ego.io.bags import ros_messages
from binocular_ego.io.bags.rig_messages import wheel_event
from binocular_ego.io.calibration.camera_info import CameraDescription
from binocular_ego.io.calibration.rig_assembly import assemble_rig
from binocular_ego.io.recording import Recording
from binocular_ego.rig.tree import Edge, Joint
from binocular_ego.sensors.bit_depth import BitDepth
from binocular_ego.sensors.camera_clock import CameraClock
from binocular_ego.sensors.events import ImageEvent

CAMERA = Camera(96, 64, 100.0, 100.0, 48.0, 32.0)
TEXTURE = np.random.default_rng(0).integers(0, 256, (64, 96), np.uint8)
# A metre ahead of the wheels' frame and half a metre up, looking ahead.
WHEELS_T_LEFT = poses.compose(rotations.from_rpy(-math.pi / 2, 0, -math.pi / 2), np.array([1.0, 0.0, 0.5]))


def pair_on(parent):
    edges = [Edge("left", "right", poses.from_vector(np.array([0.1, 0, 0, 0, 0, 0])))]
    edges += [Edge(parent, "left", WHEELS_T_LEFT)] if parent else []
    cameras = (CameraDescription(CAMERA, frame, np.eye(4), np.eye(4)) for frame in ("left", "right"))
    return assemble_rig(*cameras, edges, Settings().rig)


def recording_of(rig, images, before=()):
    stamps = range(SECOND, 2 * SECOND, SECOND // 10)
    events = [ImageEvent(stamps[n], side, image.copy) for n, image in enumerate(images) for side in (0, 1)]
    return Recording(rig, len(images), lambda _: iter([*before, *events]))


@pytest.mark.parametrize("bits", [10, 12, 16])
def test_hot_pixels_and_a_dark_spell_leave_the_brightness_alone(bits):
    plain = TEXTURE.astype(np.uint16) << (bits - 8)
    hot = plain.copy()
    hot[30, 30] = 65535
    frames = frames_of(recording_of(pair_on(""), [hot, plain, hot, plain // 8]))
    means = [frame.views[0].image.mean() for frame in frames]
    assert_allclose(means, TEXTURE.mean() * np.array([1, 1, 1, 1 / 8]), atol=0.5)
    assert frames[0].views[0].image[30, 30] == 255


@pytest.mark.parametrize("damaged", [0, 1, 4])
def test_a_damaged_image_or_a_stuck_column_leaves_the_later_brightness_alone(damaged):
    plain = np.tile(TEXTURE, (4, 4))
    images, depth = np.tile(plain.astype(np.uint16) << 2, (7, 1, 1)), BitDepth()
    images[damaged, :20], images[:, :, 30] = 65535, 65535
    reduced = [depth.reduced(image) for image in images]
    for image in reduced[damaged + 1 :]:
        assert (image[:, 31:] == plain[:, 31:]).all()


@pytest.mark.parametrize(
    ("parent", "child", "expected"),
    [
        ("chassis", "chassis", [-0.5, 0, 2, 0, -0.5, 0]),
        ("chassis", "/chassis", [-0.5, 0, 2, 0, -0.5, 0]),
        ("base_link", "base_link", [2, 0, 0, 0, 0, 0.5]),
        ("base_link", "base_footprint", [2, 0, 0, 0, 0, 0.5]),
        ("base_link", "", [2, 0, 0, 0, 0, 0.5]),
    ],
)
def test_wheel_odometry_is_carried_from_its_child_frame_to_the_body(parent, child, expected):
    wheels = wheel_event(ros_messages.odometry(SECOND, "odom", child, np.eye(4), [2.0, 0, 0, 0, 0, 0.5], np.zeros(3)))
    (frame,) = frames_of(recording_of(pair_on(parent), [TEXTURE], [wheels]))
    assert_allclose(frame.wheel_twist, expected, atol=1e-12)


def test_wheels_that_nothing_ties_to_the_cameras_are_left_out_and_named():
    wheels = wheel_event(
        ros_messages.odometry(SECOND, "odom", "base_link", np.eye(4), [2.0, 0, 0, 0, 0, 0], np.zeros(3))
    )
    recording = recording_of(pair_on(""), [TEXTURE] * 2, [wheels])
    assert frames_of(recording)[0].wheel_twist is None
    assert any("child_frame_id" in line for line in run_recording(recording).summary["advice"])


@pytest.mark.parametrize(
    ("limits", "reading", "angle"),
    [
        ((-1.7, 1.7), math.tau - 0.1, -0.1),
        ((-1.7, 1.7), 1.8, 1.8),
        ((-3.0, 3.0), 3.4, 3.4 - math.tau),
        ((-math.inf, math.inf), math.tau - 0.1, -0.1),
        ((0.0, math.tau), 6.0, 6.0),
        ((-5.0, 5.0), 4.0, 4.0),
    ],
)
def test_a_reading_is_brought_within_its_joints_limits(limits, reading, angle):
    assert Joint("pan", *limits).position(reading) == pytest.approx(angle)


def test_encoders_that_read_a_whole_turn_do_not_send_the_head_to_its_far_limit():
    start = np.array([-0.1, -0.05, -0.1, 0.05])
    sim = simulation("lab", start, seed=1, duration=0.3)
    events = [
        replace(event, positions=np.mod(event.positions, math.tau)) if isinstance(event, JointEvent) else event
        for event in sim.events()
    ]
    rig = sim.scene.head.rig
    pipeline, control, trial = Pipeline(rig), FixationControl(rig, Settings()), RigTrial(rig, range(4))
    tracks = pipeline.track(frames_of(Recording(rig, 0, lambda _: iter(events)))[0])
    control.update(tracks, pipeline.estimate(tracks)[0])
    for event in events:
        trial.add(event)
    assert_allclose(control.command(tracks.stamp), start, atol=0.05)
    assert_allclose(trial.command(tracks.stamp), start, atol=0.05)


def exposure_errors(times, stamps):
    clock = CameraClock()
    return np.array([clock.exposed_at(round(1e9 * stamp)) / 1e9 for stamp in stamps]) - times, clock.sigma


def test_jitter_is_taken_out_of_stamps_though_frames_are_dropped():
    rng = np.random.default_rng(0)
    times = 100 + np.flatnonzero(rng.random(300) > 0.1) / 20
    errors, sigma = exposure_errors(times, times + rng.normal(0, 0.002, len(times)))
    assert errors[100:].std() < 0.0006
    assert sigma == pytest.approx(errors[100:].std(), rel=0.5)


def test_stamps_are_believed_when_the_frame_rate_changes():
    times = 100 + np.cumsum(np.repeat([1 / 30, 1 / 19, 1 / 25], 50))
    assert np.abs(exposure_errors(times, times)[0]).max() < 1e-4
