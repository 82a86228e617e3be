"""Calibrating from a chessboard."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from support.boards import SQUARE, held_at, picture, write_views
from support.folders import write_video
from support.stereo_bags import OPTICAL

from binocular_ego import Camera, read_rig
from binocular_ego.geometry import poses, rotations
from binocular_ego.io.kalibr import camchain_text
from binocular_ego.io.urdf import with_origins_moved
from binocular_ego.sim.head import Head

BOARD = "--board", "9x6", "--square", SQUARE
PLAIN = (
    Camera(640, 480, 532.0, 535.0, 327.0, 233.0, (-0.21, 0.06, 0.001, -0.0005)),
    Camera(640, 480, 541.0, 540.0, 311.0, 246.0, (-0.18, 0.04, -0.0007, 0.0008)),
)
WIDE = tuple(
    replace(each, fx=each.fx / 2, fy=each.fy / 2, distortion=(0.02, -0.01, 0.002, 0), fisheye=True) for each in PLAIN
)
LEFT_T_RIGHT = poses.from_vector(np.array([0.08, 0.002, -0.003, 0.01, -0.03, 0.015]))


def pair_of(cameras, left_T_board, rng, **options):
    return [
        picture(camera, poses.between(place, left_T_board), rng, **options)
        for camera, place in zip(cameras, (np.eye(4), LEFT_T_RIGHT), strict=True)
    ]


def views_of(cameras, seed, count=30):
    rng = np.random.default_rng(seed)
    return [pair_of(cameras, held_at(cameras[0], rng, 0.33 if cameras[0].fisheye else 0.65), rng) for _ in range(count)]


def pair_errors(path, cameras):
    """The worst of the intrinsics in pixels, then millimetres and degrees between the cameras."""
    rig = read_rig(path)
    shift, turn = np.linalg.norm(poses.minus(rig.chains[1].links[0], LEFT_T_RIGHT).reshape(2, 3), axis=1)
    worst = max(np.abs(found.lens[:4] - true.lens[:4]).max() for found, true in zip(rig.cameras, cameras, strict=True))
    return np.array([worst, 1e3 * shift, np.degrees(turn)])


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


def steered_errors(seed, folder, cli):
    """Before and after: the RMS millimetres and degrees between the cameras, over the joints' range."""
    rng, head = np.random.default_rng(seed), Head(PLAIN)
    (measured := folder / "measured.urdf").write_text(head.urdf.replace("<link", "<!-- By ruler. --><link", 1))
    links = [f"{side}_{part}" for side in ("left", "right") for part in ("pan_link", "tilt_link", "optical_frame")]
    steps = rng.normal(size=(6, 2, 3))
    steps *= [[0.005], [np.radians(2)]] / np.linalg.norm(steps, axis=2, keepdims=True)
    (folder / "true.urdf").write_text(with_origins_moved(measured, dict(zip(links, steps.reshape(6, 6), strict=True))))
    (folder / "lenses.yaml").write_text(camchain_text(PLAIN, None))
    true, rows, pairs = read_rig(folder / "lenses.yaml", folder / "true.urdf"), [], []
    board = poses.compose(OPTICAL[:3, :3] @ rotations.exp(np.array([0.35, 0.15, 0.05])), np.array([0.7, 0, 0.2]))
    for index in range(50):  # The cameras take turns, and the other looks away.
        side, angles = index % 2, np.array([1.2, 0, -1.2, 0])
        angles[2 * side : 2 * side + 2] = rng.uniform(-1, 1, 2) * [0.27, 0.22] + [0.15 * (2 * side - 1), 0]
        seen = picture(PLAIN[side], poses.between(true.chains[side].pose(angles), board), rng)
        pairs.append([seen, np.full_like(seen, 90)][:: 1 - 2 * side])
        rows.append(",".join(f"{each:.4f}" for each in np.degrees(angles)))
    (folder / "joints.csv").write_text("\n".join([",".join(f"{joint.name} (deg)" for joint in true.joints), *rows]))
    flags = "--urdf", measured, "--joints", folder / "joints.csv", "--out", folder / "head.yaml"
    status, *said = cli("lenses", *write_views(folder, pairs), *BOARD, *flags)
    assert status == 0, said
    trials = rng.uniform(-0.5, 0.5, (200, 4))

    def between(rig):
        return poses.between(*(chain.poses_and_jacobians(trials)[0] for chain in rig.chains))

    errors = [
        poses.minus(between(read_rig(folder / "head.yaml", folder / name)), between(true))
        for name in ("measured.urdf", "head.urdf")
    ]
    return np.sqrt(3 * np.mean(np.reshape(errors, (2, -1, 2, 3)) ** 2, axis=(1, 3))) * [1e3, 180 / np.pi]


def test_a_steered_heads_urdf_is_corrected(cli, tmp_path):
    _, after = steered_errors(5, tmp_path, cli)
    assert (after < [0.5, 0.2]).all()
    assert "By ruler." in (tmp_path / "head.urdf").read_text()
