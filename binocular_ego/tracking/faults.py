"""Faults of the rig that the images prove, and that tracking cannot go on with."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import accumulate

from binocular_ego.errors import RigError
from binocular_ego.findings import Finding
from binocular_ego.rig.rig import RIGHT
from binocular_ego.sensors.events import Event, ImageEvent, JointEvent

_MOST_REPAIRS = 6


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
            return replace(
                event, positions=[-each if name in self.reversed_joints else each for name, each in readings]
            )
        return event

    def finding(self) -> Finding:
        if self.reversed_joints:
            return Finding(
                "joint_sign",
                f"The sign of {' and '.join(self.reversed_joints)} is reversed: the images turn the other way, with a "
                "gain of about -1. Negate the joint's axis in the URDF, or set head.signs.",
            )
        return Finding(
            "camera_sync",
            f"The cameras are out of step: the right picture was taken about {abs(self.right_delay) / 1e6:.0f} ms "
            f"{'after' if self.right_delay > 0 else 'before'} the left one with the same stamp. Trigger both cameras "
            "together, or stamp each picture with the time of its exposure.",
        )


class RigFault(RigError):
    """Whoever holds the events can start again with the `repair`, if there is one."""

    def __init__(self, cause: Finding | Repair) -> None:
        self.finding = cause if isinstance(cause, Finding) else cause.finding()
        self.repair = cause if isinstance(cause, Repair) else None
        super().__init__(self.finding.message)

    def __reduce__(self) -> tuple[type[RigFault], tuple[Finding | Repair]]:
        return RigFault, (self.repair or self.finding,)


@dataclass(frozen=True)
class Repairs:
    """Those that were made so far. More than a few show that the fault is of another kind."""

    made: tuple[Repair, ...] = ()

    def __call__(self, event: Event) -> Event:
        for repair in self.made:
            event = repair(event)
        return event

    def extended(self, fault: RigFault) -> Repairs:
        if fault.repair is None or len(self.made) == _MOST_REPAIRS:
            raise fault
        return Repairs((*self.made, fault.repair))

    def findings(self) -> tuple[Finding, ...]:
        delays = [0, *accumulate(each.right_delay for each in self.made)]
        totals = (
            Repair(max(delays, key=abs)),
            Repair(reversed_joints=sum((each.reversed_joints for each in self.made), ())),
        )
        found = (each.finding() for each in totals if each != Repair())
        return tuple(replace(each, message=f"{each.message} The estimate allows for it.") for each in found)
