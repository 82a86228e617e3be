"""binocular-ego calibrate"""

from __future__ import annotations

import argparse
import sys
from collections import Counter
from pathlib import Path

from binocular_ego.cli.main import INTERRUPTED
from binocular_ego.cli.options import add_recording, recording_of, settings_of
from binocular_ego.cli.progress import progress
from binocular_ego.compiled.warm_up import start_helpers
from binocular_ego.errors import InputError, OutputError
from binocular_ego.io.calibrations import calibration_table, write_calibration
from binocular_ego.io.files import make_folder
from binocular_ego.pipeline import Pipeline

_FEWEST_KEYFRAMES = 5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_recording(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="the calibration file to write")


def execute(options: argparse.Namespace) -> int:
    settings = settings_of(options).updated(
        {"calibration.online": "always", "adjustment.refine": True, "motion.method": "rays"}
        | {"map.loops": False, "map.dense": False, "map.file": "", "map.save": ""}
    )
    start_helpers()
    recording = recording_of(options, settings)
    if options.out.is_dir():
        raise OutputError(f"{options.out} is a folder. Give the name of the file to write.")
    make_folder(options.out.parent)
    pipeline = Pipeline(recording.rig, settings)
    with progress(recording.left_images) as proceed:
        complete = all(proceed() for _ in pipeline.run(recording.frames(settings.rig, Counter())))
    pipeline.finish()
    calibration = pipeline.calibration()
    if calibration is None or len(pipeline.keyframes().stamps) < _FEWEST_KEYFRAMES:
        raise InputError(
            "Too little moves in the recording to calibrate by. Record the rig driving and turning, with any joints "
            "moving."
        )
    write_calibration(options.out, recording.rig, calibration)
    for row in calibration_table(recording.rig, calibration):
        print("{:16}{:20}{:>9} +- {} {}".format(*row).rstrip())
    if not complete:
        print("binocular-ego: interrupted. The calibration is from the frames so far.", file=sys.stderr)
    return 0 if complete else INTERRUPTED
