"""What the window knows of the scene, and of where its cameras were."""

from __future__ import annotations

from dataclasses import dataclass, replace

from binocular_ego.arrays import Array
from binocular_ego.estimator.window import Window
from binocular_ego.geometry.covariances import turned
from binocular_ego.rig.rig import LEFT


@dataclass(frozen=True, eq=False)
class MapSnapshot:
    """In the window's world frame, for its K keyframes and the P landmarks that are taken to stand still.

    Attributes:
        points, information: (P, 4) and (P,), as in `RayFit`.
        suspects: the ids of the other landmarks.
        cameras: (K, 2, 4, 4) at their pictures' middle rows.
        motions: (K, 2, 2, 3) the cameras' linear and angular velocities, in their own axes.
        seen_ids, seen_cameras, seen_pixels: the newest keyframe's observations.
        step_covariance, coasting_covariance: (6, 6) as `Uncertainty.take_step` gives them.
        joints: (n,) at the newest keyframe.
        depth_sigma: as in `Window`.
    """

    ids: Array
    points: Array
    information: Array
    suspects: Array
    cameras: Array
    motions: Array
    seen_ids: Array
    seen_cameras: Array
    seen_pixels: Array
    step_covariance: Array
    coasting_covariance: Array
    joints: Array
    depth_sigma: float

    def transformed(self, new_T_old: Array) -> MapSnapshot:
        return replace(
            self,
            points=self.points @ new_T_old.T,
            cameras=new_T_old @ self.cameras,
            step_covariance=turned(self.step_covariance, new_T_old),
            coasting_covariance=turned(self.coasting_covariance, new_T_old),
        )

    @classmethod
    def of(cls, window: Window, step: Array, coasting: Array) -> MapSnapshot:
        state, views, seen = window.state, window.solution.views, window.graph.observations
        still = window.landmarks[window.landmarks.stillness >= 0]
        seen = seen[(seen.frames == state.stamps[-1]) & ~seen.on_edges]
        suspects = window.landmarks.ids[window.landmarks.stillness < 0]
        cameras = views.poses.reshape(-1, 2, 4, 4)
        motions = views.motions[:, :2].reshape(-1, 2, 2, 3)
        return cls(
            still.ids,
            still.points,
            still.information,
            suspects,
            cameras,
            motions,
            seen.ids,
            seen.cameras,
            seen.pixels,
            step,
            coasting,
            views.joints.positions[-1, LEFT],
            window.depth_sigma,
        )
