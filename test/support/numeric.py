import numpy as np
from hypothesis import strategies

seeds = strategies.integers(0, 2**32 - 1).map(np.random.default_rng)


def numeric_jacobian(function, size, step=1e-6):
    """Central differences of a function of a step; the unknowns are the last axis."""
    return np.stack([(function(step * axis) - function(-step * axis)) / (2 * step) for axis in np.eye(size)], axis=-1)
