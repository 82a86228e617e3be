"""Simulated joints behind the hardware interface."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from binocular_ego.arrays import SECOND, Array
from binocular_ego.hardware.head import Head, HeadContext
from binocular_ego.rig.tree import Joint
from binocular_ego.sensors.events import JointEvent
from binocular_ego.settings import HeadSettings

STEP = SECOND // 200
READING_PERIOD = 2 * STEP
_KEPT_STEPS = 20_000


@dataclass(frozen=True)
class Drive:
    """Attributes:
    latency: from a command to the start of the motion (s).
    lag: the motor's time constant (s).
    encoder_delay: how much older a reading is than its stamp (s).
    backlash: the play between a motor, which has the encoder, and its camera (rad).
    """

    encoder_step: float = math.radians(0.01)
    latency: float = 0.02
    lag: float = 0.05
    encoder_delay: float = 0.0
    backlash: float = 0.0


class SimulatedHead(Head):
    """Its time moves only when `advance` is called."""

    def __init__(self, joints: Sequence[Joint], drive: Drive, start: int, angles: Array | None = None) -> None:
        super().__init__(HeadContext(joints, HeadSettings(), lambda: self.now))
        self.now, self._drive = start, drive
        self._goal = np.zeros(len(joints)) if angles is None else angles
        self._history = deque([self._goal], maxlen=_KEPT_STEPS)
        self._outputs, self._play = self._history.copy(), drive.backlash / 2
        self._commands: deque[tuple[int, Array]] = deque()
        self._lower, self._upper, self._speeds = np.array([(j.lower, j.upper, j.max_speed) for j in joints]).T
        self._next_reading = start

    def command(self, angles: Array) -> None:
        self._commands.append(
            (self.now + round(self._drive.latency * SECOND), np.clip(angles, self._lower, self._upper))
        )

    def stop(self) -> None:
        self._commands.clear()
        self._goal = self._history[-1]

    def read(self) -> list[JointEvent]:
        stamps, step = range(self._next_reading, self.now + 1, READING_PERIOD), self._drive.encoder_step
        self._next_reading += len(stamps) * READING_PERIOD
        delay = round(self._drive.encoder_delay * SECOND)
        return [
            JointEvent(t, self.names, (np.round(self._at(self._history, t - delay) / step) * step).tolist())
            for t in stamps
        ]

    def advance(self, stamp: int) -> None:
        while self.now < stamp:
            while self._commands and self._commands[0][0] <= self.now:
                self._goal = self._commands.popleft()[1]
            speeds = np.clip((self._goal - self._history[-1]) / self._drive.lag, -self._speeds, self._speeds)
            self._history.append(self._history[-1] + speeds * STEP / SECOND)
            self._outputs.append(
                np.clip(self._outputs[-1], self._history[-1] - self._play, self._history[-1] + self._play)
            )
            self.now += STEP

    def angles(self, stamp: int) -> Array:
        """Where the gears' output shafts truly were."""
        return self._at(self._outputs, stamp)

    def _at(self, history: deque[Array], stamp: int) -> Array:
        steps, share = divmod(min(max((self.now - stamp) / STEP, 0), len(history) - 1), 1)
        newer = history[-1 - int(steps)]
        return newer + share * (history[-2 - int(steps)] - newer) if share else newer
