"""How a kernel is compiled into the kernels that call it.

Numba makes each function a finished product, with a Python wrapper and machine code, and optimises
it again in every caller. Here a callee stays plain LLVM code, private to its caller, and is
optimised once. That halves the time to compile. Memory is managed by Numba alone.
"""

import contextlib
import gc
from collections.abc import Callable, Iterator
from typing import Any

import numba
from llvmlite import binding as llvm
from numba.core import codegen, compiler, registry, typing


class LinkedKernel(registry.CPUDispatcher):  # type: ignore[misc]
    """A function that is compiled whole for Python to call, and as a part for other kernels."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        options = {"nopython": True, "no_cfunc_wrapper": True, **options}
        super().__init__(function, locals={}, targetoptions=options, pipeline_class=_WholeCompiler)
        self._parts: dict[Any, Any] = {}

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        """Type a call from another kernel."""
        parameters, arguments = self._compiler.fold_argument_types(arguments, keywords)
        # Numba would compile the callee anew for each integer constant that a caller passes.
        arguments = tuple(map(numba.types.unliteral, arguments))
        if arguments not in self._parts:
            self._parts[arguments] = _compile_part(self.py_func, arguments, self.targetoptions)
        name, signature = self.py_func.__name__, self._parts[arguments].signature
        return typing.make_concrete_template(name, name, [signature]), parameters, arguments, {}

    def get_overload(self, arguments: Any) -> Any:
        """Return the key under which Numba finds the code for a call from another kernel."""
        return self._parts[tuple(arguments)].fndesc


class _Part(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Code that is only ever linked into other code."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """Its caller's optimisation covers it."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Whole(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Code that Python calls, with its own copy of all that it calls."""

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            # Numba finds its reference counting by name, so that must stay as it is.
            if function.linkage == llvm.Linkage.linkonce_odr and "NRT_" not in function.name:
                function.linkage = llvm.Linkage.internal
        super()._optimize_final_module()


class _WholeCompiler(compiler.Compiler):  # type: ignore[misc]
    """The pipeline for a kernel that Python calls."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        """Return the compiled function."""
        self.state.library = _Whole(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        with _without_collection():
            return super().compile_extra(function)


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """The garbage collector would take a tenth of the time, going over Numba's objects."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _compile_part(function: Callable[..., Any], arguments: Any, options: dict[str, Any]) -> Any:
    """Return the function compiled for other kernels to call, known to Numba by its `fndesc`."""
    target, flags = registry.cpu_target, compiler.Flags()
    target.options.parse_as_flags(flags, options)
    flags.no_compile = flags.no_cpython_wrapper = True
    context = target.target_context
    library = _Part(context.codegen(), function.__qualname__)
    part = compiler.compile_extra(
        target.typing_context, context, function, arguments, None, flags, {}, library
    )
    context.insert_user_function(part.fndesc, part.fndesc, [library])
    return part
