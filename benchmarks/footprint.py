"""Start-up, time beside the recording's length, and memory, of the real command on a 640 x 480 bag. Needs Linux."""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import common

from binocular_ego.io.bag_writer import event_messages, with_description, write_bag
from binocular_ego.sim.scenes import make_scene
from binocular_ego.sim.simulation import Simulation

SECONDS = 6.0
FIRST_POSE = """import sys, binocular_ego, os
binocular_ego.run_recording(binocular_ego.open_recording(sys.argv[1]), proceed=lambda: os._exit(0))"""


def record(job):
    """The lab path, there and back for as long as is asked."""
    folder, duration = job
    scene = make_scene("lab", 100)
    route, leg = scene.route, scene.duration
    scene = replace(scene, route=lambda t: route(leg * math.sin(t / leg) ** 2), duration=duration)
    events = Simulation(scene, "auto", 100).events()
    messages = (message for event in events for message in event_messages(scene.head.rig, event))
    write_bag(folder, with_description(scene.head.urdf, messages))


def measure(*arguments):
    """Seconds and megabytes."""
    began = time.perf_counter()
    _, status, usage = os.wait4(subprocess.Popen([sys.executable, *arguments], stdout=subprocess.DEVNULL).pid, 0)
    if status:
        sys.exit("The run failed.")
    return time.perf_counter() - began, usage.ru_maxrss / 1024


def main():
    with tempfile.TemporaryDirectory() as name:
        jobs, rows, out = [(Path(name, f"bag{n}"), n * SECONDS) for n in (1, 10)], [], Path(name, "out")
        common.in_parallel(record, jobs)
        for bag, duration in [jobs[0], *jobs]:  # The first run fills the compiler's cache.
            seconds, megabytes = measure("-m", "binocular_ego", "run", bag, "--out", out)
            frames = json.loads((out / "summary.json").read_text())["frames"]["estimated"]
            first_pose = f"{measure('-c', FIRST_POSE, bag)[0]:.2f} s"
            rows.append([f"{duration:.0f} s", first_pose, seconds / duration, frames / seconds, f"{megabytes:.0f} MB"])
    common.table(["Recording", "First pose", "Run time over its length", "Frames a second", "Peak memory"], rows[1:])


if __name__ == "__main__":
    main()
