"""Cameras and a head that are plugged in, with no ROS."""

import json
import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from support.clips import simulation
from support.emulators import FeetechBus
from support.folders import write_camchain, write_video

from binocular_ego import open_recording, run_recording
from binocular_ego.compiled.warm_up import warm_up
from binocular_ego.io.tables.trajectories import read_poses
from binocular_ego.report.evaluation import compare


def summary_in(folder):
    return json.loads((folder / "summary.json").read_text())


class Webcams:
    """Cameras 0 and 1 on a still head, which is turned by the emulated servos if there are any."""

    def __init__(self, monkeypatch, bus=None):
        self.sim, self.unplugged, self.frames = (
            simulation("still", np.zeros(4), 2, 0.1, is_bolted=not bus),
            set(),
            [0, 0],
        )
        self.bus, self._angles = bus, threading.local()
        self.sim.motors.angles = lambda _: self._angles.now
        monkeypatch.setattr("binocular_ego.io.video.footage.open_capture", lambda index: _Webcam(self, index))
        monkeypatch.setattr("binocular_ego.hardware.capture.RETRY", 0.1)
        monkeypatch.setattr("binocular_ego.hardware.feetech.TIMEOUT", 0.25)

    def expose(self):
        self._angles.now = (np.array(self.bus.words(56)) - 2048) * 2 * np.pi / 4096 if self.bus else np.zeros(4)


class _Webcam:
    def __init__(self, rig, side):
        self._rig, self._side = rig, side
        self.set = self.release = lambda *_: None

    def grab(self):
        time.sleep(0.08 - time.monotonic() % 0.08)
        self._rig.expose()
        return self._side not in self._rig.unplugged

    def retrieve(self):
        self._rig.frames[self._side] += 1
        return True, self._rig.sim.image(self._side, self._rig.frames[self._side] * 0.08)


def meanwhile(*steps):
    """Each step is a condition to wait for and an action. Ctrl-C follows the last."""

    def act():
        for condition, action in steps:
            deadline = time.monotonic() + 60
            while not condition() and time.monotonic() < deadline:
                time.sleep(0.02)
            action()
        os.kill(os.getpid(), signal.SIGINT)

    threading.Thread(target=act, daemon=True).start()


def test_a_video_is_paced_recorded_and_saved_on_ctrl_c(tmp_path):
    warm_up()
    sim = simulation("lab", "fixed", 6, 6.0, is_bolted=True)
    video = write_video(tmp_path / "both.avi", [np.hstack([sim.image(0, t), sim.image(1, t)]) for t in sim.frame_times])
    flags = ["--cameras", write_camchain(tmp_path / "c.yaml", sim.scene.head), "--out", tmp_path / "out"]
    command = [sys.executable, "-m", "binocular_ego", "live", video, *flags, "--record", tmp_path / "bag"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as live:
        assert "Ctrl-C" in live.stderr.readline()
        time.sleep(2.5)
        live.send_signal(signal.SIGINT)
        assert live.wait() == 0
    found, truth = (
        read_poses(tmp_path / "out/trajectory.tum"),
        sim.ground_truth().poses @ sim.scene.head.rig.chains[0].links[0],
    )
    frames = np.rint((found.seconds - found.seconds[0]) * 15).astype(int)
    assert 5 < frames[-1] < 85 and (tmp_path / "out/report.html").exists()
    assert compare(found.poses, truth[frames]).final_error_m < 0.02
    again = run_recording(open_recording(tmp_path / "bag")).trajectory.poses
    assert len(again) >= len(frames) and compare(again, truth[: len(again)]).final_error_m < 0.02


def test_an_unplugged_camera_is_reported_and_retried(cli, monkeypatch, tmp_path):
    rig = Webcams(monkeypatch)
    meanwhile(
        (lambda: rig.frames[1] > 8, lambda: rig.unplugged.add(1)),
        (lambda: rig.frames[0] > 20, rig.unplugged.clear),
        (lambda: rig.frames[1] > 20, lambda: None),
    )
    status, _, said = cli(
        "live", 0, 1, "--cameras", write_camchain(tmp_path / "c.yaml", rig.sim.scene.head), "--out", tmp_path
    )
    assert (status, said.count("Camera 1 gives no pictures"), said.count("work again")) == (0, 1, 1)
    assert summary_in(tmp_path)["frames"]["estimated"] > 20
    assert np.abs(read_poses(tmp_path / "trajectory.tum").poses[:, :3, 3]).max() < 0.01


@pytest.fixture
def head(monkeypatch, tmp_path):
    with FeetechBus(tmp_path / "port") as bus:
        rig = Webcams(monkeypatch, bus)
        (tmp_path / "head.urdf").write_text(rig.sim.scene.head.urdf)
        cameras = write_camchain(tmp_path / "c.yaml", rig.sim.scene.head)
        yield (
            rig,
            (0, 1, "--cameras", cameras, "--urdf", tmp_path / "head.urdf", "--head", "feetech", "--ports", bus.path),
        )


def test_a_head_is_steered_and_recorded(head, cli, refusal, tmp_path):
    rig, flags = head
    pans = []
    meanwhile(
        (lambda: np.diff(rig.bus.words(56)[::2]) < -500, lambda: pans.extend(rig.bus.words(56)[::2])),
        (lambda: rig.frames[0] > 40, lambda: None),
    )
    assert cli("live", *flags, "--gaze", "independent", "--out", tmp_path, "--record", tmp_path / "bag")[0] == 0
    assert pans[0] - pans[1] > 400
    assert summary_in(tmp_path)["frames"]["estimated"] > 10
    assert len(open_recording(tmp_path / "bag").rig.joints) == 4
    assert "never replaces" in refusal("live", *flags, "--out", tmp_path, "--record", tmp_path / "bag")
    assert "needs ROS" in refusal("live", *flags[:6], "--out", tmp_path)


def test_check_finds_a_reversed_servo(head, cli, tmp_path):
    (tmp_path / "signs.yaml").write_text("head:\n  signs: 1 1 -1 1\n")
    status, output, _ = cli("check", *head[1], "--config", tmp_path / "signs.yaml")
    lines = output.splitlines()[1:]
    assert (status, ["wrong sign" in line for line in lines]) == (1, [False, False, True, False])
    assert [float(line.split()[1]) for line in lines] == pytest.approx([1, 1, -1, 1], abs=0.2)
