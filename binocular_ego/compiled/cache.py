"""Numba's disk cache, made safe against stale code and against processes that compile at the same time."""

from __future__ import annotations

import gc
import hashlib
import os
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numba
import numpy as np
from filelock import FileLock
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher
from numba.core.serialize import dumps

# These shape every kernel, but are in the code of none.
_TOOLS = [Path(__file__).with_name(f"{name}.py").read_bytes() for name in ("compiler", "indexing", "lanes")]
_TOOLS_DIGEST = hashlib.sha256(b"".join(_TOOLS)).hexdigest()
_PACKAGE = __name__.partition(".")[0]
watchers: list[Callable[[], None]] = []  # Each is called before a kernel that the cache lacks is compiled.

if hasattr(os, "register_at_fork"):  # A child could never get a lock that another thread held as it forked.
    _lock: Any = global_compiler_lock._lock
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)
    os.register_at_fork(after_in_child=watchers.clear)  # The parent alone shows progress.


class KernelCache(FunctionCache):
    """Numba's index covers only a function's own code. Here a file's name covers all that is compiled into it.

    The files lie beside the source, or in the user's cache folder if the package is read-only.
    """

    def __init__(self, kernel: Any) -> None:
        super().__init__(kernel.py_func)
        self._kernel, self._compile = kernel, kernel.compile
        self._stem = (
            f"{kernel.py_func.__module__.rpartition('.')[2]}.{kernel.py_func.__name__}.{sys.implementation.cache_tag}"
        )
        kernel._cache, kernel.compile = self, self._compile_once

    @property
    def lock(self) -> Any:
        return _lock_of(Path(self.cache_path, f"{self._stem}.lock"), os.getpid())

    def holds(self, signature: Any) -> bool:
        return self._file(signature).exists()

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        try:
            saved = pickle.loads(self._file(signature).read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):  # A power cut can leave a file short.
            return None
        return self._impl.rebuild(context, saved)

    def save_overload(self, signature: Any, result: Any) -> None:
        file = self._file(signature)
        with suppress(OSError):  # On a full disk, the next run compiles again.
            if self._impl.check_cachable(result):
                file.with_suffix(".part").write_bytes(dumps(self._impl.reduce(result)))
                file.with_suffix(".part").replace(file)
            for other in file.parent.glob(f"{self._stem}-*.nbc"):
                if fingerprint(self._kernel) not in other.name:
                    other.unlink()

    def _file(self, signature: Any) -> Path:
        target = numba.__version__, self._kernel.targetctx.codegen().magic_tuple(), _described(tuple(signature))
        return Path(self.cache_path, f"{self._stem}-{fingerprint(self._kernel)}-{_digest(target)}.nbc")

    def _compile_once(self, signature: Any) -> Any:
        """If another process is at it, this one waits and loads the result."""
        with global_compiler_lock:
            for watcher in watchers if watchers and not self.holds(signature) else ():
                watcher()
            with self.lock, _no_collection():
                return self._compile(signature)


@cache
def _lock_of(path: Path, _process: int) -> Any:
    """A forked process must not use its parent's."""
    return FileLock(path)


@contextmanager
def _no_collection() -> Iterator[None]:
    """The compiler makes so many objects that collecting them takes much of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@cache
def fingerprint(kernel: Any) -> str:
    """Of its code and options, and of the helpers and constants that it names, in whatever file."""
    function = kernel.py_func
    parts = sorted(map(_described, kernel.targetoptions.items())), function.__defaults__, _TOOLS_DIGEST
    return _digest([parts, _of_code(function.__code__, function.__globals__)])


def _digest(parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


def _of_code(code: CodeType, scope: dict[str, Any]) -> list[Any]:
    scopes, named = [scope], []
    for own in scopes:  # It grows by the package's modules that the code names.
        for name in (name for name in code.co_names if name in own):
            if not isinstance(value := own[name], ModuleType):
                named.append((name, _described(value)))
            elif value.__name__.startswith(_PACKAGE) and not any(vars(value) is each for each in scopes):
                scopes.append(vars(value))
    constants = [_of_code(each, scope) if isinstance(each, CodeType) else _described(each) for each in code.co_consts]
    return [code.co_code, code.co_names, constants, named]


def _described(value: Any) -> str:
    """The same in every process, and different for any other value."""
    if isinstance(value, Dispatcher):
        return fingerprint(value)
    if isinstance(value, numba.types.BaseTuple):
        return f"{getattr(value, 'fields', '')} {_described(tuple(value))}"  # type: ignore[arg-type]
    if isinstance(value, np.ndarray):
        return f"{value.dtype} {value.shape} {value.tobytes().hex()}"
    if isinstance(value, (tuple, set, frozenset)):
        return repr((list if isinstance(value, tuple) else sorted)(map(_described, value)))
    return f"{value.__qualname__} {getattr(value, '_fields', '')}" if hasattr(value, "__qualname__") else repr(value)
