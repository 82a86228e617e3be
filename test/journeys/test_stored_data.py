"""What users stored with a release still opens. Each folder of `stored/` was written by the release of its name."""

import json
from collections import Counter
from io import BytesIO
from pathlib import Path

import numpy as np
import pytest
import yaml
from rosbags.highlevel import AnyReader
from rosbags.typesys import get_types_from_msg
from support.clips import errors_of

import binocular_ego as be
from binocular_ego.estimator.state import MOUNT
from binocular_ego.io.results.window_updates import window_bytes, window_of
from binocular_ego.io.tables.trajectories import read_poses

OLD, SECOND = (Path(__file__).parents[1] / "stored" / release for release in ("239e4f4", "374bd55"))


@pytest.mark.parametrize("name", ["settings", "robot", "wearable"])
def test_every_setting_keeps_its_value(name):
    settings, written = be.read_settings(OLD / f"{name}.yaml"), yaml.safe_load((OLD / f"{name}.yaml").read_text())
    for section, values in written.items():
        for key, value in values.items() if isinstance(values, dict) else ():
            assert getattr(getattr(settings, section), key) == (
                ", ".join(map(str, value)) if isinstance(value, list) else value
            )


def test_its_programs_run_with_its_settings_and_calibration(clip, tmp_path):
    settings = be.read_settings(f"{OLD}/settings.yaml").updated({"calibration.file": str(OLD / "calibration.yaml")})
    recording = be.open_recording(clip.write(tmp_path / "bag"), settings=settings)
    result = be.run_recording(recording, tmp_path, settings)
    pipeline = be.Pipeline(recording.rig, settings)
    states = [pipeline.process(frame).state for frame in recording.frames(settings.rig, Counter())]
    assert states[-1] == be.TrackingState.TRACKING
    assert errors_of(result.trajectory, clip.sim).ate_m < 0.005
    assert recording.rig.calibration.values["joint_offsets"][0, 0] == pytest.approx(2.11277e-05)

    old = json.loads((OLD / "results/summary.json").read_text())
    for key, value in old.items():
        assert not isinstance(value, dict) or set(value) <= set(result.summary[key]), key
        assert type(value) is type(result.summary[key]), key
    headers = [(folder / "uncertainty.csv").read_text().split()[0] for folder in (OLD / "results", tmp_path)]
    assert headers[1].startswith(headers[0])
    for name in ("trajectory.tum", "odometry.tum"):
        np.testing.assert_allclose(
            read_poses(tmp_path / name).poses, read_poses(OLD / "results" / name).poses, atol=0.02
        )


def test_its_results_open(cli, tmp_path):
    results = OLD / "results"
    assert cli("export", results, "--out", tmp_path / "bag")[0] == 0
    assert cli("evaluate", results / "odometry.tum", results / "trajectory.tum")[0] == 0
    assert be.read_cloud(results / "map.ply").covariances.shape[1:] == (3, 3)


def test_the_second_releases_map_and_calibration_serve_a_run(clip, tmp_path):
    files = {"map.file": str(SECOND / "lab.map"), "calibration.file": str(SECOND / "calibration.yaml")}
    settings = be.Settings().updated(files)
    result = be.run_recording(be.open_recording(clip.write(tmp_path / "bag"), settings=settings), settings=settings)
    assert result.summary["localised"]
    assert errors_of(result.trajectory, clip.sim).ate_m < 0.01


def test_a_window_of_format_4_opens_whole():
    data = (SECOND / "window.npz").read_bytes()
    old, new = np.load(BytesIO(data)), np.load(BytesIO(window_bytes(window := window_of(data, 4))))
    new = dict(new)
    for added in ("coasting_covariance", "depth_sigma"):
        assert not new.pop(f".snapshot.{added}").any()  # That format had none.
    before, after = (np.sort(np.concatenate([each.ravel() for each in arrays.values()])) for arrays in (old, new))
    np.testing.assert_array_equal(after, before)
    np.testing.assert_array_equal(window.calibration.values["mount"], window.state[MOUNT])
    with pytest.raises(be.BinocularEgoError, match="format 3"):
        window_of(data, 3)


def test_the_messages_in_its_bag_have_todays_fields():
    with AnyReader([OLD / "bag"]) as bag:
        recorded = {name: fields for name, fields in bag.typestore.fielddefs.items() if "binocular_ego" in name}
    assert len(recorded) == 5
    for name, fields in recorded.items():
        text = (OLD.parents[2] / "interfaces/msg" / f"{Path(name).name}.msg").read_text()
        assert get_types_from_msg(text, name)[name] == fields
