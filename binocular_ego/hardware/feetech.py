"""Feetech STS bus servos.

A packet is FF FF, an id, the length of the rest, an instruction or a status, its data, and the complement of their sum.
"""

from __future__ import annotations

import math
import time
from collections.abc import Sequence

import serial

from binocular_ego.hardware.bus_servos import TURN, BusServoHead, ControlTable, Register

_START, _EVERY_SERVO, _SYNC_READ, _SYNC_WRITE = b"\xff\xff", 0xFE, 0x82, 0x83
_SIGN = 1 << 15  # A word is a sign and a magnitude.
TIMEOUT = 0.05  # Seconds. A USB adapter may hold a reply for 16 ms.


class FeetechHead(BusServoHead):
    table = ControlTable(
        mode=(33, 1), lowest=(9, 2), highest=(11, 2), torque=(40, 1), speed=(46, 2), goal=(42, 2), position=(56, 2),
        fault=(65, 1), position_mode=0, speed_unit=math.tau / TURN, top_speed=_SIGN - 1,
    )  # fmt: skip

    def close(self) -> None:
        self._port.close()

    def _open(self) -> None:
        baud = self.context.settings.baud or 1_000_000
        self._port = serial.Serial(self._device, baud, timeout=0.002, write_timeout=0.5, exclusive=True)

    def _ask(self, register: Register, servos: Sequence[int]) -> list[int] | None:
        self._port.reset_input_buffer()
        self._send(_SYNC_READ, bytes([*register, *servos]))
        heard, deadline = b"", time.monotonic() + TIMEOUT
        while time.monotonic() < deadline:
            heard += self._port.read(self._port.in_waiting or 1)
            values = [value for servo in servos if (value := _reply(heard, servo, register[1])) is not None]
            if len(values) == len(servos):
                return values
        return None

    def _write(self, register: Register, values: Sequence[int], servos: Sequence[int]) -> None:
        words = ((abs(value) | _SIGN * (value < 0)).to_bytes(register[1], "little") for value in values)
        rows = (bytes([servo]) + word for servo, word in zip(servos, words, strict=True))
        self._send(_SYNC_WRITE, bytes(register) + b"".join(rows))

    def _send(self, instruction: int, data: bytes) -> None:
        body = bytes([_EVERY_SERVO, len(data) + 2, instruction]) + data
        self._port.write(_START + body + bytes([~sum(body) & 0xFF]))


def _reply(heard: bytes, servo: int, size: int) -> int | None:
    """A servo's value, among other replies, noise and an adapter's echo of the question."""
    start = heard.find(_START + bytes([servo, size + 2]))
    packet = heard[start + len(_START) :][: size + 4]
    if start < 0 or len(packet) < size + 4 or sum(packet) & 0xFF != 0xFF:
        return None
    word = int.from_bytes(packet[3:-1], "little")
    return -(word ^ _SIGN) if word & _SIGN else word
