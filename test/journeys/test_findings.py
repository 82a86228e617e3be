"""Each fault is named first, and the path is right or its sigma admits that it is not."""

import json
from dataclasses import replace
from functools import partial

import cv2
import numpy as np
import pytest
from support import spoilers
from support.clips import Clip, errors_of, frames_of, on, simulation, small_scene
from support.faulty import IN_RECORDING, IN_SCENE, ONLY_FIXED, judge, simulated

from binocular_ego import Pipeline, Settings, open_recording, run_recording
from binocular_ego.findings import RANKS
from binocular_ego.geometry import rotations
from binocular_ego.io.tables.trajectories import read_poses
from binocular_ego.report import evaluation
from binocular_ego.sim import gaze_script, routes, scenes
from binocular_ego.sim.flaws import with_head
from binocular_ego.sim.head import Head, random_camera
from binocular_ego.sim.simulation import Simulation
from binocular_ego.sim.trials import with_faults

FAULTS = IN_RECORDING | IN_SCENE
# The most final error, in percent, where a fifth of the frames or of the picture is gone. Elsewhere it is 2.
LIMITS = {"frozen, both": 10, "gap": 10, "dark": 10, "cropped": 10}
BOTH_KINDS = {"sound", "deck", "swapped", "out of step"}
CASES = [(fault, True) for fault in FAULTS if fault not in ONLY_FIXED]
CASES += [(fault, False) for fault in FAULTS if fault in ONLY_FIXED | BOTH_KINDS]


@pytest.mark.parametrize(("fault", "is_steered"), CASES)
def test_the_true_cause_comes_first(fault, is_steered, tmp_path):
    verdict = judge(*simulated(fault, is_steered, seed=40, duration=4.0), tmp_path)
    assert (verdict.codes or [None])[0] == FAULTS[fault][0]
    assert verdict.is_refused == (fault == "swapped")
    assert "moving_object" not in verdict.codes
    if not verdict.is_refused:
        assert 0 < verdict.sigmas < 3
        assert verdict.error < LIMITS.get(fault, 2)


@pytest.mark.parametrize("seed", [301, 303])
def test_a_slow_pair_that_is_out_of_step_is_repaired(seed, tmp_path):
    verdict = judge(*simulated("out of step", False, seed, duration=5.0), tmp_path)
    assert verdict.codes == ["camera_sync"] and verdict.error < 0.5
    assert "out of step" in verdict.summary["findings"][0]["message"]


@pytest.mark.parametrize(
    ("name", "code", "limit"),
    [
        ("plain", None, 1.2),
        ("zero-stamp", "stamps", 1.2),
        ("nominal-tf", "stereo_calibration", 1.5),
        ("deck", "rig_in_view", 2.5),
        ("out-of-step", "camera_sync", 2.5),
        ("frozen", "frozen_images", 5),
        ("gap", "time_gap", 5),
        ("resized", "lens", 2.5),
        ("projector", "projector", 2.5),
    ],
)
def test_recorded_faults(name, code, limit, shared_data, tmp_path):
    folder = shared_data / "faults" / name
    verdict = judge(
        open_recording(folder), partial(evaluation.poses_at, read_poses(folder / "groundtruth.tum")), tmp_path
    )
    assert (verdict.codes or [None])[0] == code
    assert verdict.error < limit
    assert verdict.sigmas < 3


@pytest.mark.parametrize("seed", [42, 44])
def test_a_crossing_object_is_named_with_its_size(seed, tmp_path):
    sim = Simulation(small_scene("crowd", seed, 4.0), "auto", seed)
    first = judge(sim.recording(), sim.ground_truth, tmp_path).summary["findings"][0]
    assert first["code"] == "moving_object"
    assert "% of a view" in first["message"]


@pytest.mark.parametrize("latency", [-0.04, 0.04])
def test_early_or_late_readings_are_not_taken_for_a_reversed_joint(latency):
    sim = Simulation(with_head(small_scene("stroll", 31, 2.0), stamp_latency=latency), "auto", 31)
    assert run_recording(sim.recording()).summary["findings"][0]["code"] == "encoder_delay"


def test_the_command_and_the_files_show_the_same_findings_gravest_first(clip, cli, tmp_path):
    messages = clip.messages()
    lefts = on(messages, "left/image_raw/compressed")
    lefts[3].data = np.zeros(50, np.uint8)
    for message in lefts[12:18]:
        message.data = lefts[11].data
    status, out, error = cli("run", clip.write(tmp_path / "bag", messages), "--out", tmp_path)
    summary, report = json.loads((tmp_path / "summary.json").read_text()), (tmp_path / "report.html").read_text()
    assert status == 0
    assert [each["code"] for each in summary["findings"]] == ["frozen_images", "damaged_images"]
    assert summary["advice"] == [each["message"] for each in summary["findings"]]
    assert 0 <= (out + error).find("6 left pictures") < (out + error).find("1 left images were damaged")
    assert 0 <= report.find("6 left pictures") < report.find("1 left images were damaged")


def test_the_manual_lists_every_code(request):
    manual = "".join((request.config.rootpath / "docs" / page).read_text() for page in ("findings.md", "imu.md"))
    assert [code for code in RANKS if f"`{code}`" not in manual] == []


@pytest.mark.parametrize(("topics", "index"), [(["compressed"], 16), (["compressed"], 0), (["joint_states"], 40)])
def test_a_stamp_of_zero_costs_only_its_own_message(topics, index, clip, tmp_path):
    messages = clip.messages()
    for message in on(messages, *topics)[index : index + 2]:
        message.header.stamp.sec = message.header.stamp.nanosec = 0
    result = run_recording(open_recording(clip.write(tmp_path / "bag", messages)))
    assert {each["code"] for each in result.summary["findings"]} == {"stamps"}
    assert len(result.trajectory.stamps) >= len(clip.sim.ground_truth().stamps) - 1
    assert errors_of(result.trajectory, clip.sim).final_error_percent < 0.5


def test_the_stereo_calibration_overrules_a_nominal_description(tmp_path):
    turn = np.radians([0.2, 0.8, -0.3])
    scene = with_head(with_faults(small_scene("lab", 4, 1.0), ["bolted"], 4), mounts=((0, 0, 0), tuple(turn)))
    clip = Clip(Simulation(scene, "fixed", 4))
    messages = clip.messages()
    for info in on(messages, "right/camera_info"):
        info.r[:], info.p[3] = rotations.exp(turn).ravel(), -info.p[0] * clip.head.baseline
    result = run_recording(open_recording(clip.write(tmp_path / "bag", messages)))
    (finding,) = result.summary["findings"]
    assert finding["code"] == "stereo_calibration"
    assert "by 0.88 degrees" in finding["message"]
    assert errors_of(result.trajectory, clip.sim).final_error_percent < 0.5


def test_masks_keep_tracks_off_the_black_part(clip, cli, refusal, tmp_path):
    bag, mask = clip.write(tmp_path / "bag"), np.full((240, 320), 255, np.uint8)
    mask[150:] = 0
    cv2.imwrite(str(left := tmp_path / "left mask.png"), mask)
    recording = open_recording(bag, settings=Settings().updated({"input.left_mask": str(left)}))
    rows = [
        [view.pixels[:, 1].max() for view in tracks.views]
        for tracks, _ in Pipeline(recording.rig).run(frames_of(recording))
    ]
    assert np.max(rows, axis=0)[0] < 150 < 200 < np.max(rows, axis=0)[1]

    command = ["run", bag, "--out", tmp_path / "out", "--right-mask"]
    assert cli(*command, left)[0] == 0
    cv2.imwrite(str(left), 255 - mask)
    assert "right mask hides 62% of the picture" in "".join(cli(*command, left)[1:])
    assert "is missing" in refusal(*command, tmp_path / "none.png")
    for words, picture in {"160 x 120": mask[::2, ::2], "all black": 0 * mask}.items():
        cv2.imwrite(str(left), picture)
        assert words in refusal(*command, left)


def test_a_pose_that_is_lost_slows_down():
    sim = simulation("stroll", "auto", seed=7, duration=1.3)
    pipeline = Pipeline(sim.scene.head.rig)
    frames = frames_of(sim.recording())
    positions = [pipeline.process(frame).pose[:3, 3] for frame in frames]
    dark = tuple(replace(view, image=0 * view.image) for view in frames[-1].views)
    for seconds in range(1, 300):
        later = frames[-1].stamp + seconds * 10**9 // 5
        last = pipeline.process(replace(frames[-1], stamp=later, views=tuple(replace(v, stamp=later) for v in dark)))
    assert np.linalg.norm(last.pose[:3, 3] - positions[-1]) < 10  # A minute at the walking pace is 55 m.


@pytest.mark.parametrize("seed", [100, 101])
def test_a_scale_that_a_straight_path_hides_is_not_claimed(seed, monkeypatch, tmp_path):
    monkeypatch.setattr(gaze_script, "_APART", (0.65, 1.0))
    rng, route = np.random.default_rng(seed), routes.rolling([(5.0, 0.0)], 0.5, 0.9)
    head = Head(tuple(random_camera(rng, (), 65.0) for _ in range(2)))
    sim = Simulation(scenes.Scene(scenes._room(rng, route, 10.0), route, head, 5.0, 15.0), "independent", seed)
    verdict = judge(sim.recording(), sim.ground_truth, tmp_path)
    assert verdict.summary["frames"]["scale_unknown"] > 15
    assert verdict.sigmas < 3


def test_places_seen_before_a_crop_was_learnt_do_not_bend_the_path(tmp_path):
    verdict = judge(*simulated("cropped", False, 101), tmp_path)
    assert verdict.error < 3
    assert verdict.sigmas < 3.5


@pytest.mark.parametrize("first", [4, 7, 12])
def test_a_freeze_at_speed_is_not_taken_for_a_stop(shared_data, tmp_path, first):
    """With 3 m between frames, many tracks have a new template."""
    folder = shared_data / "faults/long-steps"
    recording = spoilers.frozen(open_recording(folder), range(first, first + 5))
    verdict = judge(recording, partial(evaluation.poses_at, read_poses(folder / "groundtruth.tum")), tmp_path)
    assert verdict.codes[0] == "frozen_images" and verdict.sigmas < 3
