"""Has numba translate functions into LLVM's language, and stop there.

Left to itself, numba optimises each routine and emits its machine code, and then does so again within every function
that calls it. That is most of its time, and only the last result is ever run.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import codegen, compiler

# Scratch memory comes from the arena, so numba's runtime and its reference counts are left out.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True, "no_cpython_wrapper": True}

# numba's steps for closures and array expressions, which no kernel has, and for inlining, which LLVM does
_NEEDLESS_STEPS = ("InlineClosureLikes", "InlineOverloads", "NopythonRewrites")


class _Translation(codegen.AOTCodeLibrary):
    """One function as it was translated, with a list of those that it calls. The methods override numba's."""

    def add_llvm_module(self, module: llvm.ModuleRef) -> None:
        self._final_module.link_in(module)

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0  # it has no machine code

    def _callees(self, found: dict[Any, None]) -> dict[Any, None]:
        """Adds the functions that this one calls, directly or not, to the keys of ``found``."""
        for library in self._linking_libraries:
            if library not in found:
                found[library] = None
                if isinstance(library, _Translation):
                    library._callees(found)  # noqa: SLF001
        return found

    def _get_module_for_linking(self) -> llvm.ModuleRef:
        """Returns a module with this function and all that it calls. Linking in a second copy of any does no harm."""
        module = self._final_module.clone()
        for library in self._callees({}):
            if isinstance(library, _Translation):
                module.link_in(library._final_module, preserve=True)  # noqa: SLF001
            else:  # one of numba's own functions, such as max
                module.link_in(library._get_module_for_linking(), preserve=True)  # noqa: SLF001
        for function in module.functions:
            if not function.is_declaration and function.linkage == llvm.Linkage.external:
                function.linkage = "linkonce_odr"
        return module


class _Translator(codegen.AOTCPUCodegen):
    """numba's source of `_Translation`s."""

    _library_class = _Translation

    def set_env(self, name: str, environment: Any) -> None:
        """Does nothing, as the kernels use no Python objects."""


@cache
def _translator() -> _Translator:
    return _Translator("jointva")


class _Pipeline(compiler.Compiler):
    """numba's usual steps, which end in a `_Translation`."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.state.library = _translator().create_library("routine")

    def define_pipelines(self) -> list[Any]:
        pipelines = super().define_pipelines()
        if not self.state.flags.auto_parallel.enabled:
            for pipeline in pipelines:
                pipeline.passes = [step for step in pipeline.passes if step[0].__name__ not in _NEEDLESS_STEPS]
                pipeline.finalize()
        return pipelines


def translatable(function: Callable[..., Any], **options: Any) -> Any:
    """Returns a function that compiled code can call, and Python cannot. ``options`` are those of `numba.njit`."""
    return numba.njit(pipeline_class=_Pipeline, **_OPTIONS, **options)(function)


@contextmanager
def without_garbage_collection() -> Iterator[None]:
    """Pauses Python's search for cycles. It would take a fifth of numba's time, as most of its objects last."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def whole_module(library: _Translation) -> llvm.ModuleRef:
    """Returns a translated function together with all that it calls."""
    return library._get_module_for_linking()  # noqa: SLF001
