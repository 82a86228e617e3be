"""Cheap, carelessly calibrated heads: the path stays right, and the flaw is measured."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import yaml
from support.clips import Clip, errors_of, simulation, small_scene

from binocular_ego import Pipeline, Settings, open_recording, run_recording
from binocular_ego.errors import RigError
from binocular_ego.io.calibration.corrections import calibrated, write_calibration
from binocular_ego.messages import JointReading, StereoFrame, View
from binocular_ego.rig.calibration import Calibration
from binocular_ego.run.steered import steer_over
from binocular_ego.sensors.events import ImageEvent
from binocular_ego.sim.flaws import with_head
from binocular_ego.sim.scenes import make_scene
from binocular_ego.sim.simulation import Simulation
from binocular_ego.sim.trials import with_faults


def flawed(*flaws, name="stroll", seed=60, duration=6.0, **head):
    scene = with_head(with_faults(small_scene(name, seed, duration), flaws, seed), **head)
    return Simulation(scene, "fixed" if scene.head.is_bolted else "auto", seed)


def found_in(sim, limit):
    """The calibration's sections, each as values by name, from a run whose final error is below `limit` percent."""
    result = run_recording(sim.recording())
    errors = errors_of(result.trajectory, sim)
    assert errors.final_error_percent < limit
    assert errors.ate_m < 0.01
    assert result.summary["frames"]["lost"] <= 2  # The first gaze shift can come before its calibration is known.
    return values_of(result.summary["calibration"])


def values_of(document):
    sections = {
        name: section for name, section in document.items() if isinstance(section, dict) and "width" not in section
    }
    return {name: {key: entry["value"] for key, entry in section.items()} for name, section in sections.items()}


def readouts(found):
    return [found["timing"][f"{side}_readout"] for side in ("left", "right")]


@pytest.mark.parametrize(
    ("kind", "readout"), [([], 0.025), (["bolted"], 0.025), (["bolted"], -0.015)], ids=["steered", "fixed", "upwards"]
)
def test_a_rolling_shutter(kind, readout):
    assert readouts(found_in(flawed(*kind, readout=readout), 0.2)) == pytest.approx([readout] * 2, abs=0.003)


def test_two_cameras_are_not_found_to_read_their_rows_in_opposite_orders():
    """A head's first two frames can be fitted so, since each camera has joints of its own."""
    scene = replace(with_faults(make_scene("stroll", 101), ["cheap"], 101), duration=0.5)
    result = run_recording(Simulation(scene, "auto", 101).recording())
    assert readouts(values_of(result.summary["calibration"])) == pytest.approx([0.025] * 2, abs=0.01)


@pytest.mark.parametrize("seed", [60, 61])
def test_a_cheap_head_whose_first_gaze_shift_comes_from_rest(seed):
    """Until then, nothing shows the late stamps or the rolling shutter."""
    result = run_recording((sim := flawed("cheap", name="lab", seed=seed, duration=3.0)).recording())
    assert result.summary["frames"]["lost"] == 0
    assert errors_of(result.trajectory, sim).final_error_m < 0.02  # Round-off moves it by a few millimetres.


@pytest.mark.parametrize("seed", [0, 2, 6])
def test_a_pair_at_rest_stays_put_though_its_cameras_drift_out_of_step(seed):
    sim = simulation("still", np.zeros(4), seed, 0.7, is_bolted=True)
    start = sim.ground_truth().stamps[0]

    def drifting(event):
        if not isinstance(event, ImageEvent):
            return event
        index = round((event.stamp - start) * 15e-9)
        lag = event.side * (2_000_000 if index < 3 else -7_000_000)
        return replace(event, stamp=event.stamp + lag, decode=lambda: sim.image(event.side, 0.08 * (index + 1)))

    assert np.abs(run_recording(sim.recording().mapped(drifting)).trajectory.poses[:, :3, 3]).max() < 0.001


@pytest.mark.parametrize("kind", [[], ["bolted"]], ids=["steered", "fixed"])
def test_wrong_lenses(kind):
    sim = flawed(*kind, "lens")
    found = found_in(sim, 0.3)
    for side, (focal, _, _, k1, *_) in zip(("left", "right"), sim.scene.head.lens_errors, strict=True):
        assert found[f"{side}_lens"]["focal"] == pytest.approx(focal, abs=0.002)
        assert found[f"{side}_lens"]["k1"] == pytest.approx(k1, abs=0.004)


@pytest.mark.parametrize("degrees", [(1, 0, 0), (0, -1, 0), (0, 1, 0), (0, 0, 1)])
def test_a_pair_that_is_a_degree_out(degrees):
    found = found_in(flawed("bolted", duration=4.0, mounts=((0, 0, 0), tuple(np.radians(degrees)))), 0.3)
    assert np.degrees(list(found["right_mount"].values())) == pytest.approx(degrees, abs=0.25)


def test_wrong_joint_gains():
    sim = flawed("gains", name="lab", duration=8.0)
    pans = list(found_in(sim, 0.2)["joint_gains"].values())[::2]
    assert pans == pytest.approx(sim.scene.head.gains[::2], abs=0.002)


def test_a_cheap_steered_head():
    found = found_in(flawed("cheap"), 0.3)
    assert found["timing"]["encoder_delay"] == pytest.approx(-0.03, abs=0.002)
    tilts = list(found["joint_backlash"].values())[1::2]  # They reverse at every stride, and the pans seldom do.
    assert np.degrees(tilts) == pytest.approx([0.3] * 2, abs=0.1)


def test_a_stamp_of_the_first_row():
    found = found_in(flawed("shutter", stamp_latency=-0.0125), 0.2)
    assert found["timing"]["encoder_delay"] == pytest.approx(0.0125, abs=0.002)


def test_late_stamps_during_a_gaze_shift_are_not_taken_for_a_swap():
    """The pans' zeros are off too, so that the still views before the shift do not settle the question."""
    sim = flawed(seed=104, duration=3.0, stamp_latency=0.04, offsets=(-0.02, 0.0, 0.02, 0.0))
    found_in(sim, 1.0)


@pytest.mark.parametrize("kind", [[], ["bolted"]], ids=["steered", "fixed"])
def test_a_sound_rig_is_found_sound(kind):
    found = found_in(flawed(*kind), 0.16 if kind else 0.1)
    assert np.abs(readouts(found)).max() < 0.001
    assert np.abs([found[f"{side}_lens"]["focal"] for side in ("left", "right")]).max() < 0.001
    assert np.abs([*found["joint_offsets"].values(), *found["right_mount"].values()]).max() < 0.001


def test_an_error_that_nothing_reveals_stays_in_the_sigma():
    sim = flawed("bolted", name="still", duration=1.0, lens_errors=((0.005, 2.0, 2.0, 0, 0, 0),) * 2)
    lens = run_recording(sim.recording()).summary["calibration"]["left_lens"]
    for name, true in (("focal", 0.005), ("cx", 2.0), ("cy", 2.0)):
        assert abs(lens[name]["value"] - true) < 3 * lens[name]["sigma"]


@pytest.mark.parametrize("change", [{"width": 160, "height": 120}, {"fx": 300.0}, {"cy": 100.0}])
def test_a_file_for_other_cameras_is_refused(change, tmp_path):
    rig, file = flawed("bolted", duration=0.1).scene.head.rig, tmp_path / "pair.yaml"
    write_calibration(file, rig, Calibration.nominal(0))
    assert calibrated(rig, str(file)).calibration
    with pytest.raises(RigError, match=f"other cameras.*right_described: {next(iter(change))}"):
        calibrated(replace(rig, cameras=(rig.cameras[0], replace(rig.cameras[1], **change))), str(file))


def test_virtual_cameras_are_cut_from_the_calibrated_pair():
    turn, lens = (0.0, 0.01, 0.0), (0.0, 4.0, 0.0, 0.0, 0.0, 0.0)
    sim = flawed("bolted", duration=2.0, mounts=((0, 0, 0), turn), lens_errors=((0.0,) * 6, lens))
    values, sigmas = vars(Calibration.nominal(0)).values()
    values["mount"][1], values["lens"][1] = turn, lens
    recording = replace(sim.recording(), rig=replace(sim.scene.head.rig, calibration=Calibration(values, sigmas)))
    result = steer_over(recording, None, Settings().updated({"calibration.online": "never"}))
    assert errors_of(result.trajectory, sim).final_error_percent < 2


def test_a_cheap_pair_is_calibrated_once_and_then_held(cli, tmp_path):
    sim, file = flawed("bolted", "cheap"), tmp_path / "pair.yaml"
    bag = Clip(sim).write(tmp_path / "bag")
    assert "left_readout" in cli("calibrate", bag, "--out", file)[1]
    document = yaml.safe_load(file.read_text())
    assert document["format_version"] == 2
    assert readouts(values_of(document)) == pytest.approx([0.025] * 2, abs=0.003)

    settings = Settings().updated({"calibration.file": str(file), "calibration.online": "never"})
    result = run_recording(open_recording(bag, settings=settings), settings=settings)
    assert values_of(result.summary["calibration"]) == values_of(document)
    assert errors_of(result.trajectory, sim).final_error_percent < 0.3


@pytest.mark.parametrize("readout", [0.0, 0.025])
def test_a_pair_that_starts_at_rest_stays_there_whatever_its_shutter_and_skew(readout):
    sim = simulation("still", np.zeros(4), 2, 0.1, is_bolted=True)
    values, sigmas = vars(Calibration.nominal(0)).values()
    values["readout"][:] = readout
    rig = replace(sim.recording().rig, calibration=Calibration(values, sigmas) if readout else None)
    pictures, joints = (
        [[sim.image(side, 0.08 * k) for k in range(9)] for side in range(2)],
        JointReading(*np.zeros((4, 0))),
    )
    rng = np.random.default_rng(0)
    for first, skew in product(range(5), (0.0, 0.0018, 0.003)):
        pipeline, skews = Pipeline(rig), [skew, *rng.uniform(0, 10 * skew, 3)]
        for index, late in enumerate(skews):
            stamps = [round(1e9 * (1 + 0.08 * index - side * late)) for side in range(2)]
            views = tuple(View(stamps[side], pictures[side][first + index], joints) for side in range(2))
            assert np.abs(pipeline.process(StereoFrame(stamps[0], views)).pose[:3, 3]).max() < 0.01
