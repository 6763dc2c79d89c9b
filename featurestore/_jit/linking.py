"""How a kernel is compiled into the kernels that call it.

Numba makes each function a finished product, with a Python wrapper and machine code, and links a
copy that the optimiser must treat as replaceable. Here a callee stays plain LLVM code, private to
its caller. That compiles sooner, and lets the optimiser see that a call can't fail, and so drop the
reference counting around it.
"""

import contextlib
import functools
import gc
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from llvmlite import binding as llvm
from llvmlite import ir
from numba.core import cgutils, codegen, compiler, pythonapi, registry

from featurestore._jit import simd
from featurestore._jit.cache import digest

# Part of every cached kernel's key, so that a change in how they are compiled reaches them all.
REVISION = digest(Path(__file__).read_bytes(), Path(simd.__file__).read_bytes())
# The count is the first field of an array's record, which constant arrays lack.
_COUNTING = """
declare void @NRT_MemInfo_call_dtor(ptr)

define void @NRT_incref(ptr %record) {
    %is_constant = icmp eq ptr %record, null
    br i1 %is_constant, label %done, label %count
count:
    %old = load i64, ptr %record
    %new = add i64 %old, 1
    store i64 %new, ptr %record
    br label %done
done:
    ret void
}

define void @NRT_decref(ptr %record) {
    %is_constant = icmp eq ptr %record, null
    br i1 %is_constant, label %done, label %count
count:
    %old = load i64, ptr %record
    %new = sub i64 %old, 1
    store i64 %new, ptr %record
    %was_last = icmp eq i64 %new, 0
    br i1 %was_last, label %free, label %done
free:
    call void @NRT_MemInfo_call_dtor(ptr %record)
    br label %done
done:
    ret void
}
"""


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
        self._count_references_privately()

    def _count_references_privately(self) -> None:
        """Replace Numba's counting, which is atomic, and a far call away.

        No other thread can see an array's count while a kernel runs: each call wraps its
        arguments afresh, and our kernels start no threads.
        """
        module = self._final_module
        module.link_in(llvm.parse_assembly(_COUNTING))
        for name in ("NRT_incref", "NRT_decref"):
            module.get_function(name).linkage = llvm.Linkage.internal


class _Boxing(pythonapi.PythonAPI):  # type: ignore[misc]
    """Numba calls into Python for the class of each array that it returns. Once is enough."""

    def unserialize(self, pickled: Any) -> Any:
        if not isinstance(pickled, ir.GlobalVariable):
            return super().unserialize(pickled)
        known = cgutils.add_global_variable(self.module, self.pyobj, "unpickled")
        known.linkage, known.initializer = "internal", self.get_null_object()
        with cgutils.if_unlikely(
            self.builder, cgutils.is_null(self.builder, self.builder.load(known))
        ):
            self.builder.store(super().unserialize(pickled), known)
        value = self.builder.load(known)
        self.incref(value)
        return value


class WholeCompiler(compiler.Compiler):  # type: ignore[misc]
    """The pipeline for a kernel that Python calls."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        """Return the compiled function."""
        # The context is this compilation's own copy, so other users of Numba are not affected.
        context = self.state.targetctx
        context.get_python_api = functools.partial(_Boxing, context)
        self.state.library = _Whole(context.codegen(), function.__qualname__)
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


def compile_part(function: Callable[..., Any], arguments: Any, options: dict[str, Any]) -> Any:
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
