"""One way in for the command and the service."""

from __future__ import annotations

from binocular_ego.errors import InputError
from binocular_ego.registration.matched import register_points
from binocular_ego.registration.scans import register_scans
from binocular_ego.registration.types import Cloud, Registration


def register(
    source: Cloud,
    target: Cloud,
    matched: bool,
    model: str,
    method: str | None,
    robust: bool = False,
    control: bool = False,
) -> Registration:
    if matched:
        return register_points(source, target, model, method, robust=robust, control=control)
    if method not in (None, "ml") or control:
        raise InputError("A method, or control points, apply to rows that correspond. Add --matched, or drop them.")
    return register_scans(source, target, model)
