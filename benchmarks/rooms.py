"""Error among plain walls, and whether the stated uncertainty is true."""

import common
import numpy as np
from support.rooms import from_priors, lap, outcome, simulated_outcome, truth_of

from binocular_ego import open_recording

CASES = {
    "30% pictures": lambda seed: lap(seed, 0.3),
    "30%, 640 x 480": lambda seed: lap(seed, 0.3, vga=True),
    "30%, cheap, walked": lambda seed: lap(seed, 0.3, "cheap", walked=True),
    "8% pictures": lambda seed: lap(seed, 0.08),
    "8%, untrimmed": lambda seed: lap(seed, 0.08, trimmed=False),
    "8%, untrimmed, IMU": lambda seed: lap(seed, 0.08, "imu", trimmed=False),
    "8%, untrimmed, wheels": lambda seed: lap(seed, 0.08, "wheels", trimmed=False),
    "8%, cheap": lambda seed: lap(seed, 0.08, "cheap"),
    "8%, scripted head": lambda seed: lap(seed, 0.08, steered=True),
    "Priors, 30% pictures": lambda seed: lap(seed, 0.3, "priors"),
    "Priors, textured, fixed": lambda seed: from_priors(seed, "bolted"),
    "Priors, textured, head": from_priors,
}


def trial(job):
    name, source = job
    if name in CASES:
        return simulated_outcome(CASES[name](source))
    return outcome(open_recording(source.parent), truth_of(source.parent))


def main():
    options = common.options(__doc__, seeds=6, cases=CASES)
    jobs = [(name, seed) for name in options.cases for seed in options.seeds]
    truths = sorted(options.data.glob("rooms/*/groundtruth.tum")) if options.data else []
    results, rows = common.in_parallel(trial, jobs + [(truth.parent.name, truth) for truth in truths]), []
    for name in dict.fromkeys(name for name, _ in results):
        errors, sigmas, nees, lost, _ = np.array([each for job, each in results.items() if job[0] == name]).T
        error = f"{100 * np.median(errors):.1f} cm ({100 * errors.max():.1f})"
        rows.append([name, error, f"{sigmas.max():.1f}", f"{nees.mean():.2f}", f"{lost.mean():.0%}"])
    common.table(["Room", "RMS error: median (worst)", "Most sigmas", "NEES over its ideal", "Lost"], rows)


if __name__ == "__main__":
    main()
