"""Compiles a kernel only as far as LLVM's IR, for its caller to link.

Left alone, numba optimises every kernel and makes machine code of it, then does both again inside each of its
callers in turn. Only the entry point's copy ever runs, and the rest doubles the time of the first start.
"""

from types import SimpleNamespace
from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# This leans on numba's internals. A release that has not been tried uses numba's own, slower compiler.
_NEWEST_TRIED = (0, 68)


class _LinkOnlyLibrary(JITCodeLibrary):
    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda *_: None) if self._finalized else self._codegen

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    def _optimize_functions(self, ll_module: Any) -> None:
        ll_module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _LinkOnlyCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _LinkOnlyLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


KernelCompiler = _LinkOnlyCompiler if numba.version_info.short <= _NEWEST_TRIED else Compiler
