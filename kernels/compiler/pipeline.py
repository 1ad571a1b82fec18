"""The order of work in a compile, with what a kernel does not need left out.

Numba turns Python's bytecode into its own code, rewrites that in a series of *passes*, infers each variable's type, and
*lowers* the typed code to LLVM's. LLVM then optimises a *library* of such code and makes machine code of it.
"""

import functools
import inspect
from collections.abc import Mapping
from typing import Any

from llvmlite import binding
from numba import types
from numba.core import codegen, compiler, compiler_machinery, typed_passes
from numba.core.registry import cpu_target
from numba.core.typing import Context as TypingContext
from numba.core.typing import Signature, templates

from fastmatch_kernels.compiler.lowering import HelperType, Lowering
from fastmatch_kernels.jit import Helper
from fastmatch_kernels.signatures import argument_types

_SKIPPED_PASSES = {
    # These serve closures, `with`, `raise` and unrolled literals, which no kernel has.
    "WithLifting",
    "InlineClosureLikes",
    "MakeFunctionToJitFunction",
    "RewriteDynamicRaises",
    "FindLiterallyCalls",
    "LiteralUnroll",
    "LiteralPropagationSubPipelinePass",
    # These fold constants, drop dead branches and inline, as LLVM will do anyway, or fuse arithmetic on whole arrays.
    "RewriteSemanticConstants",
    "DeadBranchPrune",
    "GenericRewrites",
    "NopythonRewrites",
    "InlineInlinables",
    "InlineOverloads",
    # This marks where each variable's reference is released, and here no reference is counted.
    "IRLegalization",
    # These only report.
    "AnnotateTypes",
    "DumpParforDiagnostics",
    "NoPythonSupportedFeatureValidation",
}
_ENTRY_PREFIX = "_ZN7cpython"  # of the mangled name of a kernel's entry from Python

# The signature of each call typed so far, by the function and the types of its arguments.
_known_signatures: dict[tuple[types.Type, ...], Signature | None] = {}


class _Typing:
    """Numba's typing context, with a memory. Numba's own would try every meaning of `+` or `[]` anew at each use."""

    def __init__(self, context: TypingContext) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_value_type(self, value: object) -> types.Type:
        """The type of a global. Numba's own answer for a helper would have stock Numba compile it."""
        if isinstance(value, Helper):
            return _compile_helper(value)
        return self._context.resolve_value_type(value)

    def resolve_function_type(
        self, function: types.Type, arguments: tuple[types.Type, ...], keywords: Mapping[str, types.Type]
    ) -> Signature | None:
        """The signature of a call, or None if the function does not take such arguments."""
        if keywords or not isinstance(function, types.Function):
            return self._context.resolve_function_type(function, arguments, keywords)
        # Numba would compile a function for each mixture of types. `Lowering` writes the comparisons itself.
        if function.typing_key in (min, max) and all(isinstance(argument, types.Number) for argument in arguments):
            common_type = self._context.unify_types(*map(types.unliteral, arguments))
            return common_type(*[common_type] * len(arguments))
        call = (function, *arguments)
        if call not in _known_signatures:
            _known_signatures[call] = self._context.resolve_function_type(function, arguments, keywords)
        return _known_signatures[call]


@functools.cache
def _compile_helper(helper: Helper) -> HelperType:
    """Take a helper as far as LLVM's code, and give the type by which kernels know it."""
    flags = compiler.Flags()
    flags.error_model = "numpy"
    flags.nrt = False
    flags.forceinline = True
    flags.no_compile = True
    flags.no_cpython_wrapper = True
    flags.no_cfunc_wrapper = True
    compiled = compiler.compile_extra(
        typingctx=cpu_target.typing_context,
        targetctx=cpu_target.target_context,
        func=helper.function,
        args=argument_types(helper.function),
        return_type=None,
        flags=flags,
        locals={},
        pipeline_class=Pipeline,
    )

    class HelperTemplate(templates.AbstractTemplate):  # type: ignore[misc]
        """Accepts the arguments that convert to the declared types, as a dispatcher of stock Numba does."""

        key = helper

        def generic(self, arguments: tuple[types.Type, ...], keywords: Mapping[str, types.Type]) -> Signature | None:
            parameters = inspect.signature(helper.function)
            in_order = parameters.bind(*arguments, **keywords).args
            signature = self.context.resolve_overload(helper, [compiled.signature], in_order, {})
            return None if signature is None else signature.replace(pysig=parameters)

    return HelperType(HelperTemplate, compiled)


class _KernelLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    """A library that is optimised once, as a whole. Numba's optimises each function, and then the whole twice."""

    def add_linking_library(self, library: codegen.CodeLibrary) -> None:
        if library.name != "nrt":  # the runtime that allocates and counts references
            super().add_linking_library(library)

    def _optimize_functions(self, module: binding.ModuleRef) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        # LLVM drops an internal function once it is inlined, so only the entry is left to become machine code.
        for function in self._final_module.functions:
            if not function.is_declaration and not function.name.startswith(_ENTRY_PREFIX):
                function.linkage = "internal"
        optimiser = self._codegen._module_pass_manager()
        if isinstance(optimiser, tuple):
            pass_manager, pass_builder = optimiser
            pass_manager.run(self._final_module, pass_builder)
        else:  # Numba 0.61 has no builder
            optimiser.run(self._final_module)


class _HelperLibrary(_KernelLibrary):
    """A helper is only ever inlined, so it is optimised with its kernels and needs no machine code of its own."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _LoweringPass(typed_passes.NativeLowering):  # type: ignore[misc]
    _name = "fastmatch_lowering"
    lowering_class = Lowering


class Pipeline(compiler.CompilerBase):  # type: ignore[misc]
    """Numba's usual passes, less the skipped ones, with the typing, the lowering and the libraries above."""

    def define_pipelines(self) -> list[compiler_machinery.PassManager]:
        state = self.state
        state.typingctx = _Typing(state.typingctx)
        library_class = _HelperLibrary if state.flags.no_compile else _KernelLibrary
        state.library = library_class(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        manager = compiler.DefaultPassBuilder.define_nopython_pipeline(state)
        manager.passes = [
            (_LoweringPass if compiler_pass is typed_passes.NativeLowering else compiler_pass, description)
            for compiler_pass, description in manager.passes
            if compiler_pass.__name__ not in _SKIPPED_PASSES
        ]
        manager.finalize()
        return [manager]
