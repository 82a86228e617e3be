"""A factor graph: some frames' unknowns, and all that was measured of them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from binocular_ego.estimator.factors.base import Factor
from binocular_ego.estimator.joints import JointReadings
from binocular_ego.estimator.observations import Observations
from binocular_ego.estimator.state import State


@dataclass(frozen=True, eq=False)
class Graph:
    """It may be one keyframe, the window or a whole recording. `readings` has a row for each of the state's frames."""

    state: State
    readings: JointReadings
    observations: Observations
    factors: tuple[Factor, ...]

    @staticmethod
    def concatenate(parts: Sequence[Graph]) -> Graph:
        """From parts in order of time. Factors of one kind become one family."""
        families: dict[type[Factor], list[Factor]] = defaultdict(list)
        for part in parts:
            for family in part.factors:
                families[type(family)].append(family)
        return Graph(
            State.concatenate([part.state for part in parts]),
            JointReadings.concatenate([part.readings for part in parts]),
            Observations.concatenate([part.observations for part in parts]).by_landmark(),
            tuple(kind.concatenate(members) for kind, members in families.items()),
        )

    @property
    def measures_lengths(self) -> bool:
        """Whether a sensor other than the cameras does."""
        return any(family.measures_lengths for family in self.factors)

    def first_tied_frame(self) -> int:
        """The row of the oldest frame from which landmarks, or a sensor of lengths, carry the scale to the newest."""
        if self.measures_lengths:
            return 0
        rows, starts = self.state.rows(self.observations.frames), self.observations.starts()
        each = np.arange(len(self.state))[:, None]
        is_spanned = (rows[starts[:-1]] < each) & (each <= rows[starts[1:] - 1])
        return int(np.flatnonzero(~is_spanned.any(axis=1))[-1])

    def factors_of_oldest(self) -> tuple[tuple[Factor, ...], tuple[Factor, ...]]:
        """The factors that touch the oldest frame, and the others."""
        touching = [(family, (family.frames == self.state.stamps[0]).any(axis=1)) for family in self.factors]
        return (
            tuple(family[rows] for family, rows in touching if rows.any()),
            tuple(family[~rows] for family, rows in touching if not rows.all()),
        )
