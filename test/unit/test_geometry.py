import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from support.numeric import numeric_jacobian, seeds

from binocular_ego.arrays import contains
from binocular_ego.geometry import poses, rotations
from binocular_ego.mapping.bending import bend_through, smoothed_variances


def random_poses(rng, count):
    return poses.from_vector(rng.normal(size=(count, 6)))


@given(seeds)
def test_rotations_agree_with_scipy_from_tiny_angles_to_a_half_turn(rng):
    axes = Rotation.random(5, random_state=rng).apply([1, 0, 0])
    rotvecs = axes * np.array([0, 1e-9, 1, 3, np.pi - 1e-7])[:, None]
    matrices = rotations.exp(rotvecs)
    assert_allclose(matrices, Rotation.from_rotvec(rotvecs).as_matrix(), atol=1e-12)
    assert_allclose(rotations.log(matrices), rotvecs, atol=1e-9)
    assert_allclose(rotations.from_quat_xyzw(rotations.quat_xyzw(matrices)), matrices, atol=1e-12)
    angles = rng.uniform(-3, 3, 3)
    assert_allclose(rotations.from_rpy(*angles), Rotation.from_euler("xyz", angles).as_matrix(), atol=1e-12)


@given(seeds)
def test_poses_form_a_group_and_minus_undoes_plus(rng):
    a, b = random_poses(rng, 2)
    assert_allclose(a @ poses.inverse(a), np.eye(4), atol=1e-12)
    assert_allclose(a @ poses.between(a, b), b, atol=1e-12)
    assert_allclose(poses.plus(a, poses.minus(b, a)), b, atol=1e-9)


@given(seeds)
def test_tangent_jacobians(rng):
    body, offset = random_poses(rng, 2)
    carried = numeric_jacobian(lambda step: poses.minus(poses.plus(body, step) @ offset, body @ offset), 6)
    assert_allclose(poses.carry_tangents(body[:3, :3] @ offset[:3, 3]), carried, atol=1e-6)


@given(seeds)
def test_the_nearest_rotation_is_never_a_reflection(rng):
    assert_allclose(np.linalg.det(rotations.nearest(rng.normal(size=(8, 3, 3)))), 1.0)


@given(seeds)
def test_a_bent_path_meets_both_ends(rng):
    start, end = random_poses(rng, 2)
    assert_allclose(
        bend_through(random_poses(rng, 5), np.array([0, 4]), np.array([start, end]), rng.random(5))[[0, -1]],
        [start, end],
        atol=1e-9,
    )


@given(seeds)
def test_sure_steps_on_either_side_of_a_loss_are_not_bent(rng):
    path, weights = random_poses(rng, 6), np.array([0, 0, 0, 1.0, 0, 0])
    bent = bend_through(path, np.array([0, 5]), random_poses(rng, 2), weights)
    steps = [poses.between(each[:-1], each[1:])[weights[1:] == 0] for each in (bent, path)]
    assert_allclose(*steps, atol=1e-6)


def test_a_turn_in_the_dark_is_not_put_into_its_last_step():
    """Coasting goes straight on, with a variance that grows as the cube of the time."""
    frames = np.arange(50)
    is_lost = (frames > 2) & (frames < 47)
    coasted = poses.from_vector(np.outer(frames, [0.06, 0, 0, 0, 0, 0]))
    end = coasted[-1] @ poses.from_vector(np.array([-1.0, 2.0, 0, 0, 0, 1.0]))
    variances = 1e-4 + is_lost * (frames - 2.0) ** 2 / 1e3
    weights = smoothed_variances(variances, is_lost)
    bent = bend_through(coasted, frames[[0, -1]], np.array([coasted[0], end]), weights)
    assert weights.sum() == pytest.approx(variances.sum())
    assert_allclose(poses.between(*bent[45:47]), poses.between(*coasted[45:47]), atol=0.02)


@pytest.mark.parametrize("shapes", [((), ()), ((3,), ()), ((), (3,)), ((3,), (3,)), ((2, 1), (3,)), ((0,), ())])
def test_pose_operations_broadcast(shapes):
    rng = np.random.default_rng(0)
    first, second = (poses.from_vector(rng.normal(size=(*shape, 6))) for shape in shapes)
    assert_allclose(poses.between(first, second), np.linalg.inv(first) @ second, atol=1e-12)
    moved = poses.plus(second, poses.minus(first, second))
    assert_allclose(moved, np.broadcast_to(first, moved.shape), atol=1e-12)


@given(seeds)
def test_contains_agrees_with_numpy(rng):
    values, wanted = (rng.integers(-20, 20, rng.integers(30)) for _ in range(2))
    assert (contains(np.sort(values), wanted) == np.isin(wanted, values)).all()


@pytest.mark.parametrize("turn", [-0.2, 0.05])
def test_a_steady_turn_has_no_sideways_speed(turn):
    step = poses.from_vector(np.array([np.sin(turn) / turn, (1 - np.cos(turn)) / turn, 0, 0, 0, turn]))
    twist = poses.to_twist(step)
    np.testing.assert_allclose(twist[1:], [0, 0, 0, 0, turn], atol=1e-12)
    assert twist[0] == pytest.approx(1, abs=0.002)
