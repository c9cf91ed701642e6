"""A package on disk with one tiny kernel, for tests of how kernels are compiled, stored and found."""

import importlib
import sys

import numpy as np

KERNEL = """
from jointva.kernels.arguments import Floats1
from jointva.kernels.compiling import entry_point
from ..records import Pair
{imports}

@entry_point
def kernel(x: float, result: Floats1, pair: Pair | None):
    result[0] = {result}
"""
PAIR = """
from typing import NamedTuple
class Pair(NamedTuple):
    {}: int
    {}: int
"""


class Tiny:
    """A kernel that is called as a function of one number."""

    def __init__(self, kernel):
        self.kernel = kernel

    def __call__(self, x, pair=(0, 0)):
        result = np.zeros(1)
        self.kernel(x, result, pair)
        return result[0]

    @property
    def was_loaded(self):
        """Whether every call so far found its machine code on disk."""
        return self.kernel.n_compiled == 0


class Package:
    """A package on disk with one kernel."""

    def __init__(self, folder):
        self.folder = folder / "tiny"
        self.write("__init__.py", "")
        self.write("compiled/__init__.py", "")
        self.write("records.py", PAIR.format("first", "second"))

    def write(self, name, text):
        (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        (self.folder / name).write_text(text)

    def write_kernel(self, result="-x if pair is None else x + x", imports=""):
        self.write("compiled/entry.py", KERNEL.format(imports=imports, result=result))

    def forget(self):
        for name in [name for name in sys.modules if name.partition(".")[0] == "tiny"]:
            del sys.modules[name]
        importlib.invalidate_caches()

    def kernel(self):
        """Returns the kernel as a new process would find it."""
        self.forget()
        return Tiny(importlib.import_module("tiny.compiled.entry").kernel)

    def cache_files(self):
        return sorted((self.folder / "compiled" / "__pycache__").iterdir())
