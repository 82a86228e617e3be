"""An IMU's recent samples, and how far each can be believed. A missing or clipped sample is a very noisy one."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import uniform_filter1d

from binocular_ego.arrays import SECOND, Array, interpolated
from binocular_ego.estimator.factors.base import whitening_of
from binocular_ego.estimator.factors.imu import ImuFactor, corrected
from binocular_ego.estimator.preintegration import Preintegration
from binocular_ego.findings import Finding
from binocular_ego.messages import ImuSamples
from binocular_ego.rig.chain import Chain
from binocular_ego.settings import ImuSettings

# Between two samples, the signal is unknown. These bound its second derivative, and its distance from a straight line.
_MAX_CURVATURE = np.repeat([400.0, 100.0], 3)
_MAX_DEVIATION = np.repeat([10.0, 3.0], 3)
_MIN_RANGE = np.repeat([0.5, 0.1], 3)  # A channel that has varied less may hold its value for want of resolution.
_UNMEASURED = 100.0  # The noise density of an accelerometer that is absent: its zeros then say nothing.
_SMOOTHING = 0.04  # Seconds.
_NOTABLE_GAP = 0.06  # Seconds between two samples.
_SILENCE = 0.3  # Seconds without a sample before a frame, after which the IMU counts as silent.
_CHANNELS = [f"{sensor}'s {axis}" for sensor in ("accelerometer", "gyroscope") for axis in "xyz"]


class ImuStream:
    def __init__(self, chain: Chain, settings: ImuSettings) -> None:
        self._chain = chain.links, chain.axes, chain.gearing
        self._floors = np.repeat([settings.accel_noise, settings.gyro_noise], 3)
        self._walks = np.repeat([settings.accel_walk, settings.gyro_walk], 3)
        self.samples = ImuSamples(np.zeros(0, np.int64), np.zeros((0, 6)))
        self._clipped = np.zeros((0, 6), bool)
        self._extremes = np.full((2, 6), -np.inf)  # Each channel's greatest value so far, and its least one negated.
        self._clipped_counts = np.zeros((2, 6), np.int64)
        self._longest_gap = 0.0
        self._silence = 0.0
        self._least_clock_gap = np.inf

    def add(self, samples: ImuSamples, stamp: int, needed_since: int) -> None:
        """Takes a frame's samples, which may repeat earlier ones."""
        old = self.samples.stamps
        if len(old) and old[-1] in samples.stamps:  # A few are taken again, as a run of clipped ones may span the seam.
            samples = samples[max(int(samples.stamps.searchsorted(old[-1])) - 2, 0) :]
        stamps = samples.stamps
        kept = slice(max(int(old.searchsorted(needed_since)) - 1, 0), int(old.searchsorted(stamps[0])))
        is_new = stamps > (old[-1] if len(old) else -1)
        self._clipped = np.vstack([self._clipped[kept], self._find_clipped(samples.values, is_new)])
        self.samples = self.samples[kept].joined(samples)
        silence = float(stamp - stamps[-1]) / SECOND
        if abs(self._least_clock_gap) < _SILENCE:
            gaps = np.diff(stamps)[is_new[1:]] / SECOND
            self._longest_gap = max(self._longest_gap, gaps.max(initial=0.0))
            # A silence may yet be filled by samples that a busy computer reads late, so it is not remembered.
            self._silence = silence if silence > _SILENCE else 0.0
        self._least_clock_gap = min(self._least_clock_gap, -silence, key=abs)

    @property
    def has_accelerometer(self) -> bool:
        return bool(self.samples.values[-1:, :3].any())

    def is_near(self, stamp: int) -> bool:
        return bool(len(self.samples)) and abs(stamp - int(self.samples.stamps[-1])) < _SILENCE * SECOND

    def has_clipped(self, since: int) -> bool:
        return bool(self._clipped[self.samples.stamps.searchsorted(since) :].any())

    def link(self, frames: Array, correction: Array, extra_noise: Array) -> ImuFactor:
        """Between two stamps, under one of `corrections`."""
        start, end = frames + round(correction[-1] * SECOND)
        margin = round(_SMOOTHING * SECOND)
        stamps = self.samples.stamps
        first, last = stamps.searchsorted([start - margin, end + margin])
        around = slice(max(first - 1, 0), last + 1)
        seconds = float(end - start) / SECOND
        times = (stamps[around] - start) / SECOND
        raw = self.samples.values[around]
        nodes = np.concatenate([[0.0], times[(times > 0) & (times < seconds)], [seconds]])
        densities = self._densities(times, raw, self._clipped[around], nodes)
        densities[:, :3] = densities[:, :3] if self.has_accelerometer else _UNMEASURED
        period = _period(times)
        width = min(int(_SMOOTHING / period), len(raw)) | 1
        values, smooth = np.hsplit(interpolated(times, np.hstack([raw, uniform_filter1d(raw, width, 0)]), nodes), 2)
        # Noise must not pass for motion, or a body at rest would seem to show the delay.
        trend = smooth * (smooth.var(axis=0) > 4 * densities.min(axis=0) ** 2 / (width * period))

        motion = Preintegration.of(nodes, corrected(values, correction))
        effects = motion.effects
        middles = (values[1:] + values[:-1]) / 2
        by_axes = [effects[:, :, own].transpose(1, 2, 0) @ middles[:, own] for own in (slice(3), slice(3, 6))]
        by_delay = np.einsum(
            "sij,sj->i", effects, np.diff(corrected(trend, correction), axis=0) / motion.steps[:, None]
        )
        rates = np.column_stack([-effects.sum(axis=0), *(each.reshape(9, 9) for each in by_axes), by_delay])
        whitening = whitening_of(motion.covariance(np.hypot(densities, np.repeat(extra_noise, 3)), self._walks))
        measured = motion.position, motion.rotation, motion.velocity, corrected(smooth[[0, -1]], correction)[:, 3:]
        columns = frames, *measured, correction, rates, whitening, extra_noise, times[-1] >= seconds, *self._chain
        return ImuFactor(*(each[None] for each in columns))

    def findings(self) -> Iterator[Finding]:
        if _SILENCE <= abs(self._least_clock_gap) < np.inf:
            yield Finding(
                "imu_clock",
                f"The IMU's stamps never come within {abs(self._least_clock_gap):.1f} s of the images', so it was left "
                "out. Stamp both from one clock, or set imu.delay.",
            )
        if (longest := max(self._longest_gap, self._silence)) > _NOTABLE_GAP:
            yield Finding(
                "imu_gaps",
                f"The IMU was silent for up to {longest:.2f} s at a time, and the cameras carried on alone. "
                "Have it report steadily, at 100 Hz or more. On a live rig, the computer may also have fallen behind.",
            )
        if self._clipped_counts.max() > 2:
            side, channel = np.unravel_index(self._clipped_counts.argmax(), self._clipped_counts.shape)
            yield Finding(
                "imu_saturated",
                f"The {_CHANNELS[channel]} axis saturates at {abs(self._extremes[side, channel]):.3g} "
                f"{'m/s^2' if channel < 3 else 'rad/s'}, and the cameras stood in for those samples. Set the IMU to a "
                "wider range.",
            )

    def _densities(self, times: Array, raw: Array, clipped: Array, nodes: Array) -> Array:
        """(S, 6) the noise of each step between the nodes."""
        # White noise of variance v has second differences of variance 6 v, whose squares have a median of 0.455 times
        # that. The median ignores a servo's jerks, which are motion.
        squares = np.sort(np.diff(raw, 2, axis=0) ** 2, axis=0) if len(raw) > 2 else np.zeros((1, 6))
        white_noise = squares[len(squares) // 2] / (6 * 0.455) * _period(times)
        # Beyond the samples the signal is extrapolated, which counts as a gap of four times the length.
        spans = np.concatenate([[4 * times[0]], np.diff(times), [4 * (nodes[-1] - times[-1])]])
        places = times.searchsorted((nodes[1:] + nodes[:-1]) / 2)
        lengths = np.abs(spans[places, None])
        nearest = np.minimum(places, len(times) - 1)
        # Linear interpolation over a span h errs by at most h^2 / 8 times the second derivative.
        gap_noise = np.minimum(_MAX_CURVATURE * lengths**2 / 8, _MAX_DEVIATION) ** 2 * lengths
        gap_noise += (clipped[nearest] | clipped[np.maximum(places - 1, 0)]) * _MAX_DEVIATION**2 * _SILENCE
        return np.sqrt(np.maximum(np.repeat(white_noise.reshape(2, 3).mean(axis=1), 3), self._floors**2) + gap_noise)

    def _find_clipped(self, values: Array, is_new: Array) -> Array:
        """A channel is at its limit if it repeats its greatest value so far, while the sensor's other axes move."""
        signed = np.array([values, -values])
        before = self._extremes
        self._extremes = np.maximum(before, signed.max(axis=1))
        at_extremes = signed >= self._extremes[:, None]
        same = values[1:] == values[:-1]
        held = (
            same & np.repeat(~same.reshape(-1, 2, 3).all(axis=2), 3, axis=1) & (self._extremes.sum(axis=0) > _MIN_RANGE)
        )
        runs = at_extremes[:, 2:] & held[1:] & held[:-1]
        self._clipped_counts = self._clipped_counts * (self._extremes == before) + runs[:, is_new[2:]].sum(axis=1)
        return np.asarray((at_extremes & (self._clipped_counts > 0)[:, None]).any(axis=0))


def _period(times: Array) -> float:
    return float(np.sort(np.diff(times))[(len(times) - 1) // 2]) if len(times) > 1 else _SMOOTHING
