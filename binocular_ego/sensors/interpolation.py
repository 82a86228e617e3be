"""One joint's position at an instant, from the readings around it."""

from __future__ import annotations

import math

from binocular_ego.arrays import Array
from binocular_ego.compiled import brief, inlined

_COARSEST_STEP = math.radians(0.4)
_UNKNOWN_NOISE = 5e-4
_UNSEEN_ACCELERATION = 10.0  # What a joint may do while it is not reporting.
_IMPOSSIBLE_ACCELERATION = 200.0
_SLOPE_SECONDS = 0.045


@brief
def interpolate(times: Array, positions: Array, encoder: Array, scratch: Array) -> tuple[float, float, float, float]:
    """Position, its error, speed and acceleration at time zero. Only the last reading may be later than that.

    `encoder` holds its step and its wobble as measured so far, infinite at first, and is brought up to date.
    """
    encoder[0] = _smallest_step(positions, encoder[0])
    noise = _noise(positions, encoder, scratch)
    if len(times) == 1:
        return positions[0], math.hypot(noise, 2.0 * times[0]), 0.0, 0.0
    span = times[-1] - times[-2]
    speed = (positions[-1] - positions[-2]) / span
    if times[-1] < 0:  # The joint has fallen silent: trust its last speed for one more period only.
        error = _UNSEEN_ACCELERATION * times[-1] ** 2 + abs(speed) * max(-times[-1] - span, 0.0)
        return positions[-1] + speed * min(-times[-1], span), min(math.hypot(noise, error), 1.0), speed, 0.0
    bend, slope, acceleration = _UNSEEN_ACCELERATION, speed, 0.0
    if len(times) > 2:
        speed_before = (positions[-2] - positions[-3]) / (times[-2] - times[-3])
        change = max(abs(speed - speed_before) - 4 * noise / span, 0.0)  # Less what rounding alone gives.
        bend = change / span + (bend if span > 0.1 else 0.0)
        slope, acceleration = _parabola(times, positions)
        if speed == 0 and _stopped_dead(positions, noise):
            slope = acceleration = 0.0
    # No motor changes its speed so fast: one of the readings is a glitch.
    error = bend * times[-1] * -times[-2] / 2 + 2 * max(bend - _IMPOSSIBLE_ACCELERATION, 0.0) * span**2
    return positions[-1] - speed * times[-1], min(math.hypot(noise, error), 1.0), slope, acceleration


@inlined
def _stopped_dead(positions: Array, noise: float) -> bool:
    """Whether the last change was of several encoder steps."""
    for i in range(len(positions) - 1, 0, -1):
        if positions[i] != positions[i - 1]:
            return bool(abs(positions[i] - positions[i - 1]) > 6 * noise)
    return False


@inlined
def _smallest_step(positions: Array, step: float) -> float:
    """Second differences of rounded readings are whole steps even while the joint moves many steps a reading."""
    for i in range(1, len(positions)):
        first = positions[i] - positions[i - 1]
        for change in (abs(first), abs(first - positions[i - 1] + positions[i - 2]) if i > 1 else 0.0):
            if 1e-6 < change < step:
                step = change
    return step


@inlined
def _noise(positions: Array, encoder: Array, scratch: Array) -> float:
    """The larger of the encoder's rounding and its jitter."""
    step = encoder[0]
    rounding = min(step, _COARSEST_STEP) / math.sqrt(12) if step < math.inf else _UNKNOWN_NOISE
    if len(positions) < 8:
        return max(rounding, _UNKNOWN_NOISE)
    # Smooth motion hardly shows in the third difference, where white noise has 20 times its variance.
    for i in range(len(positions) - 3):
        value, place = abs(positions[i + 3] - 3 * positions[i + 2] + 3 * positions[i + 1] - positions[i]), i
        while place > 0 and scratch[place - 1] > value:
            scratch[place] = scratch[place - 1]
            place -= 1
        scratch[place] = value
    # Jerky motion adds to it for a while, so the estimate falls quickly and rises slowly.
    wobble, known = scratch[(len(positions) - 3) // 2], encoder[1]
    encoder[1] = wobble = wobble if known == math.inf else known + (0.2 if wobble < known else 0.005) * (wobble - known)
    return max(rounding, 1.48 * wobble / math.sqrt(20)) if wobble > 2.5 * step else rounding


@inlined
def _parabola(times: Array, positions: Array) -> tuple[float, float]:
    """The slope and curvature at time zero of a least-squares parabola through the newest readings."""
    first = len(times) - 3
    while first > 0 and times[-1] - times[first - 1] < _SLOPE_SECONDS:
        first -= 1
    count, middle = len(times) - first, 0.0
    for i in range(first, len(times)):
        middle += times[i] / count
    second = third = fourth = mean = linear = square = 0.0
    for i in range(first, len(times)):
        t, value = times[i] - middle, positions[i] - positions[-1]
        second, third, fourth = second + t**2, third + t**3, fourth + t**4
        mean, linear, square = mean + value / count, linear + t * value, square + t * t * value
    fourth, square = fourth - second * second / count, square - second * mean
    curve = (second * square - third * linear) / (second * fourth - third * third + 1e-300)
    return (linear - curve * third) / second - 2 * curve * middle, 2 * curve
