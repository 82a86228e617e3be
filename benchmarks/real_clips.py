"""Real fixed pairs: as they are, with a spoilt calibration, with frames dropped, and steered."""

from functools import partial

import common
import numpy as np
from support.real_clips import follow, off_centre, steer, turned

KEPT = np.random.default_rng(0).random(100_000) > 0.3
CASES = {
    "As recorded": follow,
    **{
        f"Turned about {axis}": partial(follow, spoil=partial(turned, degrees=0.4 * np.eye(3)[index]))
        for index, axis in enumerate("xyz")
    },
    "Centre shifted": partial(follow, spoil=partial(off_centre, pixels=(3, -3))),
    "Frames dropped": partial(follow, keep=KEPT.__getitem__),
    "Steered": lambda folder: steer(folder)[0],
}


def trial(job):
    name, folder = job
    return CASES[name](folder)


def main():
    folders = common.real_clips(common.options(__doc__, needs_data=True).data)
    results = common.in_parallel(trial, [(name, folder) for name in CASES for folder in folders])

    def cell(outcome):
        text = f"{outcome.errors.final_error_percent:.2f}%"
        text += f" ({outcome.error_in_sigmas:.1f})" * bool(np.isfinite(outcome.error_in_sigmas))
        return text + f", {outcome.lost} lost" * bool(outcome.lost)

    plain = [results["As recorded", folder] for folder in folders]
    rows = [[name, *(cell(results[name, folder]) for folder in folders)] for name in CASES]
    rows.insert(1, ["Its stated sigma", *(f"{each.sigma_percent:.2f}%" for each in plain)])
    titles = [f"{folder.name}, {each.errors.path_length_m:.1f} m" for folder, each in zip(folders, plain, strict=True)]
    common.table(["Final error (in sigmas)", *titles], rows)


if __name__ == "__main__":
    main()
