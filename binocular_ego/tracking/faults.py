"""Faults of the rig that the images prove, and that tracking cannot go on with."""

from __future__ import annotations

from dataclasses import dataclass, replace

from binocular_ego.errors import RigError
from binocular_ego.findings import Finding
from binocular_ego.rig.rig import RIGHT
from binocular_ego.sensors.events import Event, ImageEvent, JointEvent


@dataclass(frozen=True)
class Repair:
    """The right pictures from the stamp `since` on were taken `right_delay` later, and some joints read backwards."""

    right_delay: int = 0
    since: int = 0
    reversed_joints: tuple[str, ...] = ()

    def __call__(self, event: Event) -> Event:
        if isinstance(event, ImageEvent) and event.side == RIGHT and event.stamp >= self.since:
            return replace(event, stamp=event.stamp + self.right_delay)
        if isinstance(event, JointEvent) and len(event.names) == len(event.positions):
            readings = zip(event.names, event.positions, strict=True)
            return replace(event, positions=[-each if name in self.reversed_joints else each for name, each in readings])
        return event


class RigFault(RigError):
    """Whoever holds the events can start again with the `repair`, if there is one."""

    def __init__(self, code: str, message: str, repair: Repair | None = None) -> None:
        super().__init__(message)
        self.finding, self.repair = Finding(code, message), repair
