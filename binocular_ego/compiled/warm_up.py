"""Compiles the odometry's kernels before they are needed, on all the cores.

`kernels.txt` lists them with their types, in the order in which spare cores should take them.
`scripts/list-kernels` prints it. A kernel that it lacks is merely compiled at its first call.
"""

from __future__ import annotations

import atexit
import gc
import os
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from importlib import import_module
from itertools import takewhile
from pathlib import Path
from typing import Any

from filelock import Timeout
from numba import types

from binocular_ego.compiled.cache import KernelCache
from binocular_ego.concurrency import cores
from binocular_ego.forking import Child, can_fork

KERNELS = Path(__file__).with_name("kernels.txt")
_MOST_HELPERS = 3  # Each takes about 300 MB while it runs.
_helpers: list[Child | subprocess.Popen[bytes]] = []


def warm_up() -> None:
    """Compiles or loads them all, so that no live frame waits."""
    start_helpers()
    _compile_unclaimed()
    for kernel, signature in _listed():
        kernel.compile(signature)


@cache
def start_helpers() -> None:
    """If the cache lacks anything, other processes fill it meanwhile. They are stopped when this one exits."""
    done, total = _count_cached()
    for _ in range(min(cores() - 1, total - done, _MOST_HELPERS)):
        with suppress(OSError):  # The system may allow no more processes.
            _helpers.append(Child(partial(_help, os.getpid())) if can_fork() else _spawned_helper())


@atexit.register
def stop_helpers() -> None:
    while _helpers:
        helper = _helpers.pop()
        helper.kill()
        helper.wait()


def _spawned_helper() -> subprocess.Popen[bytes]:
    """It starts a second or two later than a fork."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, [str(KERNELS.parents[2]), *sys.path]))}
    quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    command = [sys.executable, "-m", __name__, str(os.getpid())]
    return subprocess.Popen(command, env=environment, cwd=KERNELS.parents[2], **quiet)


def _help(parent: int) -> None:
    gc.disable()
    _compile_unclaimed(lambda: os.getppid() == parent)  # A parent that was killed could not stop it.


def state() -> str:
    """For a progress line. It is empty for a job that does not need these kernels."""
    return ": {} of {} loops".format(*_count_cached()) if start_helpers.cache_info().currsize else ""


def _count_cached() -> tuple[int, int]:
    """How many are in the cache, of those that can be."""
    held = [kernel._cache.holds(signature) for kernel, signature in _cacheable()]
    return sum(held), len(held)


def _compile_unclaimed(proceed: Callable[[], bool] = lambda: True) -> None:
    for kernel, signature in takewhile(lambda _: proceed(), _cacheable()):
        with suppress(Timeout), kernel._cache.lock.acquire(timeout=0):
            if not kernel._cache.holds(signature):
                kernel.compile(signature)


def _cacheable() -> list[tuple[Any, Any]]:
    return [(kernel, signature) for kernel, signature in _listed() if isinstance(kernel._cache, KernelCache)]


@cache
def _listed() -> list[tuple[Any, Any]]:
    words = vars(types) | {"named": lambda name, fields: types.BaseTuple.from_types(fields, _imported(name))}
    lines = (line.split(" ", 1) for line in KERNELS.read_text().splitlines())
    return [(_imported(name), eval(arguments, words)) for name, arguments in lines]


def _imported(path: str) -> Any:
    module, _, name = path.rpartition(".")
    return getattr(import_module(f"binocular_ego.{module}"), name)


if __name__ == "__main__":
    _help(int(sys.argv[1]))
