"""What every node has: settings, a worker thread, topics whose QoS can be overridden, and diagnostics."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterable
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.clock import Clock, ClockType
from rclpy.node import Node, PublisherEventCallbacks  # Its own module has another name before Iron.
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.qos_overriding_options import QoSOverridingOptions
from std_msgs.msg import String

from binocular_ego.errors import BinocularEgoError
from binocular_ego.findings import Finding, gravest_first
from binocular_ego.ros.frame_prefix import FramePrefix
from binocular_ego.ros.health import Health
from binocular_ego.ros.parameters import declare, declare_settings
from binocular_ego.ros.worker import Worker

RELIABLE = QoSProfile(depth=50)
RESENT = QoSProfile(depth=300)  # What a local_ba on another machine must catch up on after a break.
KEPT = QoSProfile(depth=RESENT.depth, durability=DurabilityPolicy.TRANSIENT_LOCAL)  # Also if it is discovered late.
LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
# A best-effort subscription hears both kinds of publisher.
SENSOR = QoSProfile(depth=20, reliability=ReliabilityPolicy.BEST_EFFORT)
FAST_SENSOR = QoSProfile(depth=200, reliability=ReliabilityPolicy.BEST_EFFORT)
IMU_SENSOR = QoSProfile(depth=4000, reliability=ReliabilityPolicy.BEST_EFFORT)
INPUT_PAUSE = "input_pause"
_REPEAT_SECONDS = 10.0
_OVERLOAD_CURE = "Free some of its time, use smaller pictures, or play a bag at a lower rate."


class StageNode(Node):  # type: ignore[misc]
    """Callbacks only queue their messages. The worker thread owns all state, so nothing needs a lock."""

    def __init__(self, name: str) -> None:
        super().__init__(name, automatically_declare_parameters_from_overrides=True)
        settings = declare_settings(self)
        self.prefix = FramePrefix(settings.ros.frame_prefix)
        frames = {name: value for name, value, _ in settings.entries() if name.endswith("frame")}
        self.settings = settings.updated({name: self.prefix.removed(frame) for name, frame in frames.items()})
        self.health = Health()
        if source := declare(self, "source", "", "What stands in for the rig. Until it starts, no driver is blamed."):
            self.health.note_pause(f"Waiting for {source} to start.")
        self.finished = threading.Event()
        self.failure: BinocularEgoError | None = None
        self.worker = Worker(self.report, self.idle)
        self._logged: dict[str, float] = {}
        self._dropped_frames = 0
        self._diagnostics = self.create_publisher(DiagnosticArray, "/diagnostics", RELIABLE)
        self.create_subscription(String, INPUT_PAUSE, lambda reason: self.health.note_pause(reason.data), RELIABLE)
        self.every(0.5, self._diagnose)

    def idle(self) -> bool:
        """Does some work when no message waits, and says whether there was any."""
        return False

    def warnings(self) -> list[str]:
        return []

    def findings(self) -> Iterable[Finding]:
        """Of the run so far."""
        return ()

    def problems(self) -> list[str]:
        return self.health.problems()

    def dropped_frames(self) -> int:
        """Those that got no pose because this node had fallen behind."""
        return 0

    def close(self) -> None:
        self.finished.set()
        self.worker.stop()

    def every(self, seconds: float, callback: Callable[[], None]) -> None:
        """By the wall clock, so that it also runs when simulated time stands still."""
        self.create_timer(seconds, callback, clock=Clock(clock_type=ClockType.STEADY_TIME))

    def output(self, kind: Any, topic: str, qos: QoSProfile = RELIABLE) -> Any:
        # The executor would poll these events for every message. A subscriber warns of a wrong QoS at its own end.
        events = PublisherEventCallbacks(use_default_callbacks=False)
        options = QoSOverridingOptions.with_default_policies()
        publisher = self.create_publisher(kind, topic, qos, event_callbacks=events, qos_overriding_options=options)
        return self.prefix.publisher(publisher)

    def listen(self, kind: Any, topic: str, qos: QoSProfile, callback: Callable[[Any], None]) -> Any:
        options = QoSOverridingOptions.with_default_policies()
        return self.create_subscription(
            kind, topic, self.prefix.callback(callback), qos, qos_overriding_options=options
        )

    def input(
        self,
        kind: Any,
        topic: str,
        qos: QoSProfile,
        handle: Callable[[Any], None],
        limit: int = 0,
        check: str = "",
        hear: Callable[[Any], None] = lambda _: None,
    ) -> Any:
        """Has the worker handle each message. A topic with something to `check` is reported when it is silent.

        The callback itself lets `hear` have every message, even one that the worker will drop.
        """
        limit = limit or self.settings.ros.queue_size
        stream = (
            self.health.watch(topic, f"Nothing arrives on {self.resolve_topic_name(topic)}. {check}") if check else None
        )

        def receive(message: Any) -> None:
            if stream:
                stream.tick()
            hear(message)
            self.worker.submit(topic, limit, lambda: handle(message))

        return self.listen(kind, topic, qos, receive)

    def serve(self, kind: Any, name: str, handle: Callable[[Any, Any], str]) -> None:
        """Has the worker answer requests. `handle` returns the response's message, or raises."""

        def answer(request: Any, response: Any) -> Any:
            try:
                response.message = self.worker.call(lambda: handle(request, response))
                response.success = True
            except Exception as error:
                response.message = _explained(error)
                response.success = False
            return response

        self.create_service(kind, name, answer)

    def report(self, error: Exception) -> None:
        if self.context.ok():
            self.health.fault(_explained(error))
            self._log(_explained(error))

    def note_latency(self, stamp: int) -> None:
        self.health.values["latency_ms"] = round((self.get_clock().now().nanoseconds - stamp) / 1e6, 1)

    def _log(self, message: str) -> None:
        now = time.monotonic()
        key = "".join(letter for letter in message[:80] if not letter.isdigit())
        self._logged = {text: when for text, when in list(self._logged.items()) if now - when < _REPEAT_SECONDS}
        if key not in self._logged:
            self._logged[key] = now
            self.get_logger().warning(message)

    def _diagnose(self) -> None:
        excused = {stream.silence for stream in list(self.health.streams.values()) if self.health.excuse}
        problems = [each for each in self.problems() if each not in excused]
        findings = gravest_first(self.findings())
        warnings = [each.message for each in findings if each.message not in problems] + self.warnings()
        for problem in problems:
            self._log(problem)
        if (count := self.dropped_frames()) > self._dropped_frames:
            self._dropped_frames = count
            self._log(f"The computer has fallen behind. Frames dropped so far: {count}. {_OVERLOAD_CURE}")
        dropped = {f"{kind}_dropped": count for kind, count in self.worker.dropped.copy().items()}
        codes = {"findings": " ".join(each.code for each in findings)} if findings else {}
        status = DiagnosticStatus(
            level=DiagnosticStatus.ERROR if problems else DiagnosticStatus.WARN if warnings else DiagnosticStatus.OK,
            name=self.get_fully_qualified_name().lstrip("/"),
            hardware_id="binocular_ego",
            message=" ".join(problems + warnings) or self.health.excuse or "OK",
            values=[
                KeyValue(key=key, value=str(value)) for key, value in (self.health.readings() | dropped | codes).items()
            ],
        )
        array = DiagnosticArray(status=[status])
        array.header.stamp = self.get_clock().now().to_msg()
        self._diagnostics.publish(array)


def _explained(error: Exception) -> str:
    return str(error) if isinstance(error, BinocularEgoError) else f"Unexpected {type(error).__name__}: {error}"
