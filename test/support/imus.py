"""IMUs that are faulty, and bags and tables that carry one."""

from collections import Counter
from dataclasses import replace

import numpy as np

from binocular_ego.geometry import rotations
from binocular_ego.sensors.events import ImageEvent, ImuEvent

_TURN = rotations.exp(np.array([0.2, 0.1, 0.1]))
# For each fault, the finding that names it, and what it makes of a sample's time, acceleration and angular velocity.
FAULTS = {
    "in g": ("imu_units", lambda t, a, w: (t, a / 9.81, w)),
    "in degrees": ("imu_units", lambda t, a, w: (t, a, np.degrees(w))),
    "x reversed": ("imu_axes", lambda t, a, w: (t, a * [-1, 1, 1], w * [-1, 1, 1])),
    "gyroscope's z reversed": ("imu_axes", lambda t, a, w: (t, a, w * [1, 1, -1])),
    "accelerometer's y reversed": ("imu_axes", lambda t, a, w: (t, a * [1, -1, 1], w)),
    "accelerometer reversed": ("imu_axes", lambda t, a, w: (t, -a, w)),
    "gravity removed": ("imu_gravity", lambda t, a, w: (t, a + np.array([0, 0, 9.81]), w)),
    "gaps": ("imu_gaps", lambda t, a, w: None if t % 2 > 1.5 else (t, a, w)),
    "saturated": ("imu_saturated", lambda t, a, w: (t, a, np.clip(w, -0.25, 0.25))),
    "a quarter second late": ("imu_clock", lambda t, a, w: (t + 0.25, a, w)),
    "another clock": ("imu_clock", lambda t, a, w: (t - 1e6, a, w)),
    "no numbers": ("imu_gaps", lambda t, a, w: (t, a * np.nan, w * np.nan) if t % 1 > 0.97 else (t, a, w)),
    "zeros from a loose wire": ("imu_gaps", lambda t, a, w: (t, 0 * a, 0 * w) if t % 1 > 0.97 else (t, a, w)),
    "gyroscope dead": ("imu_mismatch", lambda t, a, w: (t, a, 0 * w)),
    "turned by 14 degrees": ("imu_mount", lambda t, a, w: (t, _TURN @ a, _TURN @ w)),
}


def spoilt(recording, change):
    def events(counts):
        first = None
        for event in recording.events(counts):
            first = first or event.stamp
            if not isinstance(event, ImuEvent):
                yield event
            elif sample := change((event.stamp - first) / 1e9, *np.array([event.acceleration, event.angular_velocity])):
                yield ImuEvent(first + round(sample[0] * 1e9), sample[1].tolist(), sample[2].tolist())

    return replace(recording, events=events)


def darkened(recording, start, seconds):
    first = next(event.stamp for event in recording.events(Counter()) if isinstance(event, ImageEvent))

    def change(event):
        if isinstance(event, ImageEvent) and 0 <= (event.stamp - first) / 1e9 - start < seconds:
            return replace(event, decode=lambda: event.decode() // 100)
        return event

    return recording.mapped(change)


def rendered(recording):
    """The same, with each image made only once."""
    events = recording.events(Counter())
    events = [replace(e, decode=e.decode().copy) if isinstance(e, ImageEvent) else e for e in events]
    return replace(recording, events=lambda _: iter(events))


def samples_of(sim):
    """(N,) stamps, and (N, 6) angular velocities and accelerations."""
    events = [event for event in sim.events() if isinstance(event, ImuEvent)]
    return np.array([e.stamp for e in events]), np.array([[*e.angular_velocity, *e.acceleration] for e in events])


def degrees_from_down(gravity, first_true_pose):
    return float(np.degrees(np.arccos(min(-np.dot(gravity, first_true_pose[2, :3]), 1.0))))
