"""Finds the source files that can change a compiled kernel.

numba builds the functions and constants that a kernel uses into its machine code, but watches only the kernel's file.
Whatever else a kernel uses reaches it through an import, so the imports are followed from file to file.
"""

import os
import re
from collections.abc import Iterator
from functools import cache
from importlib.util import resolve_name
from pathlib import Path

# Python's parser would add tens of milliseconds to every start. These patterns find each import that begins a line.
_COMMENT_OR_LINE_JOIN = re.compile(r"#.*|\\\r?\n")
_IMPORT = re.compile(r"\n[ \t]*(?:from[ \t]+([.\w]+)[ \t]+)?import[ \t]+(?:\(([^)]*)\)|(.*))")


@cache
def _import_statements(source: bytes) -> list[tuple[str, list[str]]]:
    """Returns, for each import, what follows ``from`` (or an empty string) and the names that follow ``import``."""
    text = "\n" + _COMMENT_OR_LINE_JOIN.sub(" ", source.decode(errors="replace"))
    statements = []
    for parent, in_parentheses, on_line in _IMPORT.findall(text):
        items = (in_parentheses or on_line).split(",")
        names = [item.split()[0] for item in items if item.strip()]  # without any "as"
        statements.append((parent, names))
    return statements


def _imported_names(source: bytes, package: str) -> Iterator[str]:
    """Yields the full name of each module, function or constant that a source file in ``package`` imports."""
    for parent, names in _import_statements(source):
        prefix = resolve_name(parent, package) + "." if parent else ""
        yield from (prefix + name for name in names)


@cache
def _home_of(name: str, root: Path) -> tuple[str, Path] | None:
    """Returns the module that has this full name, or else the one that holds it, with its file under ``root``."""
    for module in (name, name.rpartition(".")[0]):
        stem = os.path.join(root, *module.split("."))
        for path in (os.path.join(stem, "__init__.py"), stem + ".py"):
            if os.path.isfile(path):
                return module, Path(path)
    return None


def imported_sources(module: str, path: Path) -> dict[str, bytes]:
    """Returns, by name, the source of a module and of all in its top-level package that it imports, directly or not."""
    top_level = module.partition(".")[0]
    depth = module.count(".")
    if path.name == "__init__.py":
        depth += 1
    root = path.absolute().parents[depth]

    sources: dict[str, bytes] = {}
    waiting = {module: path}
    while waiting:
        module, path = waiting.popitem()
        sources[module] = path.read_bytes()
        package = module if path.name == "__init__.py" else module.rpartition(".")[0]
        for name in _imported_names(sources[module], package):
            if name.partition(".")[0] != top_level:
                continue
            home = _home_of(name, root)
            if home is None:
                continue
            imported_module, imported_path = home
            if imported_module not in sources:
                waiting[imported_module] = imported_path
    return sources
