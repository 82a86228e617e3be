"""How the package hangs together."""

import ast
import subprocess
import sys
from pathlib import Path

import binocular_ego

# A part may import only from those after it.
LAYERS = """__main__ cli ros papers lenses run report evaluation sim hardware live io warm_up pipeline gaze mapping
    tracking odometry registration bal estimator solver sensors rig findings messages settings timing geometry arrays
    concurrency compiled threads errors"""

COMPILED_LATE = """
import gc, numba
from binocular_ego import run_recording
from binocular_ego.sim.simulation import Simulation
from binocular_ego.sim.trials import with_faults
from binocular_ego.warm_up import warm_up
from support.clips import small_scene

def signatures():
    kernels = [each for each in gc.get_objects() if isinstance(each, numba.core.dispatcher.Dispatcher)]
    return {(each.py_func, signature) for each in kernels for signature in each.signatures}

scene = with_faults(small_scene("lab", 1, 3.0), ["smear", "crossing", "darkness"], 1)
recording = Simulation(scene, "auto", 1).recording()
next(event for event in recording.events(None) if hasattr(event, "decode")).decode()
warm_up()
ready = signatures()
run_recording(recording)
print([function.__qualname__ for function, _ in signatures() - ready])
"""


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module


def test_imports_point_one_way_and_only_ros_knows_of_ros():
    root, order = Path(binocular_ego.__file__).parent, LAYERS.split()
    for path in set(root.rglob("*.py")) - {root / "__init__.py"}:
        part = path.relative_to(root).parts[0].removesuffix(".py")
        for top, *inner in (name.split(".") for name in imported_modules(path)):
            assert part == "ros" or top not in ("rclpy", "binocular_ego_interfaces"), path
            if top == "binocular_ego" and inner:
                assert order.index(inner[0]) >= order.index(part), f"{path} imports {inner[0]}"


def test_warming_up_leaves_nothing_for_a_live_frame_to_compile():
    result = subprocess.run(
        [sys.executable, "-c", COMPILED_LATE], capture_output=True, text=True, check=True, cwd=Path(__file__).parent
    )
    assert result.stdout.strip() == "[]"
