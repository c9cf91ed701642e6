"""Optimises a translated kernel, and emits its object file."""

from typing import NamedTuple

import llvmlite.binding as llvm
import numba
from numba.core import codegen
from numba.core.compiler_lock import global_compiler_lock

from .processors import Processor


class MachineCode(NamedTuple):
    """A kernel for one kind of processor."""

    object_file: bytes
    needs: list[str]  # the names of the functions outside it that it calls


def optimisation_level() -> int:
    """Returns LLVM's level of optimisation. Level 3 makes the kernels no faster. NUMBA_OPT can lower it."""
    return min(int(numba.config.OPT), 2)


def target_machine(processor: Processor) -> llvm.TargetMachine:
    """Returns LLVM's description of a processor, with numba's settings for code that is loaded into a process."""
    codegen.initialize_llvm()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    return target.create_target_machine(
        processor.name, processor.features, optimisation_level(), relocation, codemodel="jitdefault", jit=True
    )


@global_compiler_lock
def emit(translated: llvm.ModuleRef, processor: Processor) -> MachineCode:
    """Returns a kernel's machine code. The translated module stays as it is."""
    module = translated.clone()
    machine = target_machine(processor)
    tuning = llvm.create_pipeline_tuning_options(speed_level=optimisation_level())
    tuning.loop_vectorization = True
    tuning.slp_vectorization = False
    tuning.loop_unrolling = False  # the loops are short, so unrolling slows the kernels as well as the compiler
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)

    declared = [value.name for value in (*module.functions, *module.global_variables) if value.is_declaration]
    return MachineCode(machine.emit_object(module), [name for name in declared if not name.startswith("llvm.")])
