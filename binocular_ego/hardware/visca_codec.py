"""The bytes of Sony's VISCA protocol."""

from __future__ import annotations

import struct
from dataclasses import dataclass
from enum import Enum

NUMBER_THE_CHAIN = bytes.fromhex("883001ff")
_FULL_SPEED = bytes([0x18, 0x14])
_LONGEST_PACKET = 16
SYNTAX_ERROR, CANCELLED = 0x02, 0x04

COMMAND, INQUIRY, REPLY, CONTROL, CONTROL_REPLY = 0x0100, 0x0110, 0x0111, 0x0200, 0x0201
RESET_SEQUENCE = b"\x01"
_HEADER = struct.Struct(">HHI")


class Kind(Enum):
    ACCEPTED, COMPLETED, POSITION, ERROR, NUMBERED, OTHER = range(6)


@dataclass(frozen=True)
class Reply:
    """`values` are the pan and tilt counts, the error code, or the number of cameras in the chain."""

    address: int
    kind: Kind
    values: tuple[int, ...] = ()


def clear(address: int) -> bytes:
    return _packet(address, b"\x01\x00\x01")


def move_to(address: int, pan: int, tilt: int) -> bytes:
    nibbles = bytes(count >> shift & 0xF for count in (pan, tilt) for shift in (12, 8, 4, 0))
    return _packet(address, b"\x01\x06\x02" + _FULL_SPEED + nibbles)


def stop(address: int) -> bytes:
    return _packet(address, b"\x01\x06\x01" + _FULL_SPEED + b"\x03\x03")


def ask_position(address: int) -> bytes:
    return _packet(address, b"\x09\x06\x12")


def split(stream: bytes) -> tuple[list[bytes], bytes]:
    """The whole packets, and the start of the next."""
    *packets, rest = stream.split(b"\xff")
    return [packet + b"\xff" for packet in packets], rest[-_LONGEST_PACKET:]


def parse(packet: bytes) -> Reply:
    # Only a header has its top bit set, so anything before the last such byte is noise.
    start = max((index for index, byte in enumerate(packet[:-1]) if byte & 0x80), default=len(packet))
    if len(packet) - start < 3:
        return Reply(0, Kind.OTHER)
    address, body = (packet[start] >> 4) - 8, packet[start + 1 : -1]
    if len(body) == 9 and body[0] == 0x50 and max(body[1:]) < 0x10:
        return Reply(address, Kind.POSITION, struct.unpack(">hh", bytes.fromhex(body[1:].hex()[1::2])))
    if len(body) == 2 and body[0] == 0x30:
        return Reply(0, Kind.NUMBERED, (body[1] - 1,))
    kinds = {(4, 1): Kind.ACCEPTED, (5, 1): Kind.COMPLETED, (6, 2): Kind.ERROR}
    return Reply(address, kinds.get((body[0] >> 4, len(body)), Kind.OTHER), tuple(body[1:]))


def wrap(kind: int, sequence: int, payload: bytes) -> bytes:
    """For VISCA over IP."""
    return _HEADER.pack(kind, len(payload), sequence & 0xFFFFFFFF) + payload


def unwrap(datagram: bytes) -> tuple[int, int, bytes]:
    """The type, the sequence number and the payload; type 0 if it is malformed."""
    if len(datagram) < _HEADER.size:
        return 0, 0, b""
    kind, length, sequence = _HEADER.unpack_from(datagram)
    return (kind, sequence, datagram[_HEADER.size :]) if length == len(datagram) - _HEADER.size else (0, 0, b"")


def _packet(address: int, body: bytes) -> bytes:
    return bytes([0x80 | address]) + body + b"\xff"
