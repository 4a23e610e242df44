"""Compiles a kernel only as far as LLVM's IR, for its entry point to link and optimise once.

Left alone, numba optimises every kernel and makes machine code of it, then does both again inside each of its
callers in turn. Only the entry point's copy ever runs, and the rest doubles the time of the first start.
"""

from types import SimpleNamespace
from typing import Any

import numba
from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# This leans on numba's internals. A release that has not been tried uses numba's own, slower compiler.
_NEWEST_TRIED = (0, 68)
# Kernels have no closures and no arithmetic on whole arrays, which these passes would look for.
_NEEDLESS_PASSES = ("inline_closure_likes", "nopython_rewrites")


class _Library(JITCodeLibrary):
    def _optimize_functions(self, ll_module: Any) -> None:
        ll_module.data_layout = self._codegen._data_layout


class _KernelLibrary(_Library):
    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda *_: None) if self._finalized else self._codegen

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    def finalize(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration and function.linkage == binding.Linkage.external:
                function.linkage = "linkonce_odr"  # Several callers may bring a copy.
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        """With all that it calls, each linked once. Only entry points ask for it."""
        module = self._final_module.clone()
        # Callers go first, since the linker drops a function that nothing calls so far.
        for callee in reversed(_add_callees(self, [])):
            own = (
                callee._final_module
                if isinstance(callee, _KernelLibrary)
                else callee._get_module_for_linking()
            )
            module.link_in(own, preserve=True)
        return module


def _add_callees(library: Any, found: list[Any]) -> list[Any]:
    """Each comes after all that it calls."""
    for callee in library._linking_libraries:
        if callee not in found:
            if isinstance(callee, _KernelLibrary):
                _add_callees(callee, found)
            found.append(callee)
    return found


class _EntryLibrary(_Library):
    def _optimize_final_module(self) -> None:
        options = binding.create_pipeline_tuning_options(speed_level=3)
        # Unrolled loops take longer to compile, and longer to fetch once the caches have gone cold.
        options.loop_vectorization, options.slp_vectorization, options.loop_unrolling = True, False, False
        passes = binding.create_pass_builder(self._codegen._tm, options)
        passes.getModulePassManager().run(self._final_module, passes)


class _KernelCompiler(Compiler):
    library_class: type[_Library] = _KernelLibrary

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library_class(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)

    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [step for step in pipeline.passes if step[0].name() not in _NEEDLESS_PASSES]
        pipeline.finalize()
        return [pipeline]


class _EntryCompiler(_KernelCompiler):
    library_class = _EntryLibrary


_IS_TRIED = numba.version_info.short <= _NEWEST_TRIED
KernelCompiler, EntryCompiler = (_KernelCompiler, _EntryCompiler) if _IS_TRIED else (Compiler, Compiler)
