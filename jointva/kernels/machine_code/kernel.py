"""An entry point as Python sees it: it finds or compiles its machine code, checks its arguments, and runs."""

import ctypes
import pickle
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numba.core.compiler_lock import global_compiler_lock

from ..arguments import SCRATCH
from .cache import KernelCache, notify
from .emission import emit
from .interface import ERROR_ADDRESS, ERROR_LENGTH, STATE_WORDS, translate_kernel
from .loading import LoadedCode, MissingSymbolError
from .processors import Processor, this_processor
from .signatures import Leaf, Signature, leaves_of, signatures_of

State = ctypes.c_int64 * STATE_WORDS  # one thread's; see interface.py


@cache
def _explain_the_wait() -> None:
    """Tells the user, once, that a kernel has to be compiled."""
    notify("compiling its kernels; later runs load them from a cache.")


def error_in(state: Any) -> Exception:
    """Returns the error that a kernel has left in a thread's state."""
    if not state[ERROR_LENGTH]:
        return RuntimeError("A kernel failed.")
    error_class, arguments, _ = pickle.loads(ctypes.string_at(int(state[ERROR_ADDRESS]), int(state[ERROR_LENGTH])))
    return error_class(*(arguments or ()))


class Call(NamedTuple):
    """A kernel with its arguments unpacked. Several threads can run it at once, each with a state of its own."""

    code: LoadedCode
    words: Any  # a C array
    arguments: tuple[Any, ...]  # which must outlive the words that point into them

    @property
    def words_address(self) -> int:
        return ctypes.addressof(self.words)

    def run(self, state: Any) -> None:
        if self.code.run(self.words, state):
            raise error_in(state)


class _Variant(NamedTuple):
    """A kernel for one signature, ready to be called."""

    code: LoadedCode
    leaves: list[Leaf]
    words_type: Any


class Kernel:
    """A compiled function that returns nothing. It runs without Python's lock."""

    def __init__(self, function: Callable[..., None], **options: Any) -> None:
        """``options`` are those of `numba.njit`."""
        self.function = function
        self._options = options
        self._cache = KernelCache(function, calls_numba=options.get("parallel", False))
        self._variants: dict[tuple[bool, ...], _Variant] = {}  # by which arguments are None
        self.n_compiled = 0  # the signatures that this process could not find on disk

    @cached_property
    def signatures(self) -> list[Signature]:
        return signatures_of(self.function)

    def build(self, variant: int, processors: Iterable[Processor], folder: Path) -> None:
        """Compiles the signature at position ``variant`` for some processors, into a folder."""
        translated = translate_kernel(self.function, self.signatures[variant], self._options)
        for processor in processors:
            self._cache.write(folder, variant, processor, emit(translated, processor))

    def find_or_compile(self, variant: int) -> LoadedCode:
        """Loads the signature at position ``variant`` from disk, or else compiles and caches it."""
        for code in self._cache.stored(variant):
            with suppress(MissingSymbolError):
                return LoadedCode(code)

        _explain_the_wait()
        self.n_compiled += 1
        code = emit(translate_kernel(self.function, self.signatures[variant], self._options), this_processor())
        self._cache.keep(variant, code)
        return LoadedCode(code)

    @global_compiler_lock
    def _load(self, are_none: tuple[bool, ...]) -> _Variant:
        """Returns the variant for arguments of which these are None."""
        if are_none in self._variants:  # another thread has loaded it meanwhile
            return self._variants[are_none]
        for position, signature in enumerate(self.signatures):
            if are_none == tuple(kind is None for kind in signature if kind != SCRATCH):
                leaves = list(leaves_of(self.function, signature))
                words_type = ctypes.c_int64 * sum(leaf.n_words for leaf in leaves)
                self._variants[are_none] = _Variant(self.find_or_compile(position), leaves, words_type)
                return self._variants[are_none]
        raise TypeError(f"{self.function.__name__} has the wrong number of arguments, or one that may not be None.")

    def _wrong_type(self, leaf: Leaf, arguments: tuple[Any, ...]) -> TypeError:
        """Returns the error for an argument that the kernel was not compiled for."""
        value: Any = arguments
        for index in leaf.path:
            if isinstance(value, tuple) and index < len(value):
                value = value[index]
        found = type(value).__name__
        if isinstance(value, np.ndarray):
            found = f"{value.dtype} with the shape {value.shape} and the strides {value.strides}"
        return TypeError(f"In {self.function.__name__}, {leaf.name} must be {leaf.kind}, not {found}.")

    def prepare(self, *arguments: Any) -> Call:
        """Checks the arguments, which leave out any scratch memory, and returns the call."""
        are_none = tuple([argument is None for argument in arguments])
        variant = self._variants.get(are_none) or self._load(are_none)
        words = variant.words_type()
        wrong_leaf = variant.code.unpack(arguments, words)
        if wrong_leaf:
            raise self._wrong_type(variant.leaves[wrong_leaf - 1], arguments)
        return Call(variant.code, words, arguments)

    def __call__(self, *arguments: Any) -> None:
        """Runs a kernel that needs no arena. `threads.call_kernel` runs those that do."""
        self.prepare(*arguments).run(State())
