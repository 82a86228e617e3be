"""Calibrating from a chessboard."""

import time

import cv2
import numpy as np
import pytest
from support.boards import SQUARE, write_views
from support.calibration_trials import BOARD, PLAIN, WIDE, pair_errors, pair_of, steered_errors, views_of
from support.folders import write_video

from binocular_ego.geometry import poses
from binocular_ego.tools.lenses.board import Board


@pytest.fixture(scope="module")
def views():
    return views_of(PLAIN, 0)


def test_thirty_views_with_some_bad_ones_among_them(views, cli, tmp_path):
    rng, blank = np.random.default_rng(1), np.full((480, 640), 99, np.uint8)
    middle = poses.from_vector(np.array([0.04, 0, 0.7, 0.2, 0.1, 0]))
    bad = [
        pair_of(PLAIN, middle, rng, blur=2.5),
        (blank, blank),
        (pair_of(PLAIN, middle, rng)[0], views[3][1][::-1, ::-1]),
    ]
    status, output, _ = cli("lenses", *write_views(tmp_path, bad + views), *BOARD, "--out", tmp_path / "pair.yaml")
    assert status == 0 and "2 blurred" in output and "did not fit" in output
    assert (pair_errors(tmp_path / "pair.yaml", PLAIN) < [1.5, 0.5, 0.2]).all()
    assert cv2.imread(str(tmp_path / "pair.png")).std() > 10


def test_fisheyes_side_by_side_in_a_video(cli, tmp_path):
    video = write_video(tmp_path / "both.avi", [np.hstack(pair) for pair in views_of(WIDE, 2, 20)])
    assert cli("lenses", video, *BOARD, "--fisheye", "--out", tmp_path / "pair.yaml")[0] == 0
    assert (pair_errors(tmp_path / "pair.yaml", WIDE) < [1.5, 0.5, 0.2]).all()


def test_two_videos_that_were_started_apart(cli, tmp_path):
    rng = np.random.default_rng(3)
    stops = [
        np.array([0.04, 0, 0.8, 0, 0, 0]) + rng.uniform(-1, 1, 6) * [0.15, 0.12, 0.1, 0.5, 0.5, 0.2] for _ in range(9)
    ]
    path = [
        np.array([np.interp(time, np.arange(9), axis) for axis in np.transpose(stops)]) for time in np.arange(48) / 6
    ]
    lefts, rights = zip(*(pair_of(PLAIN, poses.from_vector(step), rng) for step in path), strict=True)
    videos = write_video(tmp_path / "l.avi", lefts[4:]), write_video(tmp_path / "r.avi", rights)
    assert cli("lenses", *videos, *BOARD, "--out", tmp_path / "pair.yaml")[0] == 0
    assert (pair_errors(tmp_path / "pair.yaml", PLAIN) < [2.5, 1, 0.3]).all()


def test_live_cameras_take_their_own_pictures(views, cli, monkeypatch, tmp_path):
    class Webcam:
        """The board moves on whenever a pair has been kept."""

        def __init__(self, side):
            self.set = self.release = lambda *_: None
            self.grab = lambda: time.sleep(0.02) is None
            self.retrieve = lambda: (True, sharp[len(list(tmp_path.glob("pair_views/right/[0-9]*")))][side])

    sharp = [pair for pair in views[:16] if all(Board(9, 6, SQUARE).find(image) for image in pair)]
    monkeypatch.setattr("binocular_ego.io.video.footage.open_capture", Webcam)
    monkeypatch.setattr("binocular_ego.tools.lenses.photographing.WANTED", 8)
    monkeypatch.setattr("binocular_ego.tools.lenses.photographing.PERIOD", 0.05)
    status, _, said = cli("lenses", 0, 1, *BOARD, "--out", tmp_path / "pair.yaml")
    assert status == 0 and "8 of 8 views" in said
    assert (pair_errors(tmp_path / "pair.yaml", PLAIN) < [2.5, 1, 0.3]).all()


def test_what_is_missing_or_wrong_is_said(views, cli, refusal, tmp_path):
    rng, out = np.random.default_rng(4), ("--out", tmp_path / "pair.yaml")
    flat = [
        pair_of(PLAIN, poses.from_vector(np.array([x, 0, 0.9, 0.1, x, x])), rng) for x in np.linspace(-0.05, 0.1, 6)
    ]
    warnings = cli("lenses", *write_views(tmp_path / "flat", flat), *BOARD, *out)[2]
    assert all(words in warnings for words in ("only 6 good views", "top left", "tilt by only"))
    left, right = write_views(tmp_path / "few", views[:9])
    assert "left camera's pictures first" in refusal("lenses", right, left, *BOARD, *out)
    assert "inner corners" in refusal("lenses", left, right, "--board", "10x7", "--square", SQUARE, *out)
    assert "in metres" in refusal("lenses", left, right, "--board", "9x6", "--square", 25, *out)
    apart = write_views(tmp_path / "apart", [(views[index][0], views[index + 1][1]) for index in range(9)])
    assert "together" in refusal("lenses", *apart, *BOARD, *out)


def test_a_steered_heads_urdf_is_corrected(cli, tmp_path):
    _, after = steered_errors(5, tmp_path, cli)
    assert (after < [0.5, 0.2]).all()
    assert "By ruler." in (tmp_path / "head.urdf").read_text()
