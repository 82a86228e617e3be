"""Runs the graph on a bag, and saves what it publishes."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import rclpy
from binocular_ego_interfaces.srv import SaveTrajectory
from nav_msgs.msg import Odometry
from rclpy.signals import SignalHandlerOptions

from binocular_ego.errors import BinocularEgoError
from binocular_ego.io.results import replacing_results
from binocular_ego.io.rig_messages import stamp_of
from binocular_ego.io.trajectories import write_tum
from binocular_ego.messages import Trajectory
from binocular_ego.ros.graph import ESTIMATOR, dds_environment
from binocular_ego.ros.processes import start_node, stop_node
from binocular_ego.ros.stage_node import RELIABLE
from binocular_ego.ros.standard_messages import pose_of
from binocular_ego.run.runner import earlier_results

_QUIET = 1.0  # The graph has finished when it has published nothing for this long (s).


def replay(
    bag: Path, out: Path, parameters: Mapping[str, Any], rate: float, one_process: bool, proceed: Callable[[], bool]
) -> int:
    """Writes trajectory.tum and odometry.tum, and returns how many poses there are."""
    os.environ.update(dds_environment())
    rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
    with ExitStack() as stack:
        stack.callback(rclpy.try_shutdown)
        node, heard = rclpy.create_node("replay"), dict[int, Any]()
        node.create_subscription(
            Odometry, "odom_corrected", lambda m: heard.update({stamp_of(m): pose_of(m.pose.pose)}), RELIABLE
        )
        saver = node.create_client(SaveTrajectory, "local_ba/save_trajectory")
        nodes = [start_node(name, parameters) for name in (["all_nodes"] if one_process else ESTIMATOR)]
        player = start_node("bag_player", {**parameters, "bag": str(bag), "rate": rate, "use_sim_time": False})
        for process in (*nodes, player):
            stack.callback(stop_node, process)
        last_news = time.monotonic()
        while player.poll() is None or time.monotonic() - last_news < _QUIET:
            count = len(heard)
            rclpy.spin_once(node, timeout_sec=0.1)
            last_news = time.monotonic() if len(heard) > count else last_news
            if not proceed() or any(process.poll() is not None for process in nodes):
                break
        if not heard:
            raise BinocularEgoError("The graph published no odometry. Correct what the nodes report above.")
        with replacing_results(out, "trajectory.tum", earlier_results(out)) as folder:
            write_tum(folder / "odometry.tum", Trajectory(np.array(list(heard)), np.array(list(heard.values()))))
            saved = saver.call_async(SaveTrajectory.Request(path=str((folder / "trajectory.tum").absolute())))
            rclpy.spin_until_future_complete(node, saved, timeout_sec=60.0)
        if (
            not saved.done()
            or not saved.result().success
            or player.returncode
            or any(p.poll() is not None for p in nodes)
        ):
            raise BinocularEgoError(f"A node failed; its message is above. What was estimated is kept in {out}.")
        return len(heard)
