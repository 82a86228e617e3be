"""A window update as bytes, for a mapper in another process: NumPy's archive of arrays, each named by its path."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from functools import cache
from io import BytesIO
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from binocular_ego.errors import InputError
from binocular_ego.estimator.blocks import Block
from binocular_ego.estimator.factors.base import Factor
from binocular_ego.estimator.state import BLOCKS
from binocular_ego.io.calibration.corrections import format_1_parts
from binocular_ego.odometry.estimate import WindowUpdate

WINDOW_FORMAT = 5  # To be raised whenever a block, a factor or a field is added or renamed.
_RENAMED_SINCE_4 = {
    "retired": "marginalised", "surroundings": "snapshot", "doubts": "extra_noise", "other_values": "values",
    "other_sigmas": "sigmas",
}  # fmt: skip
_hints: Any = cache(get_type_hints)


def window_bytes(update: WindowUpdate) -> bytes:
    np.savez(archive := BytesIO(), **dict(_flattened(update, "")))
    return archive.getvalue()


def window_of(data: bytes, version: int = WINDOW_FORMAT) -> WindowUpdate:
    if version not in (4, WINDOW_FORMAT):
        raise InputError(
            f"The estimates are of format {version}, and this release reads 4 to {WINDOW_FORMAT}. Run all the nodes "
            "from one release, or play only the bag's rig and tracks through ego_motion."
        )
    arrays = np.load(BytesIO(data), allow_pickle=False)
    tree: dict[str, Any] = {}
    for path, value in _from_format_4(arrays) if version == 4 else arrays.items():
        *branches, leaf = path.split(".")[1:]
        node = tree
        for branch in branches:
            node = node.setdefault(branch, {})
        node[leaf] = value
    return _built(WindowUpdate, tree)


def _from_format_4(arrays: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for path, value in arrays.items():
        if path in (".calibration.values", ".calibration.sigmas"):
            yield from ((f"{path}.{name}", part) for name, part in format_1_parts(value).items())
        else:
            yield ".".join(_RENAMED_SINCE_4.get(name, name) for name in path.split(".")), value
        if path.endswith(".step_covariance"):
            yield ".snapshot.coasting_covariance", np.zeros((6, 6))
            yield ".snapshot.depth_sigma", np.zeros(())


def _flattened(value: Any, path: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, Mapping):
        parts = {getattr(key, "name", key): each for key, each in value.items()}
    elif isinstance(value, tuple):
        parts = {type(family).__name__: family for family in value}
    elif is_dataclass(value):
        parts = {name: getattr(value, name) for name in _fields(type(value))}
    else:
        yield from [] if value is None else [(path, value)]
        return
    for name, part in parts.items():
        yield from _flattened(part, f"{path}.{name}")


def _built(kind: Any, node: Any) -> Any:
    if not isinstance(node, dict):
        return node.item() if kind is float else node
    if get_origin(kind) is Mapping:
        blocks = {block.name: block for block in BLOCKS if get_args(kind)[0] is Block}
        return {blocks.get(name, name): values for name, values in node.items()}
    if get_origin(kind) is tuple:
        families = {family.__name__: family for family in _descendants(Factor)}
        return tuple(_built(families[name], columns) for name, columns in node.items())
    kind = kind if is_dataclass(kind) else get_args(kind)[0]  # An optional part that is present.
    return kind(*(_built(part, node.get(name)) for name, part in _fields(kind).items()))


def _fields(kind: Any) -> dict[str, Any]:
    return {field.name: _hints(kind)[field.name] for field in fields(kind)}


def _descendants(kind: Any) -> list[type]:
    return [each for child in kind.__subclasses__() for each in (child, *_descendants(child))]
