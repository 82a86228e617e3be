"""A node that starts others, feeds them and listens to them, in a namespace of its own."""

import os
import signal
import threading
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module

import psutil
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from binocular_ego.io.bags.ros_messages import TYPES, header
from binocular_ego.ros.graph import ESTIMATOR, stop_timeout
from binocular_ego.ros.processes import start_node, stop_node

RELIABLE = QoSProfile(depth=500)
BEST_EFFORT = QoSProfile(depth=500, reliability=ReliabilityPolicy.BEST_EFFORT)
LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def wait_until(condition, what, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.02)
    return result


class Bench:
    def __init__(self, namespace):
        self.namespace, self.processes, self.publishers = namespace, {}, {}
        os.environ["PYTHONFAULTHANDLER"] = "1"  # For the nodes.
        self.context = rclpy.Context()
        self.context.init(args=[])
        self.node = rclpy.create_node("bench", namespace=namespace, context=self.context)
        self.heard, self.statuses = defaultdict(list), {}
        self.node.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, RELIABLE)
        self._executor, self._spinning = SingleThreadedExecutor(context=self.context), True
        self._executor.add_node(self.node)
        self._thread = threading.Thread(target=self._spin)
        self._thread.start()

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        with ThreadPoolExecutor(8) as pool:
            statuses = dict(zip(list(self.processes), pool.map(self.stop, list(self.processes)), strict=True))
        self._spinning = False
        self._thread.join()
        self.node.destroy_node()
        self.context.shutdown()
        assert failure or not any(statuses.values()), f"Ctrl-C gave {statuses}"

    def start(self, *names, remaps=(), **parameters):
        """Double underscores in a parameter's name stand for dots. With room for all frames, a slow run drops none."""
        parameters = {"ros__queue_size": 200} | parameters
        parameters = {name.replace("__", "."): value for name, value in parameters.items()}
        nodes = [node for name in names for node in (ESTIMATOR if name == "all_nodes" else [name])]
        for node in nodes:
            self.statuses.pop(node, None)
        rules = [word for rule in (f"__ns:={self.namespace}", *remaps) for word in ("-r", rule)]
        for name in names:
            self.processes[name] = start_node(name, parameters, *rules)
        wait_until(lambda: set(nodes) <= set(self.statuses), f"{names} to start")

    def stop(self, name):
        """By Ctrl-C. Gives its exit status. A node that hangs is aborted, so that it prints where."""
        process = self.processes.pop(name)
        abort = threading.Timer(stop_timeout(name) - 1, process.send_signal, [signal.SIGABRT])
        abort.start()
        try:
            return stop_node(name, process)
        finally:
            abort.cancel()

    def kill(self, name):
        process = self.processes.pop(name)
        process.kill()
        process.wait()

    def listen(self, kind, topic, qos=RELIABLE):
        self.node.create_subscription(kind, topic, self.heard[topic].append, qos)
        return self.heard[topic]

    def call(self, kind, name, **fields):
        client = self.node.create_client(kind, name)
        assert client.wait_for_service(30), name
        future = client.call_async(kind.Request(**fields))
        wait_until(future.done, name)
        return future.result()

    def value(self, node, key):
        return {entry.key: entry.value for entry in self.statuses[node].values}.get(key)

    def says(self, node, words, seconds=30):
        wait_until(lambda: words in self.statuses[node].message, f"{node} to say '{words}'", seconds)

    def connect(self, messages, qos=RELIABLE):
        for topic, _, message in messages:
            if topic not in self.publishers:
                package, _, name = message.__msgtype__.split("/")
                kind = getattr(import_module(f"{package}.msg"), name)
                self.publishers[topic] = self.node.create_publisher(
                    kind, topic[1:], LATCHED if "description" in topic else qos
                )
        wait_until(lambda: all(p.get_subscription_count() for p in self.publishers.values()), "subscribers")
        time.sleep(1.0)

    def play(self, messages, rate=1.0):
        began = time.monotonic()
        for topic, stamp, message in messages:
            time.sleep(max(began + (stamp - messages[0][1]) / 1e9 / rate - time.monotonic(), 0))
            self.publishers[topic].publish(serialised(message))

    def wait_until_idle(self, name):
        process = psutil.Process(self.processes[name].pid)
        wait_until(lambda: process.cpu_percent(0.1) < 25, f"{name} to finish its work")

    def _on_diagnostics(self, message):
        for status in message.status:
            if status.name.startswith(self.namespace[1:] + "/"):
                self.statuses[status.name.rpartition("/")[2]] = status

    def _spin(self):
        while self._spinning:
            self._executor.spin_once(0.05)


def serialised(message):
    return bytes(TYPES.serialize_cdr(message, message.__msgtype__))


def shifted(messages, seconds, topics=""):
    for topic, _, message in messages:
        if topics in topic and hasattr(message, "header"):
            stamp = message.header.stamp.sec * 10**9 + message.header.stamp.nanosec + round(seconds * 1e9)
            message.header = header(stamp, message.header.frame_id)
    return messages
