"""A kernel and all that it calls are optimised once, together.

Numba would optimise each function three times, make machine code of it, and then do that again in
each caller.
"""

from typing import Any

import llvmlite.binding as llvm
from numba.core import codegen

_ENTRY_FROM_PYTHON = "_ZN7cpython"


class _Unoptimised(codegen.JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def add_linking_library(self, library: Any) -> None:
        if library.name != "nrt":  # Kernels count no references.
            super().add_linking_library(library)


class SubroutineLibrary(_Unoptimised):
    """It stays LLVM code, for kernels to link."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class KernelLibrary(_Unoptimised):
    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.is_declaration:
                continue
            if function.linkage == llvm.Linkage.linkonce_odr:
                # LLVM may then drop unused arguments. An "internal" name would still reach the
                # process's symbol table, where other callers would take it for the whole function.
                function.linkage = "private"
            elif function.name.startswith(_ENTRY_FROM_PYTHON):  # It only unpacks the arguments.
                function.add_function_attribute("noinline")
                function.add_function_attribute("optnone")
        # Level 3 and unrolled loops take half as long again, and make no kernel faster.
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization = True
        tuning.slp_vectorization = tuning.loop_unrolling = False
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)
