"""Loads a kernel's object file into this process."""

import ctypes
from typing import Any

import llvmlite.binding as llvm
from numba.core.compiler_lock import global_compiler_lock

from .emission import MachineCode, target_machine
from .processors import this_processor

# The functions of interface.py. ctypes keeps Python's lock for the first kind, and releases it for the second.
_UNPACK = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.py_object, ctypes.c_void_p)
_RUN = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p)


class MissingSymbolError(Exception):
    """A kernel calls a function that this process lacks."""


class LoadedCode:
    """A kernel's two C functions."""

    unpack: Any
    run: Any
    run_address: int

    @global_compiler_lock
    def __init__(self, code: MachineCode) -> None:
        machine = target_machine(this_processor())
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)  # it owns the code's memory

        # LLVM would end the process at a name that it cannot find.
        missing = [name for name in code.needs if llvm.address_of_symbol(name) is None]
        if missing:
            raise MissingSymbolError(f"A kernel calls {', '.join(missing)}, which this process lacks.")

        self._object_file = code.object_file  # LLVM does not copy it
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(self._object_file))
        self._engine.finalize_object()
        self.run_address = self._engine.get_function_address("run")
        self.run = _RUN(self.run_address)
        self.unpack = _UNPACK(self._engine.get_function_address("unpack"))
