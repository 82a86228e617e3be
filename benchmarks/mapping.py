"""Loops, saved maps and dense scans: their errors, and what they cost."""

import pickle
import tempfile
import time
from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path

import common
import numpy as np
from support import revisits
from support.clips import frames_of, small_scene
from support.revisits import followed, laps

from binocular_ego import Pipeline, Settings, open_recording, register_scans, save_map
from binocular_ego.geometry import poses
from binocular_ego.mapping.loops.database import PlaceMap
from binocular_ego.mapping.loops.map_file import dump_map
from binocular_ego.report.evaluation import compare
from binocular_ego.sim.simulation import Simulation

# The gaze, the flaws, and how often the one wallpaper repeats in 5 m.
RIGS = {
    "Steered, wrong lenses": ("auto", "lens", 0),
    "Fixed, wrong lenses": ("fixed", "bolted lens", 0),
    "Steered, never overlapping": ("independent", "lens", 0),
    "Steered, cheap": ("auto", "cheap", 0),
    "Steered, one wallpaper": ("auto", "lens", 2),
    "Fixed, one wallpaper": ("fixed", "bolted lens", 4),
}
FALSE = 0.25  # Metres. A look-alike is at least 1.3 m away.


def scene_of(name, seed, count, more=""):
    _, flaws, repeats = RIGS[name]
    scene = laps(seed, count, faults=f"{flaws} {more}")
    return revisits.papered(scene, repeats) if repeats else scene


def spread(values, digits=2):
    return f"{np.median(values):.{digits}g} ({np.max(values):.{digits}g})"


def two_laps(job):
    name, seed = job
    sim = Simulation(scene_of(name, seed, 2.0, "night"), RIGS[name][0], seed)
    frames, row = frames_of(sim.recording()), []
    lit = np.array([frame.views[0].image.mean() > 10 for frame in frames])
    for has_loops in (False, True):
        pipeline, _ = followed(sim.scene.head.rig, frames, {"map.loops": has_loops})
        path, truth = pipeline.trajectory().poses, sim.ground_truth().poses
        row += [compare(path, truth).final_error_percent, 100 * compare(path[lit], truth[lit]).ate_m]
    misses = revisits.loop_errors(pipeline, sim)[0]
    return [*row, len(misses), np.count_nonzero(misses > FALSE)]


def loops(options):
    results, rows = common.in_parallel(two_laps, [(name, seed) for name in RIGS for seed in options.seeds]), []
    for name in RIGS:
        own = np.array([results[name, seed] for seed in options.seeds]).T
        rows.append(
            [name, spread(own[2]), spread(own[3]), spread(own[1], 3), f"{own[5].sum():.0f} of {own[4].sum():.0f}"]
        )
    common.table(["Two laps, 3 s dark", "Final error, %", "Lit ATE, cm", "With no loops", "False matches"], rows)


def coming_back(job):
    name, seed = job
    scene, gaze, other = scene_of(name, seed, 1.0), RIGS[name][0], scene_of(name, seed + 500, 1.0)
    other = replace(other, head=scene.head, world=replace(other.world, textures=scene.world.textures))
    with tempfile.TemporaryDirectory() as folder:
        origin = revisits.mapped(Simulation(scene, gaze, seed), file := Path(folder, "room.map"))
        trials = ((scene, [1, 4.5, 8, 11.5]), (other, [2, 9]))
        return [list(revisits.returns(each, gaze, file, origin, starts, seed)) for each, starts in trials]


def coming_back_really(folder):
    """The even frames make the map, and the odd ones come back. They are held against the first run's path."""
    recording = open_recording(folder, settings=Settings().updated({"imu.use": False}))
    frames = list(recording.frames(Settings().rig, Counter()))
    first, whole = followed(recording.rig, frames[::2])[0], followed(recording.rig, frames)[0].trajectory()

    def truth(stamps):
        rows = whole.stamps.searchsorted(stamps)
        return first.trajectory().poses[rows // 2] @ poses.between(whole.poses[rows // 2 * 2], whole.poses[rows])

    with tempfile.TemporaryDirectory() as place:
        save_map(first, file := Path(place, "clip.map"))
        starts = np.linspace(0, len(frames) - 32, 8).astype(int) // 2 * 2 + 1
        return [revisits.returned(recording.rig, frames[start : start + 60 : 2], file, truth) for start in starts]


def return_row(name, returns):
    found = np.array([each for each in returns if np.isfinite(each.seconds)]) * [1, 100, 1, 100, 1]
    return [name, f"{np.count_nonzero(found[:, 0] <= 2)} of {len(returns)}", *(spread(each) for each in found.T)]


def maps(options):
    clips = [folder for folder in common.real_clips(options.data) if folder.parent == options.data]
    rows = [
        [*return_row(folder.name, each), ""] for folder, each in common.in_parallel(coming_back_really, clips).items()
    ]
    results = common.in_parallel(coming_back, [(name, seed) for name in RIGS for seed in options.seeds])
    for name in RIGS:
        own, other = ([each for seed in options.seeds for each in results[name, seed][part]] for part in range(2))
        rows.append([*return_row(name, own), f"{sum(np.isfinite(each.seconds) for each in other)} of {len(other)}"])
    header = [
        "Coming back",
        "Within 2 s",
        "Seconds",
        "Refined, cm",
        "Degrees",
        "As given, cm",
        "Degrees",
        "In another room",
    ]
    common.table(header, rows)


# The gaze with which the map is made: a policy, or pans and tilts that are held.
LOOKS = {
    "In a map made looking ahead": "fixed",
    "In a map made looking left": np.array([0.9, 0.0, 0.9, 0.0]),
    "In a map made looking up": np.array([0.0, -0.7, 0.0, -0.7]),
    "After 3 s of darkness, with no map": None,
}


def looking(job):
    """Seconds until a steered head is sure of its place, with its memory and without."""
    case, seed = job
    scene = replace(laps(seed, 1.0, 9.0), head=small_scene("lab", seed).head)
    with tempfile.TemporaryDirectory() as folder:
        if LOOKS[case] is None:
            later, file = revisits.darkened(replace(scene, duration=20.0), 9.0, 3.0), ""
        else:
            revisits.mapped(Simulation(scene, LOOKS[case], seed), file := Path(folder, "room.map"))
            later = revisits.another_day(scene, 2.0 + seed % 6, 8.0)
        return [revisits.seconds_to_be_sure(later, seed, file, remembers) for remembers in (True, False)]


def gaze(options):
    cases = list(LOOKS)
    results = common.in_parallel(looking, [(case, seed) for case in cases for seed in options.seeds])
    rows = [[case, *map(spread, np.transpose([results[case, seed] for seed in options.seeds]))] for case in cases]
    common.table(["Seconds until sure", "Looking for places", "Not looking"], rows)


def two_visits(job):
    name, seed = job
    scene, policy = scene_of(name, seed, 1.0), RIGS[name][0]
    scans = [
        revisits.scanned(Simulation(each, policy, seed + index))
        for index, each in enumerate([revisits.with_passers_by(scene, seed), revisits.another_day(scene, 5.0, 15.0)])
    ]
    (first, first_origin), (second, second_origin) = scans
    off = revisits.off_surface(scene.world, first.transformed(first_origin).points)
    result = register_scans(second, first)
    metres, degrees = revisits.sizes(poses.minus(result.matrix, poses.between(first_origin, second_origin)))
    return len(first) / 1000, 100 * np.mean(off < 0.03), 100 * np.mean(off > 0.2), 100 * metres, degrees


def dense(options):
    names, rows = [name for name, (policy, _, repeats) in RIGS.items() if policy != "independent" and not repeats], []
    results = common.in_parallel(two_visits, [(name, seed) for name in names for seed in options.seeds])
    for name in names:
        own = np.array([results[name, seed] for seed in options.seeds]).T
        rows.append([name, *(f"{np.median(each):.0f} ({each.min():.0f})" for each in own[:2]), *map(spread, own[2:])])
    common.table(["Scan", "Thousand points", "Within 3 cm, %", "Over 20 cm off, %", "Two visits, cm", "Degrees"], rows)


def cpu_seconds(job):
    began = time.process_time()
    job()
    return time.process_time() - began


def cpu_row(name, rig, frames):
    followed(rig, frames[:20])
    runs = [partial(followed, rig, frames, {"map.loops": has_loops}) for has_loops in (False, True)]
    without, with_loops = np.min([[cpu_seconds(run) for run in runs] for _ in range(4)], axis=0)
    return [name, with_loops / without]


def ten_laps(policy):
    sim, rows = Simulation(laps(100, 10.0, faults="lens", is_small=True), policy, 100), []
    pipeline, lap = Pipeline(sim.scene.head.rig), len(sim.frame_times) // 10
    for index, _ in enumerate(pipeline.run(sim.recording().frames(Settings().rig, Counter())), 1):
        if index in (lap, 2 * lap, 5 * lap, 10 * lap):
            with tempfile.TemporaryFile() as file:
                dump_map(file, pipeline.mapper.place_map())
                closer = pipeline.mapper._loops._closer
                held = len(pickle.dumps([closer.database, closer.keyframes]))
                rows.append(
                    [
                        index // lap,
                        len(closer.database),
                        file.tell() / 2**20,
                        held / 2**20,
                        len(closer.keyframes.graph.nodes),
                    ]
                )
    common.table([f"Laps, gaze {policy}", "Places", "Map file, MB", "In memory, MB", "Nodes"], rows)


def many_places(options):
    """The other places are real ones, with their descriptors shuffled so that they do not match, and put far away."""
    scene, rng, rows = laps(100, 1.0, faults="lens"), np.random.default_rng(0), []
    own = followed(scene.head.rig, frames_of(Simulation(scene, "auto", 100).recording()))[0].mapper.place_map()
    frames = frames_of(Simulation(revisits.another_day(laps(101, 1.0), 0.0, 8.0), "auto", 101).recording())
    for copies in (4, 40, 400):
        places, moves = [], poses.from_vector(np.outer(np.arange(copies), [30.0, 0, 0, 0, 0, 0]))
        for place in own.places * copies:
            descriptors = place.features.descriptors[:, rng.permutation(32)]
            places.append(replace(place, features=replace(place.features, descriptors=descriptors)))
        nodes = (own.nodes + len(own.poses) * np.arange(copies)[:, None]).ravel()
        known = PlaceMap(
            (moves[:, None] @ own.poses).reshape(-1, 4, 4), np.tile(own.covariances, (copies, 1, 1)), nodes, places
        )
        rows.append([len(places), 1000 * revisits.look_up_seconds(scene.head.rig, frames, known)])
    common.table(["Places", "A look-up while not localised, ms"], rows)


def cost(options):
    rows = []
    for folder in [*common.real_clips(options.data), *(options.data.glob("sample-*") if options.data else [])]:
        recording = open_recording(folder)
        rows.append(cpu_row(folder.name, recording.rig, list(recording.frames(Settings().rig, Counter()))))
    sim = Simulation(laps(100, faults="lens"), "auto", 100)
    common.table(
        ["Recording", "CPU time with loops, over without"],
        [*rows, cpu_row("Two laps", sim.scene.head.rig, frames_of(sim.recording()))],
    )


PARTS = {
    "loops": loops,
    "maps": maps,
    "gaze": gaze,
    "dense": dense,
    "cost": cost,
    "laps": lambda _: [ten_laps(policy) for policy in ("fixed", "auto")],
    "places": many_places,
}

if __name__ == "__main__":
    chosen = common.options(__doc__, cases=PARTS)
    for part in chosen.cases:
        PARTS[part](chosen)
