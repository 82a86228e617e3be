"""Something large fills both views from the first frame."""

from collections import Counter
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from support.blocked import CEILING, WHOLE_ROOM, behind_a_box, steered
from support.clips import errors_of, small_scene

from binocular_ego import Pipeline, Settings
from binocular_ego.sim.scenes import make_scene
from binocular_ego.sim.simulation import Simulation
from binocular_ego.sim.trials import with_faults


def test_the_start_behind_a_leader_is_corrected():
    """benchmarks/mechanisms.py has the rate, in a closed loop. With no correction this start is 0.1 m to 0.3 m off."""
    errors = [steered(behind_a_box(seed, 0.3))[0] for seed in range(50, 53)]
    assert np.median(errors) < 0.05


def test_a_better_fit_of_the_same_still_scene_is_no_switch():
    """A rolling shutter makes the first fits poor. Mending this start would cost 9 cm."""
    sim = Simulation(with_faults(make_scene("walk", 105), ["cheap"], 105), "auto", 105)
    pipeline = Pipeline((recording := sim.recording()).rig)
    for frame in islice(recording.frames(Settings().rig, Counter()), 12):
        pipeline.process(frame)
    assert errors_of(pipeline.trajectory(), sim).final_error_m < 0.03


@pytest.mark.parametrize("seed", [9, 12, 19])
def test_a_wearer_who_was_not_misled_keeps_the_path(seed):
    """These starts are doubted, but right. A guess that the body kept its velocity would cost 0.1 m."""
    assert steered(behind_a_box(seed, 0.8, name="walk", height=1.8))[0] < 0.01


def test_a_corrected_start_survives_the_refinement():
    assert steered(behind_a_box(50, 0.3), **{"adjustment.refine": True})[0] < 0.06


def test_a_still_box_in_a_blank_room_is_not_given_up():
    """The look to one side can leave nothing in view for a few frames."""
    runs = [steered(replace(behind_a_box(seed, 0.0, WHOLE_ROOM), duration=1.5)) for seed in range(50, 54)]
    assert all(error < (3 * sigma if lost else 0.01) for error, sigma, lost, _ in runs)
    assert sum(lost > 0 for _, _, lost, _ in runs) <= 1


def test_under_a_blank_ceiling_the_first_look_ends_at_the_floor():
    tilts = steered(replace(behind_a_box(50, 0.0, CEILING, height=1.4), duration=1.5))[3][:, 1::2]
    assert tilts.max(axis=0).min() > 0.5


def test_the_cameras_rise_only_when_something_is_close():
    scenes = replace(behind_a_box(50, 0.0), duration=0.7), small_scene("lab", 50, 0.7)
    blocked, clear = (np.abs(steered(scene)[3][:, 1::2]).max(axis=0) for scene in scenes)
    assert blocked.min() > 0.45 > clear.max()
