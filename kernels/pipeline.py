"""A shorter way through Numba's compiler, which sets the time to a first answer. It only leaves out repeated work."""

import contextlib
import gc
from collections.abc import Iterator
from typing import Any

from numba import types
from numba.core import codegen, compiler, compiler_machinery, typed_passes

from fastmatch_kernels.lowering import Lowering

# For closures, `with`, `raise`, reference counts and the like, which no kernel has.
_IDLE_PASSES = {
    "WithLifting", "InlineClosureLikes", "RewriteSemanticConstants", "DeadBranchPrune", "RewriteDynamicRaises",
    "MakeFunctionToJitFunction", "InlineInlinables", "FindLiterallyCalls", "LiteralUnroll",
    "LiteralPropagationSubPipelinePass", "InlineOverloads", "NopythonRewrites", "GenericRewrites",
    "IRLegalization", "AnnotateTypes", "DumpParforDiagnostics", "NoPythonSupportedFeatureValidation",
}  # fmt: skip

_signatures: dict[tuple[Any, ...], Any] = {}


class _Typing:
    """Numba's typing context, which would try every overload of `+` or `[]` anew at each use."""

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        if keywords or not isinstance(function, types.Function):
            return self._context.resolve_function_type(function, arguments, keywords)
        # Numba would compile a function for each of these.
        if function.typing_key in (min, max) and all(isinstance(kind, types.Number) for kind in arguments):
            common = self._context.unify_types(*map(types.unliteral, arguments))
            return common(*[common] * len(arguments))
        key = (function, *arguments)
        if key not in _signatures:
            _signatures[key] = self._context.resolve_function_type(function, arguments, keywords)
        return _signatures[key]


class _Library(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Optimised once, as a whole."""

    def add_linking_library(self, library: Any) -> None:
        if library.name != "nrt":
            super().add_linking_library(library)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:  # only the entry from Python is kept
            if not function.is_declaration and not function.name.startswith("_ZN7cpython"):
                function.linkage = "internal"
        made = self._codegen._module_pass_manager()
        manager, *builder = made if isinstance(made, tuple) else (made,)  # older Numbas have no builder
        manager.run(self._final_module, *builder)


class _HelperLibrary(_Library):
    """Only ever inlined, so it needs no machine code of its own."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _Lower(typed_passes.NativeLowering):  # type: ignore[misc]
    _name = "fastmatch_lowering"
    lowering_class = Lowering


class Pipeline(compiler.CompilerBase):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        state = self.state
        state.typingctx = _Typing(state.typingctx)
        library = _HelperLibrary if state.flags.no_compile else _Library
        state.library = library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        manager = compiler.DefaultPassBuilder.define_nopython_pipeline(state)
        manager.passes = [
            (_Lower if step is typed_passes.NativeLowering else step, words)
            for step, words in manager.passes
            if step.__name__ not in _IDLE_PASSES
        ]
        manager.finalize()
        return [manager]


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """A compile makes so many objects that Python would search the whole heap for garbage again and again."""
    running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if running:
            gc.enable()
