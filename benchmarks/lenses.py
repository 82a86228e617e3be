"""`binocular-ego lenses` on rendered chessboards: a fixed pair, a pair of fisheyes, and a head measured by ruler."""

import contextlib
import io
import tempfile
from pathlib import Path

import common
import numpy as np
from support.boards import write_views
from support.calibration_trials import BOARD, PLAIN, WIDE, pair_errors, steered_errors, views_of

from binocular_ego.cli.main import main as command


def quietly(*arguments):
    with contextlib.redirect_stdout(said := io.StringIO()), contextlib.redirect_stderr(said):
        return command([str(each) for each in arguments]), said.getvalue()


def trial(job):
    case, seed = job
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if case == "head":
            return steered_errors(seed, folder, quietly).ravel()
        cameras, flags = (WIDE, ["--fisheye"]) if case == "fisheye" else (PLAIN, [])
        quietly("lenses", *write_views(folder, views_of(cameras, seed)), *BOARD, *flags, "--out", folder / "pair.yaml")
        return pair_errors(folder / "pair.yaml", cameras)


def main():
    options = common.options(__doc__, seeds=10)
    results = common.in_parallel(
        trial, [(case, seed) for case in ("plain", "fisheye", "head") for seed in options.seeds]
    )

    def cells(case):
        return [
            f"{np.median(each):.3g} ({max(each):.3g})"
            for each in zip(*(results[case, seed] for seed in options.seeds), strict=True)
        ]

    header = ["Fixed pair: median (worst)", "Intrinsics, px", "Between the cameras, mm", "Degrees"]
    common.table(header, [[case, *cells(case)] for case in ("plain", "fisheye")])
    head = cells("head")
    common.table(
        ["Steered head", "Between the cameras, mm", "Degrees"], [["As measured", *head[:2]], ["Corrected", *head[2:]]]
    )


if __name__ == "__main__":
    main()
