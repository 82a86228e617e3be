"""A real hall, seen through wire meshes that are painted into its pictures."""

import tempfile
from functools import partial
from pathlib import Path

import common
import numpy as np
from support.faulty import judge
from support.rooms import fenced, truth_of


def trial(folder, seed):
    truth = truth_of(folder)
    with tempfile.TemporaryDirectory() as out:
        return judge(fenced(folder, truth, seed), truth, Path(out))


def main():
    options = common.options(__doc__, seeds=20, needs_data=True)
    verdicts = common.in_parallel(partial(trial, options.data / "euroc-mh01"), options.seeds).values()
    errors, sigmas = np.array([(each.error, each.sigmas) for each in verdicts]).T
    codes = ", ".join(sorted({code for each in verdicts for code in each.codes})) or "none"
    row = [f"{np.median(errors):.1f}% ({errors.max():.1f})", f"{sigmas.max():.1f}", codes]
    common.table(["Final error: median (worst)", "Most sigmas", "Findings"], [row])


if __name__ == "__main__":
    main()
