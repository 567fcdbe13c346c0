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
    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if function.name.startswith(_ENTRY_FROM_PYTHON):  # It only unpacks the arguments.
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr:
                # LLVM may then drop unused arguments. An "internal" name would still reach the
                # process's symbol table, where other callers would take it for the whole function.
                function.linkage = "private"
        # Level 3 and unrolled loops take longer to compile, and make no call measurably faster.
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization = True
        tuning.slp_vectorization = tuning.loop_unrolling = False
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)
