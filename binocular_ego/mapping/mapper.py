"""The mapping stage."""

from __future__ import annotations

from array import array
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from binocular_ego.arrays import SECOND, Array, contains, unit
from binocular_ego.errors import InputError, SettingsError
from binocular_ego.estimator.map_points import MapPoints
from binocular_ego.estimator.state import LENS, State
from binocular_ego.findings import Finding
from binocular_ego.geometry import poses, rotations
from binocular_ego.geometry.cloud import Cloud
from binocular_ego.geometry.covariances import carried, turned
from binocular_ego.geometry.occupancy import OccupancyGrid
from binocular_ego.geometry.poses import BODY_T_OPTICAL
from binocular_ego.mapping.bending import bend_through, smoothed_variances
from binocular_ego.mapping.dense.carving import occupancy_grid
from binocular_ego.mapping.dense.fusion import fused
from binocular_ego.mapping.dense.photos import Photo
from binocular_ego.mapping.dense.scanner import MAX_VIEWS, Placed, Scanner
from binocular_ego.mapping.landmark_map import LandmarkMap
from binocular_ego.mapping.loops.background import Loops, Tally
from binocular_ego.mapping.loops.database import MAX_PLACES, PlaceMap
from binocular_ego.mapping.loops.map_file import read_map
from binocular_ego.mapping.smoother import Smoother
from binocular_ego.mapping.whole_recording import Archive, Refinement
from binocular_ego.messages import Odometry, StereoFrame, TrackingState, Trajectory
from binocular_ego.odometry.estimate import Estimate, WindowUpdate
from binocular_ego.odometry.planar import Plane
from binocular_ego.rig.calibration import Calibration
from binocular_ego.rig.rig import LEFT, Rig
from binocular_ego.settings import Settings

_LEAST_STEP_VARIANCE = 1e-4  # Steps that are known better than this share a correction alike.
_GRID_SIGMA, _GRID_DRIFT = 0.2, 0.02  # The most that a pose may be unsure by: metres, and a share of its distance.
_OTHER_LENS = 0.1  # A share of the focal length, beyond any careless calibration.


def known_map(settings: Settings) -> PlaceMap | None:
    wanted = settings.map
    if (wanted.file or wanted.save or wanted.dense or wanted.grid) and settings.motion.method == "paper":
        raise SettingsError("The paper's method has no keyframes, and so no map, scan or grid. Use the method rays.")
    return read_map(Path(settings.map.file).expanduser()) if settings.map.file else None


class Mapper:
    """Keeps the whole path and its landmarks. It may join a run late, and miss some of its frames.

    Attributes:
        landmarks: (N, 3) those of the window whose distance is known.
        down: the direction of gravity in the map before any levelling, if an IMU shows it.
        state: the window's.
        is_scanning: whether keyframes go into the dense scan.
    """

    def __init__(self, rig: Rig, settings: Settings, known: PlaceMap | None = None) -> None:
        self._rig = rig
        self._settings = settings
        self._known = known or PlaceMap.empty()
        self._loops = self._new_loops()
        self._scanner = Scanner(rig, settings)
        self.is_scanning = settings.map.dense
        self._step_variances, self._states = array("d"), array("b")
        self._newest = list[tuple[Odometry, StereoFrame | None]]()
        self._smoother = Smoother()
        self._map = LandmarkMap()
        self._archive = Archive(rig, settings.calibration)
        self._stamps, self._odometry, self._dead_reckoned = array("q"), array("d"), array("d")
        self._taken = array("q")
        self._is_placed = array("b")  # Whether each frame's pose was sure enough for the grid.
        self._sigma = 0.0
        self._calibration: Calibration | None = None
        self._refinement: Refinement | None = None
        self._corrected_start: Array | None = None
        self._zooms: Array | None = None  # Of the lenses, when the first place was remembered.
        self._up = rig.up if settings.imu.level else None
        self._level = np.eye(4)
        self._first_joints = np.zeros(len(rig.joints))
        self.landmarks = np.zeros((0, 3))
        self.down: Array | None = None
        self.state: State | None = None

    def add(self, estimate: Estimate, frame: StereoFrame | None = None) -> Odometry:
        """Gives the frame's best pose. Places and scans need its pictures."""
        self._record(estimate)
        if estimate.window:
            self._add_window(estimate.window)
        if estimate.corrected_start is not None:
            self._correct_start(estimate.corrected_start)
        if estimate.window:
            self._forget_misshapen(1 + estimate.window.state[LENS][:, 0])
        self._newest = [(estimate.corrected, frame)]
        best = self._remember(estimate.corrected, estimate.window, frame)
        self._sigma = float(np.sqrt(np.trace(best.covariance[:3, :3])))
        most_sigma = _GRID_SIGMA + _GRID_DRIFT * np.linalg.norm(best.pose[:3, 3] - self._odometry[3:12:4])
        self._is_placed.append(bool(best.state == TrackingState.TRACKING and self._sigma < most_sigma))
        return best

    @property
    def is_unsure(self) -> bool:
        """Whether the path may have diverged: its frames were not tracked, or its end is known too poorly."""
        positions = np.reshape(self._odometry, (-1, 4, 4))[:, :3, 3]
        extent = np.linalg.norm(np.ptp(positions, axis=0)) if len(positions) else 0.0
        untracked = len(self._states) - self._states.count(TrackingState.TRACKING.value)
        return untracked > len(self._stamps) / 4 or not self._sigma <= (extent + 1.0) / 10

    def finish(self, window: WindowUpdate | None) -> None:
        """Takes the window in which the last frame has become a keyframe, unless it was one."""
        if window and self._newest:
            self._add_window(window)
            self._remember(self._newest[0][0], window, self._newest[0][1])
        if self._loops:
            self._loops.finish()

    def hint(self, pose: Array, radius: float) -> None:
        """The body is said to be within so many metres of this pose in the saved map."""
        if self._loops and self._newest:
            self._loops.hint(pose, radius, self._newest[0][0])

    def remembered(self) -> Array:
        """(N, 3) where a head that is lost or unsure should look, in the frame of the continuous poses."""
        if not (self._loops and self._newest):
            return np.zeros((0, 3))
        return self._loops.remembered(self._newest[0][0], np.reshape(self._odometry[-16:], (4, 4)))

    def loop_ends(self) -> Array:
        """(L, 2, 3) the positions that the loops join."""
        if not (self._loops and self._loops.correction):
            return np.zeros((0, 2, 3))
        return self._loops.correction.loops @ self._levelling[:3, :3].T + self._levelling[:3, 3]

    @property
    def is_localised(self) -> bool:
        return bool(self._loops and self._loops.correction and self._loops.correction.is_localised)

    def tally(self) -> Tally:
        return self._loops.tally() if self._loops else Tally()

    def findings(self) -> Iterator[Finding]:
        if self._known.places and not self.is_localised:
            yield Finding(
                "not_localised",
                f"No place of the map {Path(self._settings.map.file).name} was recognised, so the poses start at the "
                "identity, and the map is not extended. Pass along the mapped route in similar light, with the cameras "
                "looking as they did then.",
            )
        if (self._loops and self._loops.correction and self._loops.correction.is_full) or (self._scanner.is_full):
            yield Finding(
                "map_full",
                f"The limit of {MAX_PLACES} places or {MAX_VIEWS} dense views was reached, so what came later is not "
                "in the map, the scan or the grid. Map the area in parts.",
            )

    def place_map(self) -> PlaceMap:
        """In the frame of the trajectory."""
        if self._loops is None:
            raise SettingsError("No places are kept, so there is no map to save. Set map.loops to true.")
        calibration = self.calibration()
        known = self._loops.as_map(self._free_path(), calibration) if calibration else self._known
        known = known if self._known.places else known.transformed(self._levelling)
        is_extended = self._settings.map.grid and calibration and (self.is_localised or not self._known.places)
        return replace(known, grid=self.occupancy()() if is_extended else self._known.grid)

    def fusion(self) -> Callable[[Callable[[], bool]], Cloud]:
        """A job, for any thread, that gives the dense scan so far. It goes on while its argument says so."""
        if not self.is_scanning:
            raise SettingsError("No dense scan is being made. Set map.dense to true.")
        views, typical = self._dense_views(), self._scanner.typical_distance

        def fuse(proceed: Callable[[], bool]) -> Cloud:
            placed = [(depth, pose) for view, pose in views() for depth in view.depths]
            depths, at = [depth for depth, _ in placed], np.array([pose for _, pose in placed])
            return fused(depths, at, typical, self._settings.map.voxel, proceed)

        return fuse

    def photos(self) -> list[Photo]:
        """Of the scan's views, in the frame of the trajectory."""
        views = self._dense_views()() if self._settings.map.dense else []
        return [view.photo.transformed(pose) for view, pose in views if view.photo]

    def occupancy(self) -> Callable[[], OccupancyGrid]:
        """A job, for any thread, that gives the grid so far, in the frame of the trajectory."""
        if not self._settings.map.grid:
            raise SettingsError("No occupancy grid is being made. Set map.grid to true.")
        if not len(self._stamps):
            raise InputError("There is no grid before the first frame. Give some frames first.")
        rig, path = self._rig, self.trajectory().poses
        rows = np.union1d(0, np.flatnonzero(self._is_placed))
        landmarks = self._map.cloud(Trajectory(np.array(self._taken)[rows], path[rows])).points
        views = self._scanner.views(Trajectory(np.array(self._taken)[rows], path[rows]))
        cameras = np.mean([chain.pose(self._first_joints)[:, 3] for chain in rig.chains], axis=0)
        is_moved = rig.report_left_camera and not self.is_localised
        reported = rig.chains[LEFT].pose(self._first_joints) if is_moved else np.eye(4)
        upright = reported @ poses.inverse(BODY_T_OPTICAL) if rig.is_optical else reported
        up = unit(path[:, :3, :3].mean(axis=0) @ rig.up)
        if self.down is not None and self._newest:
            up = -path[-1, :3, :3] @ (self.down @ self._newest[0][0].pose[:3, :3])
        is_gravity, saved = self.down is not None, self._known.grid if self.is_localised else None

        def carve() -> OccupancyGrid:
            rays = [(each, pose) for view, pose in views() for each in view.rays]
            trail = path[rows, :3] @ cameras
            return occupancy_grid(rays, landmarks, trail, upright, up, is_gravity, self._settings.map, saved)

        return carve

    def _dense_views(self) -> Callable[[], Placed]:
        return self._scanner.views(Trajectory(np.array(self._taken), self.trajectory().poses))

    def _record(self, estimate: Estimate) -> None:
        own = estimate.corrected
        if not self._newest and len(own.joints):
            self._first_joints = own.joints
        before = self._newest[0][0] if self._newest else own
        # By the traces, since a covariance that only changes its shape says nothing against this step.
        gained = own.covariance.trace() - carried(before.covariance, before.pose, own.pose).trace()
        self._step_variances.append(_LEAST_STEP_VARIANCE + max(float(gained), 0.0))
        self._states.append(own.state.value)
        self._stamps.append(estimate.odometry.stamp)
        self._taken.append(estimate.taken)
        self._odometry.extend(estimate.odometry.pose.ravel())
        self._dead_reckoned.extend(estimate.dead_reckoned.ravel())

    def _correct_start(self, path: Array) -> None:
        """What was remembered so far was of a moving object."""
        if len(path) >= len(self._stamps):
            self._corrected_start = path[-len(self._stamps) :]
        self._loops = self._new_loops()
        self._scanner = Scanner(self._rig, self._settings)

    def _forget_misshapen(self, zooms: Array) -> None:
        """Places that were seen through quite another focal length would bend the path to fit them."""
        self._zooms = zooms if self._zooms is None else self._zooms
        if np.abs(zooms / self._zooms - 1).max() > _OTHER_LENS:
            self._loops = self._new_loops()
            self._zooms = zooms

    def _new_loops(self) -> Loops | None:
        return Loops(self._rig, self._settings, self._known) if self._settings.map.has_places else None

    def _remember(self, own: Odometry, window: WindowUpdate | None, frame: StereoFrame | None) -> Odometry:
        left, right = frame.views if frame else (None, None)
        pictures = (left.image if left else None, right.image if right else None) if frame else None
        best = self._loops.add(own, window, pictures) if self._loops else own
        if window:
            self._scanner.keeps_depths = self.is_scanning
            self._scanner.add(window, best.pose, frame if self.is_scanning or self._settings.map.grid else None)
        if self._up is not None and not best.localised:
            best = replace(best, pose=self._level @ best.pose, covariance=turned(best.covariance, self._level))
        if window:
            shift = best.pose @ poses.inverse(own.pose)
            self.landmarks = window.landmarks @ shift[:3, :3].T + shift[:3, 3]
        return best

    @property
    def _levelling(self) -> Array:
        """A saved map keeps its own frame."""
        return np.eye(4) if self.is_localised else self._level

    def _add_window(self, update: WindowUpdate) -> None:
        self._calibration = update.calibration
        self._refinement = None
        self.down = update.down
        self.state = update.state
        if self._up is not None and self.down is not None:
            turn = rotations.aligning(-self.down, self._up)
            start = np.array(self._odometry[3:12:4] or [0.0] * 3)
            self._level = poses.compose(turn, start - turn @ start)
        self._smoother.add(update.state, update.marginalised, update.map_T_world)
        if update.ended:
            self._map.add(update.ended)
        if update.measurements:
            self._archive.add(update.measurements)

    def refine(self, proceed: Callable[[], bool] = lambda: True) -> None:
        """Adjusts the whole recording so far, if the odometry has handed over its measurements."""
        found = self._archive.refine(self._smoother.keyframes(), proceed)
        is_possible = found and found.calibration.is_possible(float(np.median(np.diff(self._taken))) / SECOND)
        self._refinement = found if is_possible else None

    def forget_places(self, rig: Rig) -> None:
        """For a run whose frames were misread from its start."""
        self._rig = rig
        self._archive = Archive(rig, self._settings.calibration)
        self._loops = self._new_loops()
        self._scanner = Scanner(rig, self._settings)

    def calibration(self) -> Calibration | None:
        return self._refinement.calibration if self._refinement else self._calibration

    def odometry(self) -> Trajectory:
        """The continuous poses, as they were given."""
        return Trajectory(np.array(self._stamps), np.array(self._odometry).reshape(-1, 4, 4))

    def trajectory(self) -> Trajectory:
        """The best estimate of the body's pose at every frame so far."""
        return self._paths()[0]

    def keyframes(self) -> Trajectory:
        """The same at every keyframe."""
        return self._paths()[1]

    def cloud(self, in_window: MapPoints | None) -> Cloud:
        """The landmarks of the whole run whose distance is well known."""
        if in_window is None:
            return Cloud(np.zeros((0, 3)))
        return self._map.cloud(Trajectory(np.array(self._taken), self.trajectory().poses), in_window)

    def _paths(self) -> tuple[Trajectory, Trajectory]:
        keyframes = self._refinement or self._smoother.keyframes()
        stamps = np.array(self._stamps)
        if not len(rows := np.flatnonzero(contains(keyframes.stamps, np.array(self._taken)))):
            return self.odometry(), self.odometry()
        free = self._free_path(keyframes)
        start = np.reshape(self._odometry[:16], (4, 4))
        calibration = self.calibration()
        anchors, is_localised = self._loops.anchors(free, calibration) if self._loops and calibration else (None, False)
        path = free.poses if anchors is None else self._through(free, anchors)
        if self._settings.motion.planar:
            plane = Plane(self._rig, start)
            path = (Plane(self._rig, plane.projected(path[0])) if is_localised else plane).path(path)
        path = path if is_localised else self._level @ path
        return Trajectory(stamps, path), Trajectory(stamps[rows], path[rows])

    def _free_path(self, keyframes: Trajectory | None = None) -> Trajectory:
        """By the odometry alone, and under the stamps by which the window knows the frames."""
        keyframes = keyframes or self._refinement or self._smoother.keyframes()
        taken = np.array(self._taken)
        if not contains(taken, keyframes.stamps).any():
            return Trajectory(taken, self.odometry().poses)
        path = self._through(Trajectory(taken, np.array(self._dead_reckoned).reshape(-1, 4, 4)), keyframes)
        if self._corrected_start is not None:
            last = len(self._corrected_start) - 1
            path = np.concatenate(
                [self._corrected_start[:last], self._corrected_start[last] @ poses.between(path[last], path[last:])]
            )
        return Trajectory(taken, path)

    def _through(self, path: Trajectory, anchors: Trajectory) -> Array:
        """The steps that were least sure give way most. A mapper that joined late lacks the frames of some anchors."""
        known = contains(path.stamps, anchors.stamps)
        rows = path.stamps.searchsorted(anchors.stamps[known])
        is_lost = np.array(self._states) == TrackingState.LOST.value
        variances = smoothed_variances(np.array(self._step_variances), is_lost)
        return bend_through(path.poses, rows, anchors.poses[known], variances)
