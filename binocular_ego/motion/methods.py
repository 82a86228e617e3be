"""Chooses the ego-motion stage."""

from __future__ import annotations

from binocular_ego.arrays import Array
from binocular_ego.motion.ego_motion import EgoMotion
from binocular_ego.motion.paper import PaperMotion
from binocular_ego.rig.rig import Rig
from binocular_ego.settings import Settings

MotionStage = EgoMotion | PaperMotion


def motion_stage(
    rig: Rig, settings: Settings, start: Array | None = None, covariance: Array | None = None
) -> MotionStage:
    return (PaperMotion if settings.motion.method == "paper" else EgoMotion)(rig, settings, start, covariance)
