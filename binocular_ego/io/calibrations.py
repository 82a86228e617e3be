"""The file that `binocular-ego calibrate` writes."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from binocular_ego.errors import RigError
from binocular_ego.io.files import write_text
from binocular_ego.io.yaml_files import plain_key, read_yaml
from binocular_ego.rig.calibration import Calibration
from binocular_ego.rig.rig import SIDES, Rig

FORMAT_VERSION = 1
_LIMIT = 0.3  # No small correction is larger, in radians or seconds.
_TITLE = (
    "# A binocular_ego calibration, in radians (metres for a sliding joint) and seconds.\n"
    "# A joint's true angle at time t is its reading at t + encoder_delay, plus its offset.\n"
    "# A mount is a rotation vector in the camera's optical frame.\n"
)


def calibration_document(rig: Rig, calibration: Calibration) -> dict[str, Any]:
    entries = [
        {"value": float(f"{v:.6g}"), "sigma": float(f"{s:.3g}")}
        for v, s in zip(calibration.values, calibration.sigmas, strict=True)
    ]
    document: dict[str, Any] = {"joint_offsets": {}}
    for (section, name), entry in zip(calibration_places(rig), entries, strict=True):
        document.setdefault(section, {})[name] = entry
    return document


def write_calibration(path: Path, rig: Rig, calibration: Calibration) -> None:
    document = {"format_version": FORMAT_VERSION, **calibration_document(rig, calibration)}
    write_text(path, _TITLE + yaml.safe_dump(document, sort_keys=False, default_flow_style=None))


def calibrated(rig: Rig, path: str) -> Rig:
    """The rig with a file's calibration, or as it is if no file is named."""
    if not path:
        return rig
    document = read_yaml(Path(path).expanduser())
    if document.get("format_version") != str(FORMAT_VERSION):
        raise RigError(
            f"{path} is not a calibration of format version {FORMAT_VERSION}. Make one with `binocular-ego calibrate`."
        )
    offsets = document.get("joint_offsets") or {}
    if not isinstance(offsets, dict) or set(offsets) != {plain_key(joint.name) for joint in rig.joints}:
        raise RigError(
            f"{path} is for other joints than this rig's ({', '.join(j.name for j in rig.joints) or 'none'}). "
            "Calibrate this rig."
        )
    rows = []
    for section, name in calibration_places(rig):
        try:
            entry = document[section][plain_key(name)]
            rows.append([float(entry["value"]), float(entry["sigma"])])
        except (KeyError, TypeError, ValueError):
            raise RigError(
                f"{path} lacks a number for the value or the sigma of {section}: {name}. Correct it."
            ) from None
        if not (abs(rows[-1][0]) < _LIMIT and 0 <= rows[-1][1] < _LIMIT):
            raise RigError(f"{path}: {section}: {name} is out of range. Give radians or seconds, below {_LIMIT}.")
    return replace(rig, calibration=Calibration(*np.array(rows).T.copy()))


def calibration_places(rig: Rig) -> list[tuple[str, str]]:
    mounts = [(f"{side}_mount", axis) for side in SIDES for axis in "xyz"]
    return [*(("joint_offsets", joint.name) for joint in rig.joints), *mounts, ("timing", "encoder_delay")]
