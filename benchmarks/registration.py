"""A million matched points, and real scans from random starting poses beside Open3D and small_gicp."""

import time

import common
import numpy as np
from support.scans import misses, moved, random_pose

from binocular_ego import Cloud, read_cloud, register_points, register_scans

VOXEL, PEER = 0.5, "Open3D, then small_gicp"


def matched_seconds(count):
    rng = np.random.default_rng(0)
    points, roots = rng.uniform(-5, 5, (count, 3)), rng.normal(0, 0.01, (count, 3, 3)) + 0.03 * np.eye(3)
    pose, covariances = random_pose(rng), roots @ roots.swapaxes(1, 2)
    source, target = (Cloud(points + (roots @ rng.normal(size=(count, 3, 1)))[..., 0], covariances) for _ in range(2))
    target, began = target.transformed(pose), time.perf_counter()
    register_points(source, target)
    return time.perf_counter() - began


def open3d_search(source, target):
    import open3d

    tools, near = open3d.pipelines.registration, open3d.geometry.KDTreeSearchParamHybrid
    clouds = [
        open3d.geometry.PointCloud(open3d.utility.Vector3dVector(p)).voxel_down_sample(VOXEL) for p in (source, target)
    ]
    for cloud in clouds:
        cloud.estimate_normals(near(2 * VOXEL, 30))
    features = [tools.compute_fpfh_feature(cloud, near(5 * VOXEL, 100)) for cloud in clouds]
    checks = [
        tools.CorrespondenceCheckerBasedOnEdgeLength(0.9),
        tools.CorrespondenceCheckerBasedOnDistance(1.5 * VOXEL),
    ]
    found = tools.registration_ransac_based_on_feature_matching(*clouds, *features, True, 1.5 * VOXEL, checkers=checks)
    return clouds, found.transformation


def open3d_alone(source, target):
    from open3d.pipelines import registration as tools

    clouds, start = open3d_search(source, target)
    return tools.registration_icp(*clouds, VOXEL, start, tools.TransformationEstimationPointToPlane()).transformation


def with_small_gicp(source, target):
    import small_gicp

    start = open3d_search(source, target)[1]
    return small_gicp.align(target, source, start, downsampling_resolution=0.25, num_threads=2).T_target_source


SYSTEMS = {
    "binocular_ego": lambda source, target: register_scans(source, target).matrix,
    "Open3D": open3d_alone,
    PEER: with_small_gicp,
}


def scans(folder, seeds):
    source, target = (read_cloud(folder / f"{name}.ply").points for name in ("source", "target"))
    reference = np.loadtxt(folder / "T_target_source.txt")
    trials = {name: [] for name in SYSTEMS}
    for pose in (random_pose(np.random.default_rng(seed)) for seed in seeds):
        for name, system in SYSTEMS.items():  # In turns, since the machine's speed wanders.
            time.sleep(0.3)  # The peers' threads spin for a while after their work.
            start, began = moved(source, pose), common.clocks()
            matrix, seconds = system(start, target), common.clocks() - began
            trials[name].append([*misses(matrix @ pose, reference, source), *seconds])
    medians = {name: np.median(own, axis=0) for name, own in trials.items()}
    for name, (angle, distance, *seconds) in medians.items():
        good, ratios = sum(a < 0.5 and d < 0.05 for a, d, *_ in trials[name]), seconds / medians[PEER][2:]
        yield (
            name,
            f"{good} of {len(seeds)}",
            f"{angle:.2f} degree, {100 * distance:.1f} cm",
            f"{seconds[0]:.2f} s",
            *ratios,
        )


def main():
    options = common.options(__doc__, seeds=20)
    _, tenth, whole = map(matched_seconds, (1000, 100_000, 1_000_000))
    common.table(
        ["Time for a million matched points", "As a multiple of the time for 100,000"],
        [[f"{whole:.1f} s", whole / tenth]],
    )
    if options.data:
        common.table(
            [
                "System",
                "Within 0.5 degree and 5 cm",
                "Median error",
                "Median time",
                "Share of the last row's time",
                "Share of its CPU time",
            ],
            scans(options.data / "lidar-scans", options.seeds),
        )


if __name__ == "__main__":
    main()
