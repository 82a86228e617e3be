"""How the hot loops are compiled.

Compiled functions never allocate: their callers pass in outputs and scratch space. That lets Numba drop its reference
counting, which otherwise costs more than the arithmetic in short functions.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba

from binocular_ego.compiled.cache import KernelCache
from binocular_ego.compiled.compiler import HelperCompiler, KernelCompiler

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Enough freedom to vectorise sums, while NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}
_OPTIONS: dict[str, Any] = {"fastmath": _FAST_MATH, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def compiled(function: _Function) -> _Function:
    """Compiles on first use, caches on disk, and releases the GIL while it runs."""
    return _cached(function, nogil=True)


def brief(function: _Function) -> _Function:
    """The same for a function that takes microseconds. It keeps the GIL, since handing that over would take longer."""
    return _cached(function, nogil=False)


def _cached(function: _Function, nogil: bool) -> _Function:
    kernel = numba.njit(nogil=nogil, pipeline_class=KernelCompiler, **_OPTIONS)(function)
    with suppress(RuntimeError):  # Neither the package's folder nor the user's cache is writable.
        KernelCache(kernel)
    return cast(_Function, kernel)


def inlined(function: _Function) -> _Function:
    """For a helper that only compiled code calls."""
    options = {**_OPTIONS, "forceinline": True, "no_cpython_wrapper": True}
    return cast(_Function, numba.njit(pipeline_class=HelperCompiler, **options)(function))
