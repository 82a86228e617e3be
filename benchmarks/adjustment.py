"""Whole problems beside Ceres, GTSAM and SciPy. Each solver gives its final cost and the seconds that it took."""

import common
import numpy as np
from scipy.optimize import least_squares
from scipy.sparse import coo_array
from scipy.spatial.transform import Rotation

from binocular_ego import BundleProblem, adjust, read_bal

FLIP = np.diag([1.0, -1, -1])  # BAL cameras look along -z, and the peers' along +z.
SLOW_STEPS, LARGE = 10, 500_000  # GTSAM and SciPy get so many steps, and no problem with more observations.


def timed(work):
    began = common.clocks()
    return work(), common.clocks() - began


def ours(problem):
    return timed(lambda: adjust(problem).final_cost)


def flipped(problem):
    return (
        FLIP @ Rotation.from_rotvec(problem.cameras[:, :3]).as_matrix(),
        problem.cameras[:, 3:6] @ FLIP,
        problem.pixels * [1, -1],
    )


def ceres(problem):
    """Also says which observations its cost counts. COLMAP's leaves out a point that has got behind its camera."""
    import pyceres
    import pycolmap

    (turns, shifts, pixels), scene = flipped(problem), pycolmap.Reconstruction()
    config, tracks = pycolmap.BundleAdjustmentConfig(), [pycolmap.Track() for _ in problem.points]
    for index, (focal, *radial) in enumerate(problem.cameras[:, 6:]):
        seen, name = np.flatnonzero(problem.camera_indices == index), index + 1
        camera = pycolmap.Camera(camera_id=name, model="RADIAL", width=2000, height=2000, params=[focal, 0, 0, *radial])
        scene.add_camera_with_trivial_rig(camera)
        image = pycolmap.Image(name=str(name), keypoints=pixels[seen], camera_id=name, image_id=name)
        scene.add_image_with_trivial_frame(image, pycolmap.Rigid3d(pycolmap.Rotation3d(turns[index]), shifts[index]))
        config.add_image(name)
        for place, point in enumerate(problem.point_indices[seen]):
            tracks[point].add_element(name, place)
    for point, track in zip(problem.points, tracks, strict=True):
        scene.add_point3D(point, track)
    adjuster = pycolmap.create_default_ceres_bundle_adjuster(pycolmap.BundleAdjustmentOptions(), config, scene)
    options, summary = pyceres.SolverOptions(), pyceres.SolverSummary()
    options.linear_solver_type = pyceres.LinearSolverType.SPARSE_SCHUR
    options.num_threads, options.max_num_iterations = 2, 100
    seconds = timed(lambda: pyceres.solve(options, adjuster.problem, summary))[1]
    points = np.array([[*scene.points3D[name + 1].xyz, 1.0] for name in range(len(problem.points))])
    axes = np.array([scene.images[name + 1].cam_from_world().matrix()[2] for name in range(len(problem.cameras))])
    in_front = np.einsum("ni,ni->n", axes[problem.camera_indices], points[problem.point_indices]) > 0
    return summary.final_cost, seconds, in_front


def gtsam(problem):
    import gtsam

    (turns, shifts, pixels), count = flipped(problem), len(problem.cameras)
    graph, values, noise = gtsam.NonlinearFactorGraph(), gtsam.Values(), gtsam.noiseModel.Unit.Create(2)
    for index, (turn, shift, lens) in enumerate(zip(turns, shifts, problem.cameras[:, 6:], strict=True)):
        values.insert(
            index,
            gtsam.PinholeCameraCal3Bundler(
                gtsam.Pose3(gtsam.Rot3(turn), shift).inverse(), gtsam.Cal3Bundler(*lens, 0, 0)
            ),
        )
    for index, point in enumerate(problem.points):
        values.insertPoint3(count + index, point)
    for camera, point, pixel in zip(problem.camera_indices, problem.point_indices, pixels, strict=True):
        graph.add(gtsam.GeneralSFMFactorCal3Bundler(pixel, noise, camera, count + point))
    options = gtsam.LevenbergMarquardtParams.CeresDefaults()
    options.setMaxIterations(SLOW_STEPS)
    return timed(lambda: graph.error(gtsam.LevenbergMarquardtOptimizer(graph, values, options).optimize()))


def scipy(problem):
    size, count = problem.cameras.size, len(problem.pixels)

    def residuals(x):
        cameras = x[:size].reshape(-1, 9)[problem.camera_indices]
        local = (
            Rotation.from_rotvec(cameras[:, :3]).apply(x[size:].reshape(-1, 3)[problem.point_indices]) + cameras[:, 3:6]
        )
        image = -local[:, :2] / local[:, 2:]
        squares = np.sum(image**2, axis=1, keepdims=True)
        return (
            cameras[:, 6:7] * (1 + cameras[:, 7:8] * squares + cameras[:, 8:] * squares**2) * image - problem.pixels
        ).ravel()

    columns = np.hstack(
        [9 * problem.camera_indices[:, None] + np.arange(9), size + 3 * problem.point_indices[:, None] + np.arange(3)]
    )
    sparsity = coo_array((np.ones(24 * count), (np.arange(2 * count).repeat(12), columns.repeat(2, axis=0).ravel())))
    start, options = (
        np.r_[problem.cameras.ravel(), problem.points.ravel()],
        {"x_scale": "jac", "tr_options": {"maxiter": 100}},
    )
    return timed(lambda: least_squares(residuals, start, jac_sparsity=sparsity, max_nfev=SLOW_STEPS, **options).cost)


def enlarged(problem, copies):
    """Copies with noise of their own, each sharing a twentieth of its points with the one before."""
    rng, cameras, points = np.random.default_rng(0), len(problem.cameras), len(problem.points)
    owners = np.arange(copies)[:, None]
    indices = problem.point_indices + points * (
        owners
        - owners % 2 * (problem.point_indices % 20 == 0)
        - (owners > 0) * (1 - owners % 2) * (problem.point_indices % 20 == 1)
    )
    used, indices = np.unique(indices.ravel(), return_inverse=True)
    pixels = np.tile(problem.pixels, (copies, 1)) + rng.normal(0, 0.1, (len(indices), 2))
    return BundleProblem(
        np.tile(problem.cameras, (copies, 1)),
        problem.points[used % points],
        (problem.camera_indices + cameras * owners).ravel(),
        indices,
        pixels,
    )


SOLVERS = {"binocular_ego": ours, "Ceres": ceres, "GTSAM": gtsam, "SciPy": scipy}


def rows(problem):
    *reference, counted = ceres(problem)
    print(f"(Ceres ends with {np.count_nonzero(~counted)} observations left out, so the others are not given those.)")
    seen, indices = np.unique(problem.point_indices[counted], return_inverse=True)
    problem = BundleProblem(
        problem.cameras, problem.points[seen], problem.camera_indices[counted], indices, problem.pixels[counted]
    )
    for name, solve in SOLVERS.items():
        if solve in (gtsam, scipy) and len(problem.pixels) > LARGE:
            continue
        cost, seconds = reference if solve is ceres else solve(problem)
        yield name, f"{cost:.1f}", f"{seconds[0]:.1f} s", *(seconds / reference[1])


def main():
    options = common.options(__doc__, cases=["real", "tenfold"], needs_data=True)
    real = read_bal(min(options.data.glob("*.bal*")))
    adjust(real, iterations=1)  # Loads the compiled code.
    for name in options.cases:
        problem = real if name == "real" else enlarged(real, 10)
        common.table(
            [
                f"{name}: {len(problem.pixels)} observations",
                "Final cost",
                "Time",
                "Share of Ceres's time",
                "Share of its CPU time",
            ],
            rows(problem),
        )


if __name__ == "__main__":
    main()
