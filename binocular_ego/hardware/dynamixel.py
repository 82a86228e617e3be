"""Dynamixel X-series servos, through the maker's SDK and protocol 2.0."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import ExitStack

import dynamixel_sdk as sdk
import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.errors import HeadError, SettingsError
from binocular_ego.hardware.head import Counts, Head, HeadContext
from binocular_ego.sensors.events import JointEvent

# Address and size in the control table.
_MODE, _TORQUE, _HARDWARE_ERROR, _PROFILE_VELOCITY, _GOAL, _POSITION = (
    (11, 1),
    (64, 1),
    (70, 1),
    (112, 4),
    (116, 4),
    (132, 4),
)
_POSITION_MODE = 3
_TURN = 4096
_VELOCITY_UNIT = 0.229 * math.tau / 60
_ATTEMPTS = 3
_READS_PER_HEALTH_CHECK = 25


class DynamixelHead(Head):
    def __init__(self, context: HeadContext) -> None:
        super().__init__(context)
        count, ports = len(self.names), context.words("ports")
        ids = context.numbers("ids", range(1, count + 1))
        if len(ports) != 1 or len(set(ids)) != count or not np.isin(ids, range(253)).all():
            raise SettingsError("Dynamixel needs one device in head.ports, and different head.ids from 0 to 252.")
        self._ids, self._reads = [int(servo) for servo in ids], 0
        self._counts = Counts(context, [_TURN / 360] * count, [1.0] * count, _TURN // 2)
        self.limits = self._counts.narrowed(context.joints, np.zeros(count), np.full(count, _TURN - 1))
        self._port, self._packets = sdk.PortHandler(ports[0]), sdk.PacketHandler(2.0)
        if not self._port.setBaudRate(context.settings.baud or 57600):
            raise SettingsError(f"The Dynamixel SDK does not offer {context.settings.baud} baud. Correct head.baud.")
        with ExitStack() as undo:
            undo.callback(self.close)
            self._prepare()
            undo.pop_all()

    def command(self, angles: Array) -> None:
        self._write(_GOAL, self._counts.of(angles))

    def read(self) -> list[JointEvent]:
        self._reads += 1
        if self._reads % _READS_PER_HEALTH_CHECK == 0:
            self._check_health()
        counts, stamp = self._read(_POSITION)
        return [JointEvent(stamp, self.names, self._counts.angles(counts).tolist())]

    def stop(self) -> None:
        """Each servo is asked alone, so that one which is gone does not keep the others moving."""
        for servo in self._ids:
            position, result, _ = self._packets.read4ByteTxRx(self._port, servo, _POSITION[0])
            if result == sdk.COMM_SUCCESS:
                self._write(_GOAL, [position], [servo])

    def close(self) -> None:
        self._port.closePort()

    def _prepare(self) -> None:
        for servo, mode in zip(self._ids, self._read(_MODE)[0], strict=True):
            if mode != _POSITION_MODE:
                raise HeadError(f"Servo {servo} is in operating mode {mode}. Set it to position control (3).")
        speeds = [joint.max_speed for joint in self.limits]
        self._write(_PROFILE_VELOCITY, [max(int(s / _VELOCITY_UNIT), 1) if s < 700 else 0 for s in speeds])
        self.stop()  # Or it would leap to an old goal when the torque comes on.
        self._write(_TORQUE, [1] * len(self._ids))
        self._check_health()

    def _check_health(self) -> None:
        for servo, fault, torque in zip(self._ids, self._read(_HARDWARE_ERROR)[0], self._read(_TORQUE)[0], strict=True):
            if fault:
                raise HeadError(
                    f"Servo {servo} reports hardware error {fault:#04x}. Check its load and supply, then restart it."
                )
            if not torque:
                raise HeadError(f"Servo {servo} has lost its torque. Check its supply.")

    def _read(self, entry: tuple[int, int]) -> tuple[list[int], int]:
        """Every servo's value, and when they were asked."""
        group = sdk.GroupSyncRead(self._port, self._packets, *entry)
        for servo in self._ids:
            group.addParam(servo)
        for _ in range(_ATTEMPTS):
            stamp = self.context.clock()
            if group.txRxPacket() == sdk.COMM_SUCCESS and all(
                len(data) == entry[1] for data in group.data_dict.values()
            ):
                return [
                    int.from_bytes(bytes(group.data_dict[s]), "little", signed=entry[1] > 1) for s in self._ids
                ], stamp
        raise HeadError(
            f"The servos {self._ids} do not all answer on {self._port.getPortName()}. Check their power, the cable, "
            "head.ids and head.baud."
        )

    def _write(self, entry: tuple[int, int], values: Sequence[int], servos: Sequence[int] = ()) -> None:
        group = sdk.GroupSyncWrite(self._port, self._packets, *entry)
        for servo, value in zip(servos or self._ids, values, strict=True):
            group.addParam(servo, list((value % 256 ** entry[1]).to_bytes(entry[1], "little")))
        if group.txPacket() != sdk.COMM_SUCCESS:
            raise HeadError(f"Cannot write to {self._port.getPortName()}. Check the cable.")
