"""Runs the graph on a bag, where there is no `ros2 launch`."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from binocular_ego.errors import BinocularEgoError
from binocular_ego.ros.graph import ESTIMATOR
from binocular_ego.ros.processes import start_node, stop_node


def replay(
    bag: Path, out: Path, parameters: Mapping[str, Any], rate: float, one_process: bool, proceed: Callable[[], bool]
) -> None:
    """local_ba writes the results: at the bag's end, or when it is stopped."""
    parameters = {**parameters, "out": str(out)}
    with ExitStack() as stack:
        names = ["all_nodes"] if one_process else ESTIMATOR
        player = {**parameters, "bag": str(bag), "rate": rate, "use_sim_time": False}
        processes = []
        for name, own in [*((name, parameters) for name in names), ("bag_player", player)]:
            processes.append(start_node(name, own))
            stack.callback(stop_node, processes[-1], name)
        while proceed() and all(process.poll() is None for process in processes):
            time.sleep(0.1)
    if any(process.returncode for process in processes):
        raise BinocularEgoError(f"A node failed; its message is above. Anything that was estimated is kept in {out}.")
