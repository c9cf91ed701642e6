"""What the benchmarks share: repeated timing, a description of the machine, and Markdown tables."""

import os
import platform
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from importlib import metadata
from pathlib import Path
from typing import TypeVar

import jointva

Result = TypeVar("Result")


def median_time(
    task: Callable[[], Result], runs: int, warm_up: Callable[[], object] | None = None
) -> tuple[float, Result]:
    """The median seconds, and the task's result. An untimed run comes first, to compile or load the kernels."""
    (warm_up or task)()
    seconds = []
    for _ in range(runs):
        start = time.perf_counter()
        result = task()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), result


def hardware() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    facts = {key.strip(): value.strip() for key, _, value in (line.partition(":") for line in lines)}
    name = facts.get("model name") or platform.processor() or "unknown processor"
    flags = facts.get("flags", "").split()
    vectors = [label for flag, label in (("avx512f", "AVX-512"), ("avx2", "AVX2")) if flag in flags][:1]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return ", ".join([name, *vectors, f"{cores} logical cores", f"{platform.system()} {platform.machine()}"])


def versions() -> str:
    libraries = (f"{name} {metadata.version(name)}" for name in ("numba", "numpy", "scipy", "pandas"))
    return ", ".join([f"jointva {jointva.__version__}", f"Python {platform.python_version()}", *libraries])


def three_digits(number: float) -> str:
    return f"{number:,.0f}" if number >= 99.95 else f"{number:#.3g}"


def markdown_table(rows: Iterable[dict[str, str]], columns: Sequence[str]) -> str:
    """The first column is aligned left and the others right. A missing cell stays empty."""
    cells = [list(columns), *([row.get(column, "") for column in columns] for row in rows)]
    first, *widths = (max(3, *map(len, column)) for column in zip(*cells, strict=True))
    lines = [[line[0].ljust(first), *map(str.rjust, line[1:], widths)] for line in cells]
    lines.insert(1, ["-" * first, *("-" * (width - 1) + ":" for width in widths)])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
