"""How far to let the calibration stray from what the rig's description says.

Some of it the motion hardly reveals. A wide prior would let those parts wander on a perfect rig, and a narrow one would
leave a bad rig wrong. So the width is itself estimated, for each kind of value, from the parts that are revealed.
"""

from __future__ import annotations

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.estimation import factors
from binocular_ego.rig.calibration import DELAY, MOUNTS, OFFSETS, Calibration
from binocular_ego.rig.rig import Rig
from binocular_ego.settings import CalibrationSettings
from binocular_ego.solver.normal import Factors, inverse

_WIDTHS = np.geomspace(1.0, 0.005, 12)  # As shares of the settings' widest.
_DOUBT = 1.5  # A wider prior is kept until its log evidence is this far below the best.
_HELD = 1e-9


class SelfCalibration:
    def __init__(self, rig: Rig, settings: CalibrationSettings) -> None:
        self.known = rig.calibration or Calibration.nominal(len(rig.joints))
        self._widest = np.zeros(len(self.known.values))
        # A fixed pair comes from a stereo calibration, and what is left of its lenses' errors would pass for a turn.
        if settings.online == "always" or (settings.online == "auto" and rig.joints):
            self._widest[OFFSETS], self._widest[MOUNTS] = settings.offset_sigma, settings.mount_sigma
            self._widest[DELAY] = settings.delay_sigma * bool(rig.joints)
            self._widest[MOUNTS][: 3 * rig.is_optical] = 0.0  # The reported frame cannot be wrong about itself.
        self._widths = self._widest.copy()
        self.sigmas = self.doubts = self._prior_sigmas(self._widths)

    def factors(self, calibration: Array) -> Factors:
        return factors.independent(
            calibration - self.known.values, self._prior_sigmas(self._widths), np.arange(len(calibration))
        )

    def learn(self, calibration: Array, covariance: Array) -> None:
        """From an adjustment's result under the present prior."""
        self.sigmas, free = np.sqrt(np.abs(covariance.diagonal())), self._widest > 0
        if not free.any():
            return
        precision = inverse(covariance[free][:, free], forgiving=True)
        # What is not known of a value often cancels against another, and then never shows in an image.
        self.doubts = self.sigmas.copy()
        self.doubts[free] = np.minimum(self.sigmas[free], 3 / np.sqrt(np.abs(precision.diagonal())))
        pull = precision @ (calibration - self.known.values)[free]
        evidence = precision - np.diag(self._prior_sigmas(self._widths)[free] ** -2)
        for kind in (MOUNTS, OFFSETS, DELAY):
            if not free[kind].any():
                continue
            trials = np.tile(self._widths, (len(_WIDTHS), 1))
            trials[:, kind] = np.outer(_WIDTHS, self._widest[kind])
            sigmas = self._prior_sigmas(trials)[:, free]
            systems, pulls = (
                np.eye(len(pull)) + sigmas[:, :, None] * evidence * sigmas[:, None],
                (sigmas * pull)[:, :, None],
            )
            merits = (np.sum(pulls * np.linalg.solve(systems, pulls), axis=(1, 2)) - np.linalg.slogdet(systems)[1]) / 2
            self._widths = trials[np.argmax(merits >= merits.max() - _DOUBT)]

    def _prior_sigmas(self, widths: Array) -> Array:
        return np.hypot(widths, self.known.sigmas * (self._widest > 0)) + _HELD
