"""binocular-ego demo"""

from __future__ import annotations

import argparse
from pathlib import Path

from binocular_ego.cli.evaluate import describe
from binocular_ego.cli.options import add_config, settings_of
from binocular_ego.cli.progress import progress
from binocular_ego.cli.run import announce
from binocular_ego.cli.simulate import add_scene
from binocular_ego.evaluation import evaluate
from binocular_ego.io.trajectories import write_tum
from binocular_ego.offline.runner import run_recording
from binocular_ego.sim.scenes import make_scene
from binocular_ego.sim.simulation import Simulation


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, default=Path("demo"), metavar="DIR", help="for the results (default: demo)")
    add_scene(parser)
    add_config(parser)


def execute(options: argparse.Namespace) -> int:
    settings = settings_of(options)
    simulation = Simulation(make_scene(options.scene, options.seed), options.gaze, options.seed)
    recording = simulation.recording()
    with progress(recording.left_images) as proceed:
        result = run_recording(recording, options.out, settings, proceed=proceed)
    write_tum(options.out / "groundtruth.tum", simulation.ground_truth())
    status = announce(result, options.out)
    if status == 0:
        print(describe(evaluate(options.out / "trajectory.tum", options.out / "groundtruth.tum")))
    return status
