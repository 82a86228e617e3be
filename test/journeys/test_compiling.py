"""The cache of compiled code, in processes of their own."""

import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from binocular_ego.compiled import warm_up
from binocular_ego.compiled.warm_up import KERNELS

FILES = {
    "sizes.py": "import numpy as np\nGAIN, TABLE = 2.0, np.array([1.0])",
    "helpers.py": "from binocular_ego.compiled import inlined\nfrom binocular_ego.toy.sizes import GAIN, TABLE\n"
    "@inlined\ndef grown(x):\n    return GAIN * x + TABLE[0] + 10",
    "kernels.py": "from binocular_ego.compiled import compiled\nfrom binocular_ego.toy import helpers\n"
    "@compiled\ndef kernel(values, index):\n    return helpers.grown(values[index])",
}
CALL = """import numpy as np
from binocular_ego.compiled.warm_up import warm_up
from binocular_ego.toy.kernels import kernel
warm_up()
print(kernel(np.ones(9)[:2], {}), hasattr(kernel, "stats") and len(kernel.stats.cache_hits))"""


@pytest.fixture
def toy(tmp_path):
    """A copy of the compiling machinery, whose only kernel is a toy."""
    for part in ("compiled", "runtime"):
        shutil.copytree(
            KERNELS.parents[1] / part, tmp_path / "binocular_ego" / part, ignore=shutil.ignore_patterns("__pycache__")
        )
    (tmp_path / "binocular_ego/__init__.py").touch()
    (tmp_path / "binocular_ego/compiled/kernels.txt").write_text("toy.kernels.kernel (f8[::1], i8,)\n")
    (package := tmp_path / "binocular_ego/toy").mkdir()
    for name, text in FILES.items():
        (package / name).write_text(text)
    return package


def called(toy, index=0, **variables):
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(toy.parents[1] / "home")) | variables
    environment["PYTHONDONTWRITEBYTECODE"] = "1"  # Python's own cache misses an edit within the same second.
    command = [sys.executable, "-c", CALL.format(index)]
    return subprocess.run(command, cwd=toy.parents[1], env=environment, capture_output=True, text=True, check=False)


def test_a_change_in_another_file_is_never_served_stale(toy):
    assert called(toy).stdout.split()[0] == "13.0"
    assert called(toy).stdout.split() == ["13.0", "1"]
    for name, old, new, result in (("helpers", "10", "20", "23.0"), ("sizes", "1.0", "5.0", "27.0")):
        (file := toy / f"{name}.py").write_text(file.read_text().replace(old, new))
        assert called(toy).stdout.split()[0] == result
    assert len(list(toy.glob("__pycache__/*"))) == 1


def test_an_install_that_cannot_be_written_to_still_caches_and_a_file_that_was_cut_short_is_made_again(toy):
    (toy / "__pycache__").touch()  # Unlike a permission, a file in the way stops root too.
    called(toy)
    (file,) = toy.parents[1].glob("home/**/*.nbc")
    file.write_bytes(file.read_bytes()[:500])
    assert [called(toy).stdout.split() for _ in range(2)] == [["13.0", "0"], ["13.0", "1"]]


def test_numbas_switches_for_debugging_work(toy):
    assert called(toy, 5).returncode == 0
    assert "IndexError" in called(toy, 5, NUMBA_BOUNDSCHECK="1").stderr
    assert called(toy, NUMBA_DISABLE_JIT="1").stdout.split() == ["13.0", "False"]


def test_a_small_computer_runs_one_compiler_at_a_time(monkeypatch):
    monkeypatch.setattr(warm_up, "cores", lambda: 4)
    for megabytes, compilers in ((450, 1), (920, 1), (1850, 2), (7800, 4)):
        monkeypatch.setattr(os, "sysconf", {"SC_PHYS_PAGES": megabytes, "SC_PAGE_SIZE": 1 << 20}.get)
        assert warm_up._most_compilers() == compilers


def test_the_first_run_shows_its_progress_and_can_be_stopped(clip, tmp_path):
    command = [sys.executable, "-m", "binocular_ego", "run", clip.write(tmp_path / "bag"), "--out", tmp_path / "out"]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as run:
        assert re.match(r"Compiling .* \d+ of \d+", run.stderr.readline())
        run.send_signal(signal.SIGTERM)
        assert run.wait() == 130
    assert len(list(tmp_path.rglob("*.nbc"))) < len(KERNELS.read_text().splitlines())


def test_the_list_leaves_nothing_for_a_live_frame_to_compile():
    called = subprocess.check_output([sys.executable, Path(__file__).parents[2] / "scripts/list-kernels"], text=True)
    assert set(called.splitlines()) == set(KERNELS.read_text().splitlines()), "run scripts/list-kernels"


def test_a_helper_whose_parent_has_gone_compiles_nothing(tmp_path):
    command = [sys.executable, "-m", "binocular_ego.compiled.warm_up", str(os.getpid() + 1)]
    subprocess.run(command, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, check=True)
    assert not list(tmp_path.rglob("*.nbc"))
