"""How much the body accelerates along and about each of its own axes.

A wheeled robot hardly rolls or bounces, and a wearer does. Where the cameras see a single edge, that decides which of
the motions that fit it is taken. Differences of noisy poses would show only the noise, so a bank of constant-velocity
Kalman filters runs on each axis, one for each level of white acceleration, and their likelihoods are compared.
"""

from __future__ import annotations

import math

import numpy as np

from binocular_ego.arrays import Array

_SHARES = np.geomspace(0.005, 1.0, 12)[:, None]  # Of the settings' accelerations.
# Seconds: a long one for the usual level, and a short for a manoeuvre.
_MEMORIES = np.array([10.0, 0.4])[:, None, None]
_MARGIN = 2.0  # A level is ruled out when its log likelihood is this far below the best.
# Few bodies turn as briskly as they can, so an angular level above a quarter of the most needs some evidence.
_LOG_PRIORS = np.where(_SHARES > 0.25, -1.25 * _MARGIN, 0.0) * np.repeat([0, 1], 3)
_DEGREES_OF_FREEDOM = 5.0  # Of the innovations' Student's t distribution.


class AccelerationLevels:
    def __init__(self, most: Array) -> None:
        self._levels = _SHARES * most
        self._log_likelihoods = np.zeros((2, *self._levels.shape))
        self.restart()

    def restart(self) -> None:
        """After a gap. What was learnt of the levels stays."""
        zeros = np.zeros_like(self._levels)
        self._offsets = self._velocities = zeros  # From the newest measured pose.
        self._covariances = zeros, zeros, zeros + self._levels[-1] ** 2

    def forget_turns(self) -> None:
        self._log_likelihoods[..., 3:] = 0.0

    def add(self, step: Array, variances: Array, seconds: float) -> None:
        """Takes the (6,) step to a new pose, and that pose's variances."""
        noise = self._levels**2 * seconds
        # Each filter's covariance: of the position, of the position with the velocity, and of the velocity.
        pp, pv, vv = self._covariances
        pp, pv, vv = pp + seconds * (2 * pv + seconds * (vv + noise / 3)), pv + seconds * (vv + noise / 2), vv + noise
        innovations = step - self._offsets - self._velocities * seconds
        innovation_variances = pp + variances
        self._log_likelihoods *= np.exp(-seconds / _MEMORIES)
        self._log_likelihoods -= (
            np.log(innovation_variances)
            + (_DEGREES_OF_FREEDOM + 1) * np.log1p(innovations**2 / innovation_variances / _DEGREES_OF_FREEDOM)
        ) / 2
        one_less_gain = variances / innovation_variances
        self._offsets = -one_less_gain * innovations
        self._velocities = self._velocities + pv / innovation_variances * innovations
        self._covariances = one_less_gain * pp, one_less_gain * pv, vv - pv**2 / innovation_variances

    @property
    def densities(self) -> Array:
        """(6,) in m/s^1.5 and rad/s^1.5: the most that the long memory allows, or the least that a manoeuvre needs."""
        log_posteriors = self._log_likelihoods + _LOG_PRIORS
        usual, manoeuvre = log_posteriors > log_posteriors.max(axis=1, keepdims=True) - _MARGIN
        return np.maximum((self._levels * usual).max(axis=0), np.where(manoeuvre, self._levels, math.inf).min(axis=0))
