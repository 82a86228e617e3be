"""The named scenes. A seed varies the room, the route and the lenses."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from binocular_ego.sim import routes
from binocular_ego.sim.head import Head, random_camera
from binocular_ego.sim.world import World, furnished_room


@dataclass(frozen=True)
class Scene:
    world: World
    route: routes.Route
    head: Head
    duration: float
    frame_rate: float


def make_scene(name: str, seed: int) -> Scene:
    return SCENES[name](np.random.default_rng([seed, *name.encode()]))


def _lab(rng: np.random.Generator) -> Scene:
    """A robot rolls 5 m through two bends."""
    lengths = rng.uniform(0.8, 1.2, 4) * [0.9, 1.7, 0.8, 1.6]
    first, second = rng.choice([-1, 1]) * rng.uniform(1.1, 1.7, 2) * [1, -1]
    route = routes.rolling(list(zip(5 * lengths / lengths.sum(), [0, first, 0, second], strict=True)), 5 / 13, 0.9)
    return Scene(_room(rng, route, 13.0), route, Head((random_camera(rng), random_camera(rng))), 13.0, 15.0)


def _walk(rng: np.random.Generator) -> Scene:
    """A wearer walks 9 m, with distorting lenses and coarse encoders."""
    turns = rng.choice([-1, 1]) * rng.uniform(0.8, 1.2, 5) * [0.1, 1.9, 0.3, 2.0, -0.6]
    legs = list(zip([1.5, 2.2, 1.6, 2.2, 1.5], turns, strict=True))
    route = routes.walking(routes.rolling(legs, 0.9, 1.4), rng)
    lenses = (-0.18, 0.06, 0.0005, -0.0004, 0.0)
    head = Head((random_camera(rng, lenses), random_camera(rng, lenses)), encoder_step=math.tau / 4096)
    return Scene(_room(rng, route, 10.0), route, head, 10.0, 20.0)


def _still(rng: np.random.Generator) -> Scene:
    """The base stands still while the cameras look around."""
    route = routes.standing(0.9, rng.uniform(-math.pi, math.pi))
    head = Head((random_camera(rng), random_camera(rng)), encoder_step=math.tau / 4096)
    return Scene(_room(rng, route, 10.0), route, head, 10.0, 15.0)


def _room(rng: np.random.Generator, route: routes.Route, duration: float) -> World:
    return furnished_room(rng, np.array([route(time)[:2, 3] for time in np.linspace(0, duration, 100)]))


SCENES: dict[str, Callable[[np.random.Generator], Scene]] = {"lab": _lab, "walk": _walk, "still": _still}
