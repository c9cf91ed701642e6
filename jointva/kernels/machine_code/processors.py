"""The processors for which kernels are built, and which of them this one can stand in for."""

import platform
import sys
from functools import cache
from typing import NamedTuple

import llvmlite.binding as llvm
import numba
from numba.core import codegen

# An object file serves one operating system and one family of processors.
SYSTEM = f"{sys.platform}-{platform.machine().lower()}-{sys.maxsize.bit_length() + 1}"


class Processor(NamedTuple):
    """What LLVM is to emit code for."""

    name: str
    features: str = ""  # besides those that the name implies, as in "+avx2,-fma"


# The levels of the x86-64 standard, best first, each with LLVM's names for all the features that it needs
_LEVEL_2 = {"cx16", "popcnt", "sahf", "sse3", "sse4.1", "sse4.2", "ssse3"}
_LEVEL_3 = _LEVEL_2 | {"avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave"}
_LEVEL_4 = _LEVEL_3 | {"avx512bw", "avx512cd", "avx512dq", "avx512f", "avx512vl"}
_X86_LEVELS = {"x86-64-v4": _LEVEL_4, "x86-64-v3": _LEVEL_3, "x86-64": set()}


def _levels() -> dict[str, set[str]]:
    """Returns the levels of this family of processors. One that is not known has none."""
    machine = platform.machine().lower()
    if machine in ("x86_64", "amd64"):
        return _X86_LEVELS
    return {"generic": set()} if machine in ("aarch64", "arm64") else {}


def all_levels() -> list[Processor]:
    """Returns the levels that a wheel can hold, best first."""
    return [Processor(name) for name in _levels()]


@cache
def this_processor() -> Processor:
    """Returns the processor that runs this process, or the one that NUMBA_CPU_NAME and NUMBA_CPU_FEATURES name."""
    name = numba.config.CPU_NAME
    features = numba.config.CPU_FEATURES
    return Processor(
        llvm.get_host_cpu_name() if name is None else name,
        codegen.get_host_cpu_features() if features is None else features,
    )


def usable_levels() -> list[Processor]:
    """Returns the levels whose every feature this processor has, best first."""
    features = {feature[1:] for feature in this_processor().features.split(",") if feature.startswith("+")}
    return [Processor(name) for name, needed in _levels().items() if needed <= features]
