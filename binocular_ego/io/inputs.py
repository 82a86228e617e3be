"""Recognising what kind of recording a path holds."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from binocular_ego.errors import InputError
from binocular_ego.io.calibrations import calibrated
from binocular_ego.io.euroc import is_euroc, open_euroc
from binocular_ego.io.kitti import is_kitti, open_kitti
from binocular_ego.io.masks import masked
from binocular_ego.io.recording import Recording
from binocular_ego.settings import Settings


def open_recording(path: str | Path, urdf: str | Path | None = None, settings: Settings | None = None) -> Recording:
    """Opens a ROS 2 bag (folder or file), a ROS 1 bag, a KITTI odometry folder or a EuRoC folder."""
    settings = settings or Settings()
    recording = _open(Path(path), urdf, settings)
    return replace(recording, rig=masked(calibrated(recording.rig, settings.calibration.file), settings.input))


def _open(path: Path, urdf: str | Path | None, settings: Settings) -> Recording:
    try:
        if not path.exists():
            raise InputError(
                f"The recording {path} does not exist. Give the path of a bag, or a KITTI or EuRoC folder."
            )
        if is_kitti(path) or is_euroc(path):
            if urdf:
                raise InputError(f"{path} carries its own calibration, and a URDF applies only to bags. Drop --urdf.")
            return open_kitti(path) if is_kitti(path) else open_euroc(path)
        if bag := find_bag(path):
            from binocular_ego.io.bag import open_bag

            return open_bag(bag, Path(urdf) if urdf else None, settings)
    except OSError as error:
        raise InputError(f"Cannot read {error.filename or path}: {error.strerror}. Check the path.") from None
    raise InputError(
        f"{path} is not a recording that can be recognised. Give one ROS bag (its folder, or a .mcap, .db3 or .bag "
        "file), a KITTI folder with image_0, or a EuRoC folder with mav0."
    )


def find_bag(path: Path) -> Path | None:
    """The bag at a path, or the only one just inside it."""
    from binocular_ego.io.bag_file import bag_parts  # The bag library is slow to load.

    inside = [folder.parent for folder in path.glob("*/metadata.yaml")]
    inside = inside or list({file.parent for kind in ("mcap", "db3") for file in path.glob(f"*/*.{kind}*")})
    bag = path if bag_parts(path) or len(inside) != 1 else inside[0]
    return bag if bag_parts(bag) else None
