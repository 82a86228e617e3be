"""Numba's compiler, without the work that these kernels do not need. That halves the wait after an install."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from numba.core.compiler import Compiler
from numba.core.typed_passes import NativeLowering
from numba.core.types.functions import BaseFunction

from binocular_ego.compiled.indexing import PlainIndexLowering

# For array expressions, closures and comprehensions, none of which a kernel has.
_NEEDLESS_PASSES = {"nopython_rewrites", "inline_closure_likes", "inline_inlinables", "inline_overloads"}
_call_types: dict[Any, Any] = {}


class KernelCompiler(Compiler):
    """It optimises once, after the helpers have been inlined."""

    def define_pipelines(self) -> Any:
        pipelines = super().define_pipelines()
        for pipeline in pipelines:
            pipeline.passes = [
                (PlainIndexLowering if step is NativeLowering else step, purpose)
                for step, purpose in pipeline.passes
                if step.name() not in _NEEDLESS_PASSES
            ]
            pipeline.finalize()
        return pipelines

    def compile_extra(self, function: Any) -> Any:
        library = self.state.library = self.state.targetctx.codegen().create_library(function.__qualname__)
        library.enable_object_caching()
        library._optimize_functions = lambda module: setattr(module, "data_layout", library.codegen._data_layout)
        self._adapt(library)
        with _call_types_remembered():
            return super().compile_extra(function)

    def _adapt(self, library: Any) -> None:
        """The wrapper that unpacks Python's arguments is often longer than the kernel, and not worth optimising."""
        add = library.add_ir_module

        def add_plainly(module: Any) -> None:
            for function in module.functions:
                if function.name.startswith("_ZN7cpython"):
                    function.attributes.update(["noinline", "optnone"])
            add(module)

        library.add_ir_module = add_plainly


class HelperCompiler(KernelCompiler):
    def _adapt(self, library: Any) -> None:
        """A helper is optimised and turned into machine code inside its callers, and never alone."""

        def set_aside() -> None:
            library._shared_module = _with_linkage(library._final_module.clone(), "linkonce_odr")
            _with_linkage(library._final_module, "available_externally")

        library._optimize_final_module = set_aside


def _with_linkage(module: Any, linkage: str) -> Any:
    for function in module.functions:
        if not function.is_declaration and function.linkage.name in ("external", "linkonce_odr"):
            function.linkage = linkage
    return module


@contextmanager
def _call_types_remembered() -> Iterator[None]:
    """Numba tries every overload of an operator anew, several times for each use. It holds its own lock meanwhile."""
    resolve = BaseFunction.get_call_type

    def remembered(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
        key = id(function), *arguments, *keywords.items()
        if key not in _call_types:
            _call_types[key] = resolve(function, context, arguments, keywords), function  # That keeps its id unique.
        return _call_types[key][0]

    BaseFunction.get_call_type = remembered  # type: ignore[method-assign,assignment]
    try:
        yield
    finally:
        BaseFunction.get_call_type = resolve  # type: ignore[method-assign]
