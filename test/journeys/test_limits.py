"""Each stated limit is met with one message, in a process whose memory and CPU time are capped."""

import os
import resource
import signal
import struct
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from io import BytesIO
from pathlib import Path

import pytest
from PIL import Image

from binocular_ego import BinocularEgoError, Pipeline, Settings, open_recording, run_recording
from binocular_ego.hardware.backends import find_backend

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
CAPS = {resource.RLIMIT_DATA: 1 << 30, resource.RLIMIT_CPU: 30}


def python(arguments, folder, caps=CAPS, **streams):
    def cap():
        for kind, most in caps.items():
            resource.setrlimit(kind, (most, most))

    streams = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE} | streams
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, cwd=folder, preexec_fn=cap, text=True, errors="replace", check=False, **streams)


def message_of(arguments, folder, **options):
    done = python(["-m", "binocular_ego", *arguments], folder, **options)
    lines = [line for line in done.stderr.splitlines() if not line.startswith(("Compiling", "warning:"))]
    assert done.returncode == 1 and len(lines) == 1, done.stderr
    return lines[0]


def aliases(first="[x, x]", form="[{}]"):
    rows = [f"a{level}: &a{level} " + form.format(", ".join([f"*a{level - 1}"] * 9)) for level in range(1, 11)]
    return "\n".join([f"a0: &a0 {first}", *rows]) + "\n"


def claiming(kind, side):
    """A tiny picture whose header claims that many pixels a side."""
    Image.new("L", (123, 123)).save(file := BytesIO(), kind)
    form = {"JPEG": ">H", "PNG": ">I", "TIFF": "<I", "BMP": "<I"}[kind]
    return file.getvalue().replace(struct.pack(form, 123), struct.pack(form, side), 2)


def robot(body):
    return f'<robot name="r" xmlns:xacro="http://www.ros.org/wiki/xacro">{body}</robot>'


def joints(count, kind):
    one = '<joint name="j{0}" type="{2}"><parent link="l{0}"/><child link="l{1}"/></joint>'
    return "".join(one.format(index, index + 1, kind) for index in range(count))


def doubling(step, first):
    rows = (f'<xacro:property name="p{n + 1}" value="{step.replace("@", f"p{n}")}"/>' for n in range(40))
    return robot(f'<xacro:property name="p0" value="{first}"/>{"".join(rows)}<x v="${{p40}}"/>')


def camchain(side=640, baseline=0.1):
    lens = (
        f"camera_model: pinhole, distortion_model: radtan, distortion_coeffs: [0, 0, 0, 0], resolution: [{side}, 480]"
    )
    lens += f", intrinsics: [{side}, {side}, {side / 2}, 240]"
    return f"cam0: {{{lens}}}\ncam1: {{{lens}, T_cn_cnm1: [[1,0,0,{-baseline}],[0,1,0,0],[0,0,1,0],[0,0,0,1]]}}"


SETTINGS, URDF, RIG = "be.read_settings('x')", "urdf.read_urdf(Path('x'))", "be.read_rig('x.yaml')"
FORKING_MACRO = '<xacro:macro name="m" params="n"><xacro:if value="${n}"><a/>' + '<xacro:m n="${n - 1}"/>' * 2
# Each limit's file, as its name and its content or size, and the call that reads it.
CASES = {
    "aliases": ("x", aliases(), SETTINGS),
    "aliases in a key": ("x", "? [" + aliases().replace("\n", ", ") + "]\n: 1", SETTINGS),
    "an alias of itself": ("x", "a: &a [*a]", SETTINGS),
    "levels": ("x", "[" * 100_000, SETTINGS),
    "values": ("x", "a: [" + "1," * 30_000 + "]", SETTINGS),
    "a settings file's size": ("x", 2 << 30, SETTINGS),
    "a bag's metadata": ("metadata.yaml", aliases("{k: 1}", "{{<<: [{}]}}"), "be.open_recording('.')"),
    **{
        f"{kind} of {side}": ("x", claiming(kind, side), "images.read_image(Path('x'))")
        for kind in ("JPEG", "TIFF", "BMP")
        for side in (10_000, 32_000)
    },
    "PGM": ("x", b"P5 32000 32000 255 ...", "images.read_image(Path('x'))"),
    "a camera's size": ("x.yaml", camchain(side=32_000), RIG),
    "baseline": ("x.yaml", camchain(baseline=25), RIG),
    "joints": ("x", robot(joints(2001, "fixed")), URDF),
    "macros": ("x", robot(FORKING_MACRO + '</xacro:if></xacro:macro><xacro:m n="40"/>'), URDF),
    "texts": ("x", doubling("${@}${@}", "ab"), URDF),
    "lists": ("x", doubling("${[@, @]}", "ab"), URDF),
    "powers": ("x", doubling("${@ ** 200}", "9"), URDF),
    "a table's size": ("x", 513 << 20, "be.evaluate('x', 'x')"),
    "a table's columns": ("x", ("1 " * 1001 + "\n") * 3, "be.evaluate('x', 'x')"),
    "a scan's size": ("x.ply", (2 << 30) + 1, "be.read_cloud('x.ply')"),
    "a scan's points": (
        "x.ply",
        "ply\nformat ascii 1.0\nelement vertex 50000001\n"
        + "".join(f"property float {c}\n" for c in "xyz")
        + "end_header\n",
        "be.read_cloud('x.ply')",
    ),
    "observations": ("x", "1 1 40000001\n0 0 1 1\n", "be.read_bal('x')"),
}
READER = """
from pathlib import Path
import binocular_ego as be
from binocular_ego.io.calibration import urdf
from binocular_ego.io import images
try: {}
except be.BinocularEgoError as error: raise SystemExit(f"refused: {{error}}")
"""


@pytest.mark.parametrize("case", CASES)
def test_a_file_past_a_limit_is_refused(case, tmp_path):
    name, content, call = CASES[case]
    with (tmp_path / name).open("wb") as file:
        if isinstance(content, int):
            file.truncate(content)
        else:
            file.write(content.encode() if isinstance(content, str) else content)
    said = python(["-c", READER.format(call)], tmp_path).stderr
    assert said.startswith("refused") and said.count("\n") == 1, said
    assert any(words in said for words in ("limit", "at most", "64 to 8192", "baseline is 25 m")), said


def test_too_many_scans_are_refused(tmp_path):
    assert "2 to 200" in message_of(["merge", *["x.ply"] * 201, "--out", "out"], tmp_path)


@pytest.fixture(scope="module")
def bag(clip, tmp_path_factory):
    messages = clip.messages()
    return clip.write(tmp_path_factory.mktemp("short") / "bag", messages[: len(messages) // 2])


def test_a_full_or_closed_output_gets_one_message(tmp_path):
    with Path("/dev/full").open("w") as full:
        assert "standard output: No space" in message_of(["settings"], tmp_path, stdout=full)
    script = (
        "import os, sys; os.close(1); os.execv(sys.executable, [sys.executable, '-m', 'binocular_ego', 'settings'])"
    )
    assert python(["-c", script], tmp_path).stderr.startswith("binocular-ego: Cannot write to the standard output")


@pytest.mark.parametrize("size", [500, 60_000])
def test_a_limit_on_the_size_of_files_gets_one_message(size, bag, tmp_path):
    assert "File too large" in message_of(["run", bag, "--out", "out"], tmp_path, caps={resource.RLIMIT_FSIZE: size})


def test_a_lack_of_memory_gets_one_message(tmp_path):
    with (tmp_path / "x.txt").open("wb") as file:
        file.truncate(500 << 20)
    said = message_of(["evaluate", "x.txt", "x.txt"], tmp_path, caps={resource.RLIMIT_DATA: 450 << 20})
    assert "not enough memory" in said


def test_a_folder_with_a_latin_1_name_serves(bag, cli, tmp_path):
    (folder := tmp_path / os.fsdecode(b"B\xfcro")).symlink_to(bag)
    status, out, _ = cli("run", folder, "--out", results := tmp_path / os.fsdecode(b"L\xe4ufe"))
    assert status == 0 and "poses" in out
    assert "B?ro" in (results / "report.html").read_text()


def test_a_path_is_no_recording(bag):
    with pytest.raises(BinocularEgoError, match="open_recording"):
        run_recording(str(bag))


def test_two_threads_take_turns_at_one_pipeline(bag):
    recording = open_recording(bag)
    frames, pipeline = list(recording.frames(Settings().rig, Counter())), Pipeline(recording.rig)
    with ThreadPoolExecutor(2) as pool:
        errors = [job.exception() for job in [pool.submit(pipeline.process, frame) for frame in frames]]
    assert all(isinstance(error, BinocularEgoError) and "not later" in str(error) for error in errors if error)
    assert len(pipeline.trajectory().stamps) == errors.count(None)


@pytest.mark.parametrize("name", ["os:system", "this:s", "pip.__main__:x", "yaml:unsafe_load"])
def test_a_back_end_must_be_a_head(name):
    with pytest.raises(BinocularEgoError, match="subclass"):
        find_backend(name)


def test_nothing_is_imported_from_the_working_folder(tmp_path):
    (tmp_path / "yaml.py").write_text("raise SystemExit(7)")
    assert python(["-m", "binocular_ego", "settings"], tmp_path).returncode == 0


RECORDER = """
import os, sys, time
from pathlib import Path
from binocular_ego import BinocularEgoError
from binocular_ego.io.bags.recorder import BagRecorder
from support.clips import simulation
sim = simulation("lab", "auto", seed=3, duration=1.5)
try:
    with BagRecorder(Path("bag"), sim.scene.head.rig, sim.scene.head.urdf, print) as recorder:
        for event in sim.events():
            recorder.add(event)
        while sys.argv[1] == "killed" and not recorder._events.empty():
            time.sleep(0.1)
        if sys.argv[1] == "killed":
            time.sleep(1)
            os.kill(os.getpid(), 9)
except BinocularEgoError as error:
    sys.exit(str(error))
"""


@pytest.mark.parametrize("ending", ["killed", "full", "closed"])
def test_a_recording_can_be_run_however_it_ended(ending, clip, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[1]))
    done = python(["-c", RECORDER, ending], tmp_path, caps={resource.RLIMIT_FSIZE: 900_000} if ending == "full" else {})
    assert done.returncode == {"killed": -signal.SIGKILL, "full": 1, "closed": 0}[ending], done.stderr
    summary, frames = run_recording(open_recording(tmp_path / "bag")).summary, len(clip.sim.frame_times)
    assert ("unfinished_bag" in [each["code"] for each in summary["findings"]]) == (ending != "closed")
    if ending == "full":
        assert "can be run" in done.stderr and 5 < summary["frames"]["estimated"] < frames
    else:
        assert summary["frames"]["estimated"] == frames
