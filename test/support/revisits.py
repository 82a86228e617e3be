"""Ways that are travelled twice, in rooms that may look alike, and what the loops and maps make of them."""

import threading
import time
from collections import Counter
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from binocular_ego import Pipeline, Settings, save_map
from binocular_ego.arrays import SECOND
from binocular_ego.geometry import poses
from binocular_ego.mapping.mapper import Mapper
from binocular_ego.sim import scenes
from binocular_ego.sim.closed_loop import close_loop
from binocular_ego.sim.crowd import walkers
from binocular_ego.sim.simulation import START, Simulation
from binocular_ego.sim.textures import LEVEL_STARTS, LEVELS, SIDE
from binocular_ego.sim.trials import with_faults
from binocular_ego.sim.world import TEXELS_PER_METRE, TEXTURE
from support.clips import frames_of, halved


def laps(seed, count=2.0, length=14.0, faults="", is_small=False):
    scene = scenes.laps(np.random.default_rng([seed, 17]), count, length)
    if is_small:
        scene = replace(scene, head=replace(scene.head, cameras=tuple(map(halved, scene.head.cameras))))
    return with_faults(scene, faults.split(), seed)


def papered(scene, repeats=2):
    """Every surface has the same wallpaper, whose pattern repeats every 5.1 m over `repeats`."""
    levels = []
    for level in range(LEVELS):
        side = SIDE >> level
        whole = scene.world.textures[0, LEVEL_STARTS[level] : LEVEL_STARTS[level + 1]].reshape(side, side)
        piece = max(side // repeats, 1)
        levels.append(np.tile(whole[:piece, :piece], (side // piece,) * 2).ravel())
    faces = scene.world.faces.copy()
    faces[..., TEXTURE], faces[..., TEXELS_PER_METRE] = 0, 200
    return replace(scene, world=replace(scene.world, faces=faces, textures=np.concatenate(levels)[None]))


def darkened(scene, start, seconds):
    return replace(scene, faults=replace(scene.faults, gains=((start, start + seconds, 0.0, 0.0),)))


def another_day(scene, start, seconds):
    """From later on the way, a little to the side, and in dimmer light."""
    aside = poses.from_vector(np.array([0.0, 0.15, -0.05, 0.0, 0.0, 0.1]))
    faults = replace(scene.faults, gains=((0.0, np.inf, 0.6, 0.7),))
    return replace(scene, route=lambda time: scene.route(time + start) @ aside, duration=seconds, faults=faults)


def followed(rig, frames, settings=None):
    """The finished pipeline, and the poses as they came."""
    pipeline = Pipeline(rig, Settings().updated(settings or {}))
    live = [odometry for _, odometry in pipeline.run(frames)]
    pipeline.finish()
    return pipeline, live


@contextmanager
def worker_held(pipeline):
    """Gives a job that keeps the thread of the loops busy meanwhile."""
    release = threading.Event()
    try:
        yield pipeline.mapper._loops._worker.submit(release.wait, 60)
    finally:
        release.set()


def sizes(misses):
    """Of (..., 6) tangent vectors: metres and degrees."""
    return np.linalg.norm(misses[..., :3], axis=-1), np.degrees(np.linalg.norm(misses[..., 3:], axis=-1))


def loop_errors(pipeline, sim):
    """For each match that stands, how far it is from the truth: metres and degrees."""
    keyframes = pipeline.mapper._loops._closer.keyframes
    edges = keyframes.graph.edges[keyframes.graph.edges.groups >= 0]
    stamps = np.array(
        [[keyframes.vertices[node].stamp for node in ends] for ends in zip(edges.earlier, edges.later, strict=True)]
    )
    true = [poses.between(*sim.ground_truth(each).poses) for each in stamps]
    return sizes(poses.minus(edges.motions, np.reshape(true, (-1, 4, 4))))


class Return(NamedTuple):
    """When the poses entered the map; the worst errors of the refined ones, and of those given from then on."""

    seconds: float
    metres: float
    degrees: float
    live_metres: float
    live_degrees: float


def returned(rig, frames, file, truth):
    """`truth` gives the poses in the map at some stamps."""
    pipeline, live = followed(rig, frames, {"map.file": str(file)})
    path, since = pipeline.trajectory(), np.flatnonzero([each.localised for each in live])
    if not len(since):
        return Return(np.inf, *[np.nan] * 4)
    true = truth(path.stamps)
    refined, given = poses.minus(path.poses, true), poses.minus(np.array([each.pose for each in live]), true)[since]
    worst = (float(each.max()) for misses in (refined, given) for each in sizes(misses))
    return Return((path.stamps[since[0]] - path.stamps[0]) / SECOND, *worst)


def returns(scene, gaze, file, origin, starts, seed=0, seconds=3.0):
    """`origin` is the true pose at which the map began."""
    for index, start in enumerate(starts):
        sim = Simulation(another_day(scene, start, seconds), gaze, 1000 + 100 * seed + index)
        yield returned(
            scene.head.rig,
            frames_of(sim.recording()),
            file,
            lambda stamps, sim=sim: poses.between(origin, sim.ground_truth(stamps).poses),
        )


def off_surface(world, points):
    """Each point's distance to the nearest face of the boxes."""
    nearest = np.full(len(points), np.inf)
    for low, high in world.boxes:
        beyond = np.maximum(low - points, points - high)
        nearest = np.minimum(nearest, np.linalg.norm(np.maximum(beyond, 0), axis=1) - np.minimum(beyond.max(axis=1), 0))
    return nearest


def scanned(sim):
    """The scan, and the true pose of its frame."""
    pipeline, _ = followed(sim.scene.head.rig, sim.recording().frames(Settings().rig, Counter()), {"map.dense": True})
    return pipeline.scan(), sim.ground_truth(pipeline.trajectory().stamps[:1]).poses[0]


def mapped(sim, file):
    """Saves the map of a run, and gives the true pose of its frame."""
    save_map(followed(sim.scene.head.rig, frames_of(sim.recording()))[0], file)
    return sim.ground_truth().poses[0]


def with_passers_by(scene, seed, count=3):
    boxes, motion = walkers(rng := np.random.default_rng([seed, 5]), scene.route, scene.duration, scene.world.boxes[0])
    return replace(scene, world=scene.world.with_movers(rng, boxes[:count], lambda time: motion(time)[:count]))


def seconds_to_be_sure(scene, seed, file, remembers):
    """In the closed loop, from the start or the end of any darkness until the pose is known; or until the end."""
    sim, pipeline = Simulation(scene, None, seed), Pipeline(scene.head.rig, Settings().updated({"map.file": str(file)}))
    start = 0.0 if file else scene.faults.gains[0][1]
    if not remembers:
        pipeline.mapper.remembered = lambda: np.zeros((0, 3))
    for _, odometry in close_loop(sim, pipeline, Counter()):
        seconds, is_placed = (odometry.stamp - START) / SECOND - start, odometry.localised or not file
        if seconds > 0 and is_placed and np.trace(odometry.covariance[:3, :3]) < 0.3**2:
            break
    return seconds


def look_up_seconds(rig, frames, known):
    """The mean CPU time of the thread that looks the keyframes up."""
    pipeline, spent = Pipeline(rig), []
    pipeline.mapper = Mapper(rig, pipeline.settings, known)
    step = pipeline.mapper._loops._closer.step

    def timed(*arguments):
        began, correction = time.thread_time(), step(*arguments)
        spent.append(time.thread_time() - began)
        return correction

    pipeline.mapper._loops._closer.step = timed
    for frame in frames:
        pipeline.process(frame)
    return np.mean(spent)
