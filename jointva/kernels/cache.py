"""Keeps compiled kernels on disk, in the folder that numba chooses.

numba's own cache lists a function's signatures in one index and numbers their files, so two processes that compile at
once can claim the same file. Here there is no index. A file is named after all that its machine code depends on, and
begins with a checksum. If it cannot be read or written, the kernel is compiled and the fit goes on.
"""

import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, serialize, sigutils
from numba.core.types.containers import BaseNamedTuple, BaseTuple

from .sources import imported_sources

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def notify(message: str) -> None:
    """Prints to standard error, and ignores a failure: that may itself be a file on a full disk."""
    with suppress(OSError):
        print(f"jointva: {message}", file=sys.stderr, flush=True)


def _source_stamp(function: Callable[..., Any]) -> str:
    """Returns a digest of the source that a kernel can use, and of the compiler's versions and settings."""
    sources = imported_sources(function.__module__, Path(function.__code__.co_filename))
    digests = sorted((module, hashlib.sha256(source).hexdigest()) for module, source in sources.items())
    versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    settings = (bool(numba.config.BOUNDSCHECK), repr(numba.config.OPT))
    return hashlib.sha256(repr((digests, versions, settings)).encode()).hexdigest()


def _describe(argument_type: Any) -> Any:
    """Returns numba's name for a type, with a record's class and fields, whose order the machine code relies on."""
    if isinstance(argument_type, BaseNamedTuple):
        return argument_type.instance_class, argument_type.fields, [_describe(item) for item in argument_type]
    if isinstance(argument_type, BaseTuple):
        return [_describe(item) for item in argument_type]
    return str(argument_type)


def _checksum(key: bytes, content: bytes) -> bytes:
    """Returns a file's checksum. It covers the key too, so that a sound file under another's name fails as well."""
    return hashlib.sha256(key + content).digest()


def _write_whole(path: Path, content: bytes) -> None:
    """Writes a file so that readers see all of it or none.

    files.py could do this, but would then be part of every kernel's stamp.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{uuid.uuid4().hex}.tmp")
    try:
        draft.write_bytes(content)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


class KernelCache(caching.NullCache):
    """The cache of one kernel, with a file for each signature. numba calls the public methods."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._format = caching.CompileResultCacheImpl(function)
        # The source is read now, at import: by the first call, the files may no longer hold the code that runs.
        self._stamp = _source_stamp(function)

    @property
    def cache_path(self) -> str:
        return self._format.locator.get_cache_path()

    def _key(self, signature: Any, codegen: Any) -> bytes:
        """Returns a digest of the source, the arguments' types and the processor."""
        arguments = [_describe(argument) for argument in sigutils.normalize_signature(signature)[0]]
        identity = (self._format.filename_base, self._stamp, arguments, codegen.magic_tuple())
        return hashlib.sha256(repr(identity).encode()).digest()

    def _path(self, key: bytes) -> Path:
        return Path(self.cache_path, f"{self._format.filename_base}.{key.hex()[:16]}.nbc")

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        """Returns the compiled kernel, or None if it has to be compiled."""
        target_context.refresh()
        key = self._key(signature, target_context.codegen())
        try:
            stored = self._path(key).read_bytes()
        except OSError:
            return None
        content = stored[_CHECKSUM_BYTES:]
        if stored[:_CHECKSUM_BYTES] != _checksum(key, content):
            return None
        return self._format.rebuild(target_context, pickle.loads(content))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Stores a compiled kernel, or says why it could not."""
        if not self._format.check_cachable(compiled):
            return
        key = self._key(signature, compiled.codegen)
        content = serialize.dumps(self._format.reduce(compiled))
        try:
            _write_whole(self._path(key), _checksum(key, content) + content)
        except OSError as error:
            notify(f"could not cache a kernel in {self.cache_path} ({error.strerror}); the next run compiles it again.")
