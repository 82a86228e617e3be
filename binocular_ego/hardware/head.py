"""The interface that every pan-tilt back end has."""

from __future__ import annotations

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.errors import SettingsError
from binocular_ego.rig.tree import Joint
from binocular_ego.sensors.events import JointEvent
from binocular_ego.settings import HeadSettings


@dataclass(frozen=True)
class HeadContext:
    """What a back end is built from.

    Attributes:
        joints: the steered joints, as the URDF gives them, in the order of the commands.
        clock: the time in nanoseconds, on the clock that stamps the images.
        node: the ROS node, if there is one.
    """

    joints: Sequence[Joint]
    settings: HeadSettings
    clock: Callable[[], int] = time.time_ns
    node: Any = None

    def words(self, name: str) -> list[str]:
        return str(getattr(self.settings, name)).replace(",", " ").replace(";", " ").split()

    def numbers(self, name: str, default: Sequence[float]) -> Array:
        """A setting that lists one number for each joint."""
        try:
            values = np.array([float(word) for word in self.words(name)] or default)
        except ValueError:
            values = np.zeros(0)
        if len(values) != len(self.joints) or not np.isfinite(values).all():
            names = ", ".join(joint.name for joint in self.joints)
            raise SettingsError(
                f"The setting head.{name} must list {len(self.joints)} numbers, for {names}. Correct it."
            )
        return values


class Head(ABC):
    """Angles are in radians, with the URDF's signs.

    Any method may raise HeadError or OSError; the head is then reopened.
    """

    publishes_joints = False  # True if the readings are on joint_states already.

    def __init__(self, context: HeadContext) -> None:
        self.context = context
        self.names = [joint.name for joint in context.joints]
        self.limits = list(context.joints)

    @abstractmethod
    def command(self, angles: Array) -> None:
        """Starts a move to these angles, and does not wait for its end."""

    @abstractmethod
    def read(self) -> list[JointEvent]:
        """The readings since the last call, each stamped with the time of its measurement."""

    @abstractmethod
    def stop(self) -> None:
        """Halts every joint where it is."""

    def close(self) -> None:  # noqa: B027
        """Releases the device."""


class Counts:
    """Converts between angles and a device's whole counts."""

    def __init__(self, context: HeadContext, per_degree: Sequence[float], signs: Sequence[float], zero: float) -> None:
        turned = context.numbers("signs", [1.0] * len(signs))
        scale = context.numbers("counts_per_degree", per_degree)
        if (np.abs(turned) != 1).any() or (scale <= 0).any():
            raise SettingsError("head.signs takes 1 or -1, and head.counts_per_degree positive numbers. Correct them.")
        self._per_radian = turned * signs * scale * math.degrees(1.0)
        self._zeros = context.numbers("zero_counts", [zero] * len(signs))

    def of(self, angles: Array) -> list[int]:
        return list((self._zeros + angles * self._per_radian).round().astype(int).tolist())

    def angles(self, counts: Sequence[float] | Array) -> Array:
        return (np.array(counts) - self._zeros) / self._per_radian

    def narrowed(self, joints: Sequence[Joint], lowest: Array, highest: Array) -> list[Joint]:
        """The joints' limits, within the device's range of counts."""
        ends = np.sort([self.angles(lowest), self.angles(highest)], axis=0).T
        return [
            Joint(joint.name, max(joint.lower, low), min(joint.upper, high), joint.max_speed)
            for joint, (low, high) in zip(joints, ends.tolist(), strict=True)
        ]
