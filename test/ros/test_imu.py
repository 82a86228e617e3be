import time

import numpy as np
import pytest
from support.clips import Clip, small_scene

from binocular_ego.geometry import poses
from binocular_ego.io.bags.rig_messages import stamp_of
from binocular_ego.report.evaluation import compare
from binocular_ego.ros.graph import ESTIMATOR
from binocular_ego.sim.simulation import Simulation
from binocular_ego.sim.trials import with_faults


def test_the_imu_is_found_gives_a_fast_pose_and_bridges_a_restart(bench, api):
    clip = Clip(Simulation(with_faults(small_scene("walk", 42, 7.0), ["camera_imu"], 42), "auto", 42))
    odom, corrected, fast = (bench.listen(api.Odometry, topic) for topic in ("odom", "odom_corrected", "odom_imu"))
    bench.start(*ESTIMATOR, imu__level=True)
    bench.connect(messages := clip.messages())
    seconds = [(item[1] - messages[0][1]) / 1e9 for item in messages]
    before, between, after = np.split(np.array(messages, object), np.searchsorted(seconds, [4.0, 5.5]))
    bench.play(before.tolist(), rate=0.5)
    api.wait_until(lambda: stamp_of(odom[-1]) > before[-1, 1] - 0.2e9, "the first part")

    # No tracks come for a second and a half, while the samples go on.
    bench.kill("optical_flow")
    bench.play([item for item in between if "image" not in item[0]])
    bench.start("optical_flow", imu__level=True)
    time.sleep(3.0)
    bench.play(after.tolist(), rate=0.5)
    api.wait_until(lambda: stamp_of(corrected[-1]) == clip.sim.ground_truth().stamps[-1], "the last frame")

    def truth(heard):
        return clip.sim.ground_truth(np.array([stamp_of(message) for message in heard])).poses

    assert compare(api.path_of(odom), truth(odom)).final_error_m < 0.03
    assert compare(api.path_of(corrected), truth(corrected)).ate_m < 0.02
    np.testing.assert_allclose(api.path_of(corrected)[-1, 2, :3], truth(corrected)[-1, 2, :3], atol=0.01)
    steady = [message for message in fast if 2.5 < (stamp_of(message) - messages[0][1]) / 1e9 < 4.0]
    assert len(steady) == pytest.approx(300, rel=0.2)
    assert (np.diff([stamp_of(message) for message in fast]) > 0).all()
    assert (steady[0].header.frame_id, steady[0].child_frame_id) == ("odom", "base_link")
    misses = poses.minus(api.path_of(steady), poses.between(truth(odom)[0], truth(steady)))
    assert np.abs(misses).max() < 0.03
    assert "imu" not in (bench.value("ego_motion", "findings") or "")
