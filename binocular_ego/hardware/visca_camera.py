"""The conversation with one VISCA camera, in its own counts."""

from __future__ import annotations

import time
from collections.abc import Sequence

from binocular_ego.errors import HeadError
from binocular_ego.hardware import visca_codec as codec
from binocular_ego.hardware.visca_codec import Kind, Reply
from binocular_ego.hardware.visca_links import TIMEOUT, Link

_ATTEMPTS = 3
_MAX_REFUSALS = 50


class ViscaCamera:
    """Attributes:
    is_wide: its pan has five nibbles and counts to the left, as on the BRC models.
    is_flipped: it shows its picture upside down, which mirrors its range of tilt.
    """

    def __init__(self, link: Link, address: int) -> None:
        self.link, self._address, self._name = link, address, f"Camera {address} on {link.name}"
        self._goal: Sequence[int] = ()
        self._refusals = 0
        exchange(link, codec.clear(address), address, Kind.COMPLETED)
        self.is_wide = self._position()[0].kind == Kind.WIDE_POSITION
        flip = _attempt(link, codec.ask_flip(address), address, (Kind.SWITCH,))
        self.is_flipped = bool(flip and flip[0].kind == Kind.SWITCH and flip[0].values[0] == codec.ON)

    def move(self, goal: Sequence[int], speeds: Sequence[int]) -> bool:
        """False if the camera takes the goal for a syntax error, as it does with one beyond its range."""
        if goal == self._goal:
            return True
        reply, _ = self._command(codec.move_to(self._address, goal, speeds, self.is_wide))
        # A camera that is still busy refuses; the next command is newer anyway.
        error = reply.values[0] if reply.kind == Kind.ERROR else None
        self._goal, self._refusals = ((), self._refusals + 1) if error else (goal, 0)
        if self._refusals > _MAX_REFUSALS:
            raise HeadError(
                f"{self._name} does not understand the goal {list(goal)}. Check head.model and the URDF's limits."
                if error == codec.SYNTAX_ERROR
                else f"{self._name} refuses to move (error {error:02x}). Switch it off and on."
            )
        return error != codec.SYNTAX_ERROR

    def position(self) -> tuple[tuple[int, ...], float]:
        """The pan and the tilt, and how many seconds ago they were measured."""
        reply, took = self._position()
        # The camera measures between the end of the 5-byte question and the start of the 11-byte answer.
        return reply.values, took / 2 + 3 * self.link.seconds_per_byte

    def stop(self) -> None:
        """A move holds one of the camera's two sockets until it ends. Newer models may let it run through a clear."""
        self._goal = ()
        for socket in (1, 2):
            _attempt(self.link, codec.cancel(self._address, socket), self._address, (Kind.RELEASED,))
        if self._command(codec.stop(self._address))[0].kind == Kind.ERROR:  # It may not know how to cancel.
            exchange(self.link, codec.clear(self._address), self._address, Kind.COMPLETED)
            if self._command(codec.stop(self._address))[0].kind == Kind.ERROR:
                raise HeadError(f"{self._name} refuses to stop. Switch it off and on.")

    def _command(self, packet: bytes) -> tuple[Reply, float]:
        return exchange(self.link, packet, self._address, Kind.ACCEPTED)

    def _position(self) -> tuple[Reply, float]:
        reply, took = exchange(self.link, codec.ask_position(self._address), self._address, *codec.POSITIONS)
        if reply.kind == Kind.ERROR:
            raise HeadError(
                f"{self._name} does not tell its position (error {reply.values[0]:02x}). Check that it pans and tilts, "
                "and is not on standby."
            )
        return reply, took


def exchange(link: Link, packet: bytes, address: int, *expected: Kind) -> tuple[Reply, float]:
    """The expected reply or a refusal, and the seconds it took."""
    for attempt in range(_ATTEMPTS):
        if answer := _attempt(link, packet, address, expected, again=attempt > 0):
            return answer
    raise HeadError(f"No VISCA camera answers on {link.name}. Check its power, its cable and head.ports.")


def _attempt(
    link: Link, packet: bytes, address: int, expected: Sequence[Kind], again: bool = False
) -> tuple[Reply, float] | None:
    """Completions and other cameras' replies may come in between."""
    for _ in range(64):  # A late answer to an earlier question must not pass for this one's.
        if link.receive(0.0) is None:
            break
    sent = time.monotonic()
    link.send(packet, again)
    while (remaining := sent + TIMEOUT - time.monotonic()) > 0:
        reply = link.receive(remaining)
        if reply and reply.kind == Kind.OUT_OF_SEQUENCE:  # Every packet here can safely be obeyed twice.
            link.send(packet, False)
        elif reply and reply.address == address:
            # An error with a socket's number ends an earlier move, and is no answer to a question.
            is_refusal = reply.kind == Kind.ERROR and (Kind.ACCEPTED in expected or not reply.values[1])
            if reply.kind in expected or is_refusal:
                return reply, time.monotonic() - sent
    return None
