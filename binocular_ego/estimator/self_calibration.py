"""How far to let the calibration stray from what the rig's description says.

Some of it the motion hardly reveals. A wide prior would let those parts wander on a perfect rig, and a narrow one would
leave a bad rig wrong. So the width is itself estimated, for each block, from the parts that are revealed.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.estimator.blocks import Block
from binocular_ego.estimator.factors.calibration import CalibrationPrior, calibration_vector
from binocular_ego.estimator.layout import Layout
from binocular_ego.estimator.state import CALIBRATION, ENCODER_DELAY, JOINT_OFFSETS, MOUNT, State
from binocular_ego.rig.calibration import Calibration
from binocular_ego.rig.rig import LEFT, Rig
from binocular_ego.settings import CalibrationSettings
from binocular_ego.solver.normal import inverse

_WIDTHS = np.geomspace(1.0, 0.005, 12)  # As shares of the settings' widest.
_DOUBT = 1.5  # A wider prior is kept until its log evidence is this far below the best.
_HELD = 1e-9


class SelfCalibration:
    """Attributes:
    known: each block's values before the run.
    doubts: by how much each may be wrong in a way that shows in an image.
    """

    def __init__(self, rig: Rig, settings: CalibrationSettings) -> None:
        values, sigmas = (rig.calibration or Calibration.nominal(len(rig.joints))).named()
        self.known = {block: values[block.name] for block in CALIBRATION}
        widest = {block: np.zeros_like(known) for block, known in self.known.items()}
        # A fixed pair comes from a stereo calibration, and what is left of its lenses' errors would pass for a turn.
        if settings.online == "always" or (settings.online == "auto" and rig.joints):
            widest[JOINT_OFFSETS][:], widest[MOUNT][:] = settings.offset_sigma, settings.mount_sigma
            widest[ENCODER_DELAY][:] = settings.delay_sigma * bool(rig.joints)
            widest[MOUNT][LEFT] *= not rig.is_optical  # The reported frame cannot be wrong about itself.
        self._means, self._widest = _joined(self.known), _joined(widest)
        self._known_sigmas = _joined({block: sigmas[block.name] for block in CALIBRATION}) * (self._widest > 0)
        self._kinds = _joined({block: np.full(each.shape, kind) for kind, (block, each) in enumerate(widest.items())})
        self._widths = self._widest
        self._sigmas = self._prior_sigmas(self._widths)
        self.doubts = self._split(self._sigmas)

    def prior(self) -> CalibrationPrior:
        return CalibrationPrior(np.zeros((1, 0), np.int64), self._means[None], self._prior_sigmas(self._widths)[None])

    def calibration(self, state: State) -> Calibration:
        sigmas = {block.name: each for block, each in self._split(self._sigmas).items()}
        return Calibration.of_named({block.name: state[block] for block in CALIBRATION}, sigmas)

    def learn(self, state: State, covariance: Array) -> None:
        """From an adjustment's result under the present prior. The covariance need only cover the layout's border."""
        columns, free = _joined(Layout.of(state).columns), self._widest > 0
        self._sigmas = np.sqrt(np.abs(covariance[columns, columns]))
        if not free.any():
            return
        precision = inverse(covariance[columns[free, None], columns[free]], forgiving=True)
        # What is not known of a value often cancels against another, and then never shows in an image.
        doubts = self._sigmas.copy()
        doubts[free] = np.minimum(doubts[free], 3 / np.sqrt(np.abs(precision.diagonal())))
        self.doubts = self._split(doubts)
        pull = precision @ (calibration_vector(state) - self._means)[free]
        evidence = precision - np.diag(self._prior_sigmas(self._widths)[free] ** -2)
        for kind in np.unique(self._kinds[free]):
            trials = np.where(self._kinds == kind, np.outer(_WIDTHS, self._widest), self._widths)
            sigmas = self._prior_sigmas(trials)[:, free, None]
            systems, pulls = np.eye(len(pull)) + sigmas * evidence * sigmas.swapaxes(1, 2), sigmas * pull[:, None]
            merits = (np.sum(pulls * np.linalg.solve(systems, pulls), axis=(1, 2)) - np.linalg.slogdet(systems)[1]) / 2
            self._widths = trials[np.argmax(merits >= merits.max() - _DOUBT)]

    def _prior_sigmas(self, widths: Array) -> Array:
        return np.hypot(widths, self._known_sigmas) + _HELD

    def _split(self, vector: Array) -> dict[Block, Array]:
        return {
            block: vector[self._kinds == kind].reshape(self.known[block].shape)
            for kind, block in enumerate(CALIBRATION)
        }


def _joined(parts: Mapping[Block, Array]) -> Array:
    return np.concatenate([parts[block].ravel() for block in CALIBRATION])
