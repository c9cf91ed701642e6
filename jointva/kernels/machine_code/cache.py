"""Keeps kernels' machine code on disk: in the package if it was built with the wheel, and else where numba caches.

A file is named after all that its machine code depends on, and begins with a checksum. There is no index, so processes
that compile at once cannot disturb each other. If a file cannot be read or written, the kernel is compiled and the fit
goes on.
"""

import hashlib
import os
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import caching

from .emission import MachineCode, optimisation_level
from .processors import SYSTEM, Processor, this_processor, usable_levels
from .sources import imported_sources

BUILT_FOLDER = Path(__file__).with_name("built")

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def notify(message: str) -> None:
    """Prints to standard error, and ignores a failure: that may itself be a file on a full disk."""
    with suppress(OSError):
        print(f"jointva: {message}", file=sys.stderr, flush=True)


def _source_stamp(function: Callable[..., Any]) -> str:
    """Returns a digest of the source that a kernel can use, and of the compiler's settings."""
    sources = imported_sources(function.__module__, Path(function.__code__.co_filename))
    digests = sorted((module, hashlib.sha256(source).hexdigest()) for module, source in sources.items())
    settings = (bool(numba.config.BOUNDSCHECK), optimisation_level())
    return hashlib.sha256(repr((digests, settings)).encode()).hexdigest()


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


class KernelCache:
    """The files of one entry point. ``variant`` is the position of one of its signatures."""

    def __init__(self, function: Callable[..., Any], calls_numba: bool) -> None:
        """A kernel that ``calls_numba`` at run time is valid for this version of numba alone."""
        self._function = function
        self._version = numba.__version__ if calls_numba else None
        # The source is read now, at import: by the first call, the files may no longer hold the code that runs.
        self._stamp: str | None = None
        with suppress(OSError):
            self._stamp = _source_stamp(function)

    def _key(self, variant: int, processor: Processor) -> bytes:
        function = self._function
        identity = (function.__module__, function.__name__, variant, self._stamp, self._version, SYSTEM, processor)
        return hashlib.sha256(repr(identity).encode()).digest()

    def _path(self, folder: Path, variant: int, processor: Processor) -> Path:
        digest = self._key(variant, processor).hex()[:16]
        return folder / f"{self._function.__name__}.{processor.name}.{digest}.kernel"

    def _cache_folder(self) -> Path | None:
        """Returns the folder that numba would cache this function in, or None if none can be written to."""
        try:
            return Path(caching.CompileResultCacheImpl(self._function).locator.get_cache_path())
        except (RuntimeError, OSError):
            return None

    def _read(self, folder: Path, variant: int, processor: Processor) -> MachineCode | None:
        try:
            stored = self._path(folder, variant, processor).read_bytes()
        except OSError:
            return None
        content = stored[_CHECKSUM_BYTES:]
        if stored[:_CHECKSUM_BYTES] != _checksum(self._key(variant, processor), content):
            return None
        needs, _, object_file = content.partition(b"\n")
        return MachineCode(object_file, needs.decode().split())

    def _places(self) -> Iterator[tuple[Path, Processor]]:
        """Yields where to look, best first. Finding the cache's folder may create it, so that is left until needed."""
        for level in usable_levels():
            yield BUILT_FOLDER, level
        folder = self._cache_folder()
        if folder is not None:
            yield folder, this_processor()

    def stored(self, variant: int) -> Iterator[MachineCode]:
        """Yields the machine code on disk that this processor can run, best first."""
        if self._stamp is None:
            return
        for folder, processor in self._places():
            code = self._read(folder, variant, processor)
            if code is not None:
                yield code

    def write(self, folder: Path, variant: int, processor: Processor, code: MachineCode) -> None:
        """Writes machine code into a folder."""
        content = " ".join(code.needs).encode() + b"\n" + code.object_file
        _write_whole(
            self._path(folder, variant, processor), _checksum(self._key(variant, processor), content) + content
        )

    def keep(self, variant: int, code: MachineCode) -> None:
        """Caches what was compiled for this processor, or says why it could not."""
        folder = self._cache_folder()
        if folder is None or self._stamp is None:
            return
        try:
            self.write(folder, variant, this_processor(), code)
        except OSError as error:
            notify(f"could not cache a kernel in {folder} ({error.strerror}); the next run compiles it again.")
