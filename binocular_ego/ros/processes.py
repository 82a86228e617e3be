"""Nodes as child processes, for a machine that has no `ros2 launch`."""

from __future__ import annotations

import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from binocular_ego.ros.graph import Plan, dds_environment, stop_timeout

# Unlike `-m`, this imports nothing from the working folder, which may be a stranger's recording.
_START = (
    f"import sys; sys.path[0] = {str(Path(__file__).parents[2])!r}; "
    "from binocular_ego.ros import main; sys.exit(getattr(main, sys.argv[1])())"
)


def start_node(
    name: str, parameters: Mapping[str, Any], *ros_arguments: str, **options: Any
) -> subprocess.Popen[bytes]:
    """It gets a session of its own, so that a Ctrl-C reaches only the parent, which stops it in good order."""
    command = [sys.executable, "-c", _START, name, "--ros-args", *ros_arguments]
    for key, value in parameters.items():
        command += ["-p", f"{key}:={json.dumps(value, ensure_ascii=False)}"]
    return subprocess.Popen(command, env={**os.environ, **dds_environment()}, start_new_session=True, **options)


def run_plan(plan: Plan, proceed: Callable[[], bool]) -> bool:
    """Runs the nodes until one ends or `proceed` says no, and says whether all ended well."""
    processes = []
    with ExitStack() as running:
        for name, parameters in plan:
            processes.append(start_node(name, parameters))
            running.callback(stop_node, name, processes[-1])
        while proceed() and all(process.poll() is None for process in processes):
            time.sleep(0.1)
    return not any(process.returncode for process in processes)


def stop_node(name: str, process: subprocess.Popen[bytes]) -> int:
    process.send_signal(signal.SIGINT)
    try:
        return process.wait(stop_timeout(name))
    except subprocess.TimeoutExpired:
        process.kill()
        return process.wait()
