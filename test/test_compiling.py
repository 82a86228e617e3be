"""The cache of compiled code, in processes of their own."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from binocular_ego.compiled.warm_up import KERNELS

FILES = {
    "__init__.py": "",
    "sizes.py": "import numpy as np\nGAIN, TABLE = 2.0, np.array([1.0])",
    "helpers.py": "from binocular_ego.compiled import inlined\nfrom .sizes import GAIN, TABLE\n"
    "@inlined\ndef grown(x):\n    return GAIN * x + TABLE[0] + 10",
    "kernels.py": "from binocular_ego.compiled import compiled\nfrom . import helpers\n"
    "@compiled\ndef kernel(x):\n    return helpers.grown(x)",
}
CALL = "from binocular_ego_toy.kernels import kernel; print(kernel(1.0), len(kernel.stats.cache_hits))"


@pytest.fixture
def toy(tmp_path):
    (package := tmp_path / "binocular_ego_toy").mkdir()
    for name, text in FILES.items():
        (package / name).write_text(text)
    return package


def called(toy, code=CALL):
    """The result, and whether it came from the cache."""
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(toy.with_name("home")))
    words = subprocess.check_output([sys.executable, "-B", "-c", code], cwd=toy.parent, env=environment).split()
    return float(words[0]), words[1] == b"1"


def test_a_change_in_another_file_is_never_served_stale(toy):
    assert [called(toy), called(toy)] == [(13, False), (13, True)]
    for name, old, new, result in (
        ("helpers", "10", "20", 23),
        ("sizes", "2.0", "3.0", 24),
        ("sizes", "1.0", "5.0", 28),
    ):
        (file := toy / f"{name}.py").write_text(file.read_text().replace(old, new))
        assert called(toy) == (result, False)


def test_an_install_that_cannot_be_written_to_still_caches(toy):
    (toy / "__pycache__").touch()  # Unlike a permission, a file in the way stops root too.
    assert [called(toy), called(toy)] == [(13, False), (13, True)]


def test_a_forked_process_compiles_too(toy):
    forked = f"import os, binocular_ego_toy.kernels\nif os.fork(): os.wait()\nelse: {CALL}"
    assert called(toy, forked) == (13, False)


def test_a_file_that_was_cut_short_is_made_again(toy):
    called(toy)
    (file,) = toy.glob("__pycache__/*.nbc")
    file.write_bytes(file.read_bytes()[:500])
    assert [called(toy), called(toy)] == [(13, False), (13, True)]


def test_the_first_run_shows_its_progress_and_can_be_stopped(clip, tmp_path):
    command = [sys.executable, "-m", "binocular_ego", "run", clip.write(tmp_path / "bag"), "--out", tmp_path / "out"]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as run:
        assert re.match(r"Compiling .* \d+ of \d+", run.stderr.readline())
        run.send_signal(signal.SIGTERM)
        assert run.wait() == 130
    assert len(list(tmp_path.rglob("*.nbc"))) < len(KERNELS.read_text().splitlines())


def test_the_list_leaves_nothing_for_a_live_frame_to_compile():
    called = subprocess.check_output([sys.executable, Path(__file__).parents[1] / "scripts/list-kernels"], text=True)
    assert set(called.splitlines()) == set(KERNELS.read_text().splitlines()), "run scripts/list-kernels"


def test_a_helper_whose_parent_has_gone_compiles_nothing(tmp_path):
    command = [sys.executable, "-m", "binocular_ego.compiled.warm_up", str(os.getpid() + 1)]
    subprocess.run(command, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, check=True)
    assert not list(tmp_path.rglob("*.nbc"))


def test_where_no_fork_is_safe_a_new_process_helps(tmp_path):
    code = """import os, time
os.__dict__.pop("memfd_create", None)
from binocular_ego.compiled import warm_up
warm_up.cores = lambda: 2
warm_up.start_helpers()
while warm_up.state().startswith(": 0 "):
    time.sleep(0.1)"""
    subprocess.run([sys.executable, "-c", code], env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, timeout=120)
    assert list(tmp_path.rglob("*.nbc"))
