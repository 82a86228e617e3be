"""Saving a map."""

from __future__ import annotations

from pathlib import Path

from binocular_ego.errors import OutputError
from binocular_ego.io.files import make_folder, replacing
from binocular_ego.mapping.places.atlas import PlaceMap
from binocular_ego.mapping.places.map_file import dump_map
from binocular_ego.pipeline import Pipeline


def save_map(pipeline: Pipeline, path: str | Path) -> None:
    """Writes the places so far, in the frame of the pipeline's trajectory."""
    write_map(map_path(path), pipeline.mapper.place_map())


def map_path(path: str | Path) -> Path:
    """Checked, so that a run does not fail only at its end."""
    if not str(path) or (whole := Path(path).expanduser().absolute()).is_dir():
        raise OutputError(f"'{path}' is not the name of a file. Give one for the map, such as office.map.")
    make_folder(whole.parent)
    return whole


def write_map(path: Path, known: PlaceMap) -> None:
    if not known.places:
        raise OutputError(
            f"No place was remembered, so {path} was not written. Let the cameras see texture, and overlap or move."
        )
    with replacing(path) as partial, partial.open("wb") as file:
        dump_map(file, known)
