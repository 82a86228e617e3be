"""What the odometry hands to the mapper, and what the mapper makes of it."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.points import RIG, steady_tracks

from binocular_ego import Settings
from binocular_ego.geometry import poses
from binocular_ego.io.results.window_updates import window_bytes, window_of
from binocular_ego.mapping.mapper import Mapper
from binocular_ego.odometry.methods import motion_stage

SETTINGS = Settings().updated({"adjustment.keyframes": 3, "adjustment.refine": True})


@pytest.fixture(scope="module")
def run():
    frames, truth = steady_tracks(np.random.default_rng(0), 24, np.array([0.08, 0.06, 0.0, 0.0, 0.0, -0.01]))
    stage = motion_stage(RIG, SETTINGS)
    estimates = [stage.locate(tracks) and stage.adjust() for tracks in frames]
    assert sum(bool(each.window and each.window.marginalised) for each in estimates) > 3
    return estimates, truth


def paths(estimates):
    """Smoothed, and then refined as a whole."""
    mapper = Mapper(RIG, SETTINGS)
    for estimate in estimates:
        mapper.add(estimate)
    smoothed = mapper.trajectory().poses
    mapper.refine()
    return np.array([smoothed, mapper.trajectory().poses])


def test_a_window_that_was_sent_as_bytes_gives_the_same_path(run):
    sent = [replace(each, window=each.window and window_of(window_bytes(each.window))) for each in run[0]]
    assert_array_equal(paths(sent), paths(run[0]))


@pytest.mark.parametrize("missed", [range(0), range(7), range(9, 15), range(3, 18)], ids=str)
def test_a_mapper_that_joins_late_or_misses_frames_still_has_the_path(run, missed):
    estimates, truth = run
    rows = [row for row in range(len(truth)) if row not in missed]
    for path in paths([estimates[row] for row in rows]):
        assert_allclose(path, truth[rows], atol=0.006)


def test_saving_half_way_changes_nothing_that_follows(run):
    mapper = Mapper(RIG, SETTINGS)
    for estimate in run[0]:
        mapper.add(estimate)
        if estimate is run[0][12]:
            mapper.refine()
            mapper.trajectory()
    assert_array_equal(mapper.trajectory().poses, paths(run[0])[0])


def test_steps_are_chained_in_order():
    steps = poses.from_vector(np.random.default_rng(0).normal(size=(11, 6)))
    assert_allclose(poses.chained(steps)[1:], poses.chained(steps)[:-1] @ steps[1:], atol=1e-12)
