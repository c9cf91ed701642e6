"""The cache of compiled kernels: never stale, never mixed up, and never the end of a fit. The kernels here are tiny."""

import ast
import errno
import importlib
import importlib.util
import itertools
import os
import sys
from pathlib import Path

import pytest
from kernels.tiny_package import PAIR

import jointva as jv
from jointva.kernels.building import all_kernels
from jointva.kernels.machine_code.sources import imported_sources


@pytest.mark.parametrize(
    ("imports", "constant"),
    [
        ("from ..codes import CODE", "CODE"),
        ("from tiny.codes import CODE as RENAMED", "RENAMED"),
        ("from .. import (\n    unrelated,  # (a remark)\n    codes,\n)", "codes.CODE"),
        ("import math, tiny.codes as codes", "codes.CODE"),
        ("if True:\n    from ..codes \\\n        import *", "CODE"),
        ("from ..derived import SAME", "SAME"),
        ("from ..folder import CODE", "CODE"),
        ("from ..callee import code", "code()"),
    ],
)
def test_a_change_to_anything_that_a_kernel_imports_is_seen(package, imports, constant):
    package.write("unrelated.py", "")
    package.write("derived.py", "from .codes import CODE\nSAME = 1 * CODE")
    package.write("folder/__init__.py", "from ..codes import CODE")
    package.write("callee.py", "import numba\nfrom .codes import CODE\n@numba.njit\ndef code():\n    return CODE")
    package.write_kernel(f"x + {constant}", imports)
    for code in (1, 2):
        package.write("codes.py", f"CODE = {code}")
        assert package.kernel()(10) == 10 + code


def test_a_change_to_another_file_keeps_the_cache(package):
    package.kernel()(1)
    package.write("compiled/unrelated.py", "CODE = 1")
    kernel = package.kernel()
    assert kernel(2) == 4
    assert kernel.was_loaded


def test_a_file_that_changes_after_its_import_does_not_mislabel_the_old_code(package):
    package.write_kernel("x + CODE", "from ..codes import CODE")
    package.write("codes.py", "CODE = 1")
    imported_before = package.kernel()
    package.write("codes.py", "CODE = 2")
    assert imported_before(10) == 11
    assert package.kernel()(10) == 12


def test_a_record_whose_fields_change_places(package):
    package.write_kernel("0 if pair is None else pair.first")
    for fields in (["first", "second"], ["second", "first"]):
        package.write("records.py", PAIR.format(*fields))
        kernel = package.kernel()
        assert kernel(0, importlib.import_module("tiny.records").Pair(first=1, second=2)) == 1


def imported_modules(name):
    """Yields the modules that a module imports, by Python's own parser and the modules as they were loaded."""
    module = importlib.import_module(name)
    for node in ast.walk(ast.parse(Path(module.__file__).read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            parent = importlib.util.resolve_name("." * node.level + (node.module or ""), module.__package__)
            members = (f"{parent}.{alias.name}" for alias in node.names)
            yield from (member if member in sys.modules else parent for member in members)


def test_the_stamps_of_the_real_kernels_cover_all_that_they_import():
    root = Path(jv.__file__).parent
    texts = {path: path.read_text(encoding="utf-8") for path in root.rglob("*.py")}
    assert not [path for path, text in texts.items() if "cache=True" in text]  # that would go round the stamp
    covered = set()
    for name in {kernel.function.__module__ for kernel in all_kernels()}:
        path = Path(sys.modules[name].__file__)
        expected = set()
        waiting = {name}
        while waiting:
            expected |= waiting
            imported = {other for module in waiting for other in imported_modules(module)}
            waiting = {other for other in imported if other.partition(".")[0] == "jointva"} - expected
        assert set(imported_sources(name, path)) == expected
        covered |= expected
    assert {"jointva.kernels.prediction.records", "jointva.kernels.arrowhead", "jointva.kernels.lanes"} <= covered


def test_two_first_compiles_at_once_keep_their_signatures_apart(package, monkeypatch):
    """Neither compile sees the other's files, which then arrive in every possible order."""
    writes = []

    def hold_back(draft, target):
        writes.append((Path(target), Path(draft).read_bytes()))
        os.unlink(draft)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", hold_back)
        package.kernel()(1)
        package.kernel()(1, None)
    assert len(writes) >= 2
    for order in itertools.permutations(writes):
        for target, content in order:
            target.write_bytes(content)
        kernel = package.kernel()
        assert [kernel(1), kernel(1, None)] == [2, -1]
        assert kernel.was_loaded


def with_a_flipped_bit(content):
    """Returns the bytes with one bit in the middle changed."""
    damaged = bytearray(content)
    damaged[len(content) // 2] ^= 1
    return bytes(damaged)


DAMAGE = {
    "empty": lambda content: b"",
    "truncated": lambda content: content[: len(content) // 2],
    "zeros": lambda content: bytes(len(content)),
    "one bit": with_a_flipped_bit,
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_compiled_again_and_replaced(package, damage):
    package.kernel()(1)
    assert package.cache_files()
    for path in package.cache_files():
        path.write_bytes(DAMAGE[damage](path.read_bytes()))
        for loaded in (False, True):
            kernel = package.kernel()
            assert kernel(3) == 6
            assert kernel.was_loaded == loaded


def test_a_sound_file_of_another_signature_is_not_used(package):
    package.kernel()(1)
    package.kernel()(1, None)
    first, second = (path for path in package.cache_files() if path.suffix == ".kernel")
    first.write_bytes(second.read_bytes())
    kernel = package.kernel()
    assert [kernel(1), kernel(1, None)] == [2, -1]


def test_a_file_that_cannot_be_read_or_replaced(package):
    package.kernel()(1)
    for path in package.cache_files():
        path.unlink()
        path.mkdir()
    assert package.kernel()(3) == 6


def test_a_full_disk(package, monkeypatch, capsys):
    def no_space(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    kernel = package.kernel()
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", no_space)
        assert kernel(3) == 6
    assert "No space left on device" in capsys.readouterr().err
    assert not package.cache_files()


def test_a_full_disk_that_also_holds_the_log(package, monkeypatch):
    class FullLog:
        def write(self, text):
            raise OSError(errno.ENOSPC, "No space left on device")

    kernel = package.kernel()
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", lambda draft, target: FullLog().write(""))
        patch.setattr(sys, "stderr", FullLog())
        assert kernel(3) == 6
