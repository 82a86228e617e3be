"""The time of a frame of the real clips over ORB-SLAM3's, and where it goes. The systems take turns, three times."""

import cProfile
import json
import pstats
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import common
import numpy as np

from binocular_ego import Pipeline, Settings, open_recording
from binocular_ego.compiled.warm_up import KERNELS, warm_up

TURNS = 3
# The command, with its clocks read at every frame and after the last. The tracker's process counts once it has ended.
COMMAND = """import json, sys
from common import clocks
from binocular_ego.cli.main import main
from binocular_ego.pipeline import Pipeline
times, run = [], Pipeline.run
def timed(*arguments):
    for each in run(*arguments):
        times.append(clocks().tolist())
        yield each
    times[-1] = clocks().tolist()
Pipeline.run = timed
main(["run", sys.argv[1], "--out", sys.argv[2], "--no-imu"])
print(json.dumps(times))"""


def in_memory(name, folder):
    return json.loads(common.script("odometry_systems.py", name, folder, 1))[0]


def of_command(folder):
    """For each frame after the fifth, by which the kernels are loaded."""
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-c", COMMAND, folder.resolve(), out]
        printed = subprocess.check_output(command, cwd=Path(__file__).parent, stderr=subprocess.DEVNULL)
    return 1e3 * np.diff(json.loads(printed.splitlines()[-1])[5:], axis=0).mean(axis=0)


def stages(folder):
    """On one thread: milliseconds of tracking, locating and adjusting, and of the kernels and OpenCV in them."""
    recording = open_recording(folder, settings=Settings().updated({"imu.use": False}))
    frames, names = list(recording.frames(Settings().rig, Counter())), KERNELS.read_text().split()
    plain, profiled = Pipeline(recording.rig), Pipeline(recording.rig)
    for frame in frames:
        plain.process(frame)
    with cProfile.Profile(time.thread_time) as profile:
        for frame in frames:
            profiled.process(frame)
    kernels = {"/".join(module) + ".py" + name for *module, name in (each.split(".") for each in names)}
    compiled = sum(
        own
        for (file, _, name), (_, _, own, *_) in pstats.Stats(profile).stats.items()
        if file.rpartition("binocular_ego/")[2] + name in kernels
        or (name[0] == "<" and " " not in name and file == "~")
    )
    seconds = [plain.stopwatch.seconds[stage] for stage in ("tracking", "ego_motion", "adjustment")]
    return 1e3 * np.array([*seconds, compiled]) / len(frames)


def main():
    ratios, shares = [], []
    warm_up()
    for folder in common.real_clips(common.options(__doc__, needs_data=True).data):
        turns = [
            [in_memory("ORB-SLAM3", folder), in_memory("binocular_ego", folder), of_command(folder)]
            for _ in range(TURNS)
        ]
        theirs, ours, command = np.median(turns, axis=0)
        ratios.append([folder.name, f"{theirs[0]:.0f} ms", *(ours / theirs), *(command / theirs)])
        shares.append([folder.name, *(stages(folder) / theirs[0])])
    common.table(
        ["A frame", "ORB-SLAM3", "Ours over its", "In CPU time", "The command over its", "In CPU time"], ratios
    )
    common.table(["Over ORB-SLAM3's", "Tracking", "Locating", "Adjusting", "Of all that, compiled"], shares)


if __name__ == "__main__":
    main()
