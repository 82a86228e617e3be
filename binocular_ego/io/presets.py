"""The files that come with the package."""

from __future__ import annotations

import sys
from contextlib import suppress
from pathlib import Path

from binocular_ego.errors import BinocularEgoError


def settings_file(name: str) -> Path:
    """The user's file, or else the preset of that name."""
    path = Path(name).expanduser()
    with suppress(BinocularEgoError):
        return path if path.exists() or path.parent != Path() else config_file(path.name)
    return path


def config_file(name: str) -> Path:
    """One of the files in config/, in a checkout, a colcon workspace or a pip installation."""
    here = Path(__file__).resolve()
    folders = [
        here.parents[2] / "config",
        *(top / "share/binocular_ego/config" for top in (*here.parents, Path(sys.prefix))),
    ]
    for folder in folders:
        if (folder / name).is_file():
            return folder / name
    raise BinocularEgoError(f"There is no file {name}, here or in the package's config folder. Check the name.")
