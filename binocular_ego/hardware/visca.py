"""Sony VISCA pan-tilt cameras, over a serial line or over IP. Each camera has two joints, pan and then tilt."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress

import numpy as np

from binocular_ego.arrays import SECOND, Array
from binocular_ego.errors import HeadError, SettingsError
from binocular_ego.hardware import visca_codec as codec
from binocular_ego.hardware.head import Counts, Head, HeadContext
from binocular_ego.hardware.visca_codec import Kind, Reply
from binocular_ego.hardware.visca_links import Link, NetworkLink, SerialLink
from binocular_ego.sensors.events import JointEvent

# Counts per degree of pan and tilt, then the lowest and highest pan and tilt in the camera's own degrees.
MODELS = {
    "evi-d30": ((8.8, 12.0), (-100, -25), (100, 25)),
    "evi-d70": ((13.33, 13.33), (-170, -30), (170, 90)),
    "evi-d100": ((14.4, 14.4), (-100, -25), (100, 25)),
}
_TIMEOUT = 0.2
_ATTEMPTS = 2
_MAX_REFUSALS = 50


class ViscaHead(Head):
    def __init__(self, context: HeadContext, open_link: Callable[[str, Link | None], Link]) -> None:
        super().__init__(context)
        cameras, ports, model = len(self.names) // 2, context.words("ports"), MODELS.get(context.settings.model)
        if len(self.names) % 2 or len(ports) not in (1, cameras):
            raise SettingsError(
                "VISCA needs a pan and a tilt joint for each camera, and head.ports with one port for the chain or "
                "one for each camera."
            )
        if model is None and not context.words("counts_per_degree"):
            raise SettingsError(f"Set head.model to one of {', '.join(MODELS)}, or give head.counts_per_degree.")
        # VISCA pans to the right and tilts up; in ROS, a positive turn about z is to the left and about y is down.
        self._counts = Counts(context, model[0] * cameras if model else [], [-1.0] * 2 * cameras, 0)
        lowest, highest = (
            (np.tile(np.multiply(model[0], end), cameras) for end in model[1:])
            if model
            else np.outer([-1, 1], np.full(2 * cameras, 32767))
        )
        self.limits = self._counts.narrowed(context.joints, lowest, highest)
        self._sent: list[Sequence[int]] = [()] * cameras
        self._refusals = [0] * cameras
        self._links: list[Link] = []
        with ExitStack() as undo:
            undo.callback(self.close)
            for port in ports:
                self._links.append(open_link(port, self._links[0] if self._links else None))
            self._cameras = [
                (link, address) for link in self._links for address in self._number(link, cameras // len(ports))
            ]
            for link, address in self._cameras:
                _exchange(link, codec.clear(address), address, Kind.COMPLETED)
            undo.pop_all()

    def command(self, angles: Array) -> None:
        counts = self._counts.of(angles)
        for index, (link, address) in enumerate(self._cameras):
            if (goal := counts[2 * index : 2 * index + 2]) == self._sent[index]:
                continue
            reply, _ = _exchange(link, codec.move_to(address, *goal), address, Kind.ACCEPTED)
            # A camera that is still busy refuses; the next command is newer anyway.
            accepted = reply.kind == Kind.ACCEPTED
            self._sent[index], self._refusals[index] = (goal, 0) if accepted else ((), self._refusals[index] + 1)
            if self._refusals[index] > _MAX_REFUSALS:
                raise HeadError(
                    f"Camera {address} on {link.name} refuses to move (error {reply.values[0]:02x}). Switch it off "
                    "and on."
                )

    def read(self) -> list[JointEvent]:
        readings = []
        for index, (link, address) in enumerate(self._cameras):
            reply, took = _exchange(link, codec.ask_position(address), address, Kind.POSITION)
            if reply.kind == Kind.POSITION:
                # The camera measures between the end of the 5-byte question and the start of the 11-byte answer.
                stamp = self.context.clock() - round((took / 2 + 3 * link.seconds_per_byte) * SECOND)
                own = slice(2 * index, 2 * index + 2)
                readings.append(
                    JointEvent(
                        stamp, self.names[own], self._counts.angles(reply.values * len(self._cameras))[own].tolist()
                    )
                )
        return readings

    def stop(self) -> None:
        self._sent, failure = [()] * len(self._cameras), None
        for link, address in self._cameras:
            try:
                # Clearing cancels the moves that hold both of the camera's command sockets.
                _exchange(link, codec.clear(address), address, Kind.COMPLETED)
                _exchange(link, codec.stop(address), address, Kind.ACCEPTED)
            except (HeadError, OSError) as error:  # The other camera must still be stopped.
                failure = error
        if failure:
            raise failure

    def close(self) -> None:
        for link in self._links:
            with suppress(OSError):
                link.close()

    @staticmethod
    def _number(link: Link, cameras: int) -> range:
        found = (
            1
            if isinstance(link, NetworkLink)
            else _exchange(link, codec.NUMBER_THE_CHAIN, 0, Kind.NUMBERED)[0].values[0]
        )
        if found < cameras:
            raise HeadError(
                f"{link.name} leads to {found} of {cameras} cameras. Check the chain, or give one port for each."
            )
        return range(1, cameras + 1)


def serial_head(context: HeadContext) -> ViscaHead:
    return ViscaHead(context, lambda port, _: SerialLink(port, context.settings.baud or 9600))


def network_head(context: HeadContext) -> ViscaHead:
    def open_link(address: str, first: Link | None) -> Link:
        return NetworkLink(address, context.settings.reply_port, first if isinstance(first, NetworkLink) else None)

    return ViscaHead(context, open_link)


def _exchange(link: Link, packet: bytes, address: int, expected: Kind) -> tuple[Reply, float]:
    """The expected reply or a refusal, and the seconds it took.

    Completions and other cameras' replies may come in between.
    """
    for _ in range(_ATTEMPTS):
        for _ in range(64):  # A late answer to an earlier question must not pass for this one's.
            if link.receive(0.0) is None:
                break
        sent = time.monotonic()
        link.send(packet)
        while (remaining := sent + _TIMEOUT - time.monotonic()) > 0:
            reply = link.receive(remaining)
            if reply is None or reply.address != address:
                continue
            if reply.kind == Kind.ERROR and reply.values[0] == codec.SYNTAX_ERROR:
                raise HeadError(
                    f"Camera {address} on {link.name} does not understand {packet.hex(' ')}. Check head.model."
                )
            refused = reply.kind == Kind.ERROR and expected == Kind.ACCEPTED and reply.values[0] != codec.CANCELLED
            if reply.kind == expected or refused:
                return reply, time.monotonic() - sent
    raise HeadError(f"No VISCA camera answers on {link.name}. Check its power, its cable and head.ports.")
