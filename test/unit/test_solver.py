import numpy as np
from hypothesis import given
from numpy.testing import assert_allclose
from support.numeric import seeds

from binocular_ego.solver.normal import inverse
from binocular_ego.solver.pattern import FIXED, Pattern
from binocular_ego.solver.schur import Elimination, Linearisation


def random_linearisation(rng, cameras=5, points=30, size=4):
    """With the same problem as one dense Jacobian, cameras first."""
    seen = np.concatenate([rng.permutation(np.arange(FIXED, cameras))[:3] for _ in range(points)])
    pattern = Pattern(np.arange(points + 1) * 3, seen, cameras)
    parts = [rng.normal(size=(len(seen), 2, *shape)) for shape in ((), (size,), (3,))]
    jacobian = np.zeros((len(seen), 2, cameras * size + 3 * points))
    for n, (camera, point) in enumerate(zip(seen, pattern.points, strict=True)):
        if camera != FIXED:
            jacobian[n, :, camera * size :][:, :size] = parts[1][n]
        jacobian[n, :, cameras * size + 3 * point :][:, :3] = parts[2][n]
    return Linearisation(pattern, *parts, np.zeros((points, 2))), jacobian.reshape(2 * len(seen), -1)


@given(seeds)
def test_the_schur_complement_equals_the_dense_one(rng):
    linearisation, jacobian = random_linearisation(rng)
    hessian, gradient = jacobian.T @ jacobian, jacobian.T @ linearisation.residuals.ravel()
    gain = hessian[:20, 20:] @ np.linalg.inv(hessian[20:, 20:])
    elimination = Elimination(linearisation)
    assert_allclose(elimination.dense(), hessian[:20, :20] - gain @ hessian[20:, :20], atol=1e-7)
    assert_allclose(elimination.gradient.ravel(), gradient[:20] - gain @ gradient[20:], atol=1e-7)


def test_a_forgiving_inverse_is_unsure_of_what_round_off_has_lost():
    """Each unknown is well known if the other is held, but their sum is not known at all."""
    covariance = inverse(1e8 * np.array([[1.0, -1.001], [-1.001, 1.0]]), forgiving=True)
    assert covariance.sum() > 1000 * 1e-8 > 100 * covariance[0] @ [1, -1] > 0
