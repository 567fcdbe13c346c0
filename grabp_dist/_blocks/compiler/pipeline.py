"""The passes that a kernel needs, and no others."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from numba import _dynfunc
from numba.core import compiler, compiler_machinery, ssa, typed_passes, untyped_passes

from grabp_dist._blocks.compiler.inference import RememberingContext
from grabp_dist._blocks.compiler.linking import KernelLibrary, SubroutineLibrary
from grabp_dist._blocks.compiler.lowering import KernelLowering
from grabp_dist._core import clock

_BEFORE_TYPING = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.GenericRewrites,
)


class Pipeline(compiler.CompilerBase):  # type: ignore[misc]
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._arguments = arguments

    def compile_extra(self, function: Any) -> Any:
        """If another release of Numba has moved what the shortcuts use, its own pipeline serves."""
        with clock.paused(clock.Wait.COMPILING), collector_paused():
            with suppress(Exception):
                return super().compile_extra(function)
            return compiler.Compiler(*self._arguments).compile_extra(function)

    def define_pipelines(self) -> list[Any]:
        passes = compiler_machinery.PassManager("kernel")
        passes.add_pass(_WholeCompilation)
        passes.finalize()
        return [passes]


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=False)
class _WholeCompilation(compiler_machinery.LoweringPass):  # type: ignore[misc]
    """After each pass of its own, Numba would work out the lifetimes of all variables again."""

    _name = "grabp_kernel"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for step in _BEFORE_TYPING:
            step().run_pass(state)
        state.func_ir = ssa.reconstruct_ssa(state.func_ir)
        contexts = RememberingContext(state.typingctx), state.targetctx
        state.typemap, state.return_type, state.calltypes, _ = typed_passes.type_inference_stage(
            *contexts, state.func_ir, state.args, state.return_type
        )
        typed_passes.PreLowerStripPhis()._strip_phi_nodes(state.func_ir)
        library = SubroutineLibrary if state.flags.no_cpython_wrapper else KernelLibrary
        if library is SubroutineLibrary:
            state.targetctx = state.targetctx.subtarget(get_executable=_no_entry)
        state.library = library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        _Lowering().run_pass(state)
        typed_passes.NoPythonBackend().run_pass(state)
        return False


class _Lowering(typed_passes.NativeLowering):  # type: ignore[misc]
    lowering_class = KernelLowering


def _no_entry(library: Any, description: Any, environment: Any) -> Any:
    """The handle by which Numba knows a subroutine. Python must not call it."""
    module, name = description.lookup_module(), description.qualname
    return _dynfunc.make_function(module, name, "", 0, environment, (library,))


@contextmanager
def collector_paused() -> Iterator[None]:
    """The compiler's many small objects would set off one full collection after another."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
