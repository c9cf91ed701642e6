"""Time and peak memory of the bound, from tables to standard errors, as subjects, visits or recurrent events grow.

    python benchmarks/scaling.py [subjects] [visits] [recurrences] [threads]

Each fit runs in a process of its own, whose peak memory includes the tables and the libraries.
"""

import os
import pickle
import resource
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import cohorts
import register
from timing import hardware, markdown_table, median_time, three_digits, versions

import jointva as jv
from jointva.api.parts import part_of

SERIES = {
    "subjects": (register.simulate, [10_000, 100_000, 1_000_000]),
    "visits": (cohorts.many_visits, [5, 50, 500]),
    "recurrences": (cohorts.many_recurrences, [20_000, 200_000, 2_000_000]),
}
LARGE = 300_000  # subjects, for comparing threads


def fit_file(path: str) -> None:
    warnings.simplefilter("ignore", jv.ApproximationWarning)
    markers, events = pickle.loads(Path(path).read_bytes())
    reading: list[float] = []
    fitting: list[float] = []

    def fit(limit: int | None = None) -> None:
        tables = {id(part.data): part.data for part in (*markers.values(), *events.values())}
        tables = {key: own if limit is None else own[own["id"] < limit] for key, own in tables.items()}
        parts = [{name: _with(part, tables[id(part.data)]) for name, part in own.items()} for own in (markers, events)]
        start = time.perf_counter()
        model = jv.JointModel(*parts, time="t")
        reading.append(time.perf_counter() - start)
        start = time.perf_counter()
        result = model.fit("gva", progress=False)
        fitting.append(time.perf_counter() - start)
        assert result.converged
        assert result.bse.notna().all()

    n_rows = sum(len(part.data) for part in (*markers.values(), *events.values()))
    seconds, _ = median_time(fit, 1 if n_rows > 3_000_000 else 3, warm_up=partial(fit, 1000))
    print(
        seconds,
        statistics.median(reading[1:]),
        statistics.median(fitting[1:]),
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024),
    )


def _with(part, table):
    return (
        jv.Marker(part.formula, table)
        if isinstance(part, jv.Marker)
        else jv.Event(part.formula, table, recurrent=part.recurrent)
    )


def write_file(series: str, size: str, path: str) -> None:
    study = SERIES[series][0](int(size))
    parts = {name: _with(part_of(part), study.tables[name]) for name, part in study._study.parts.items()}
    by_kind = [{name: part for name, part in parts.items() if isinstance(part, kind)} for kind in (jv.Marker, jv.Event)]
    Path(path).write_bytes(pickle.dumps(by_kind))


def measure(series: str, size: int, threads: list[int]) -> list[tuple[float, ...]]:
    """Seconds in all, in JointModel() and in fit(); and bytes. A child makes the tables, as peaks are inherited."""
    with tempfile.TemporaryDirectory() as folder:
        path, found = str(Path(folder, "tables")), []
        subprocess.run([sys.executable, __file__, "--write", series, str(size), path], check=True)
        for n in threads:
            environment = os.environ | {"NUMBA_NUM_THREADS": str(n)}
            output = subprocess.check_output([sys.executable, __file__, "--fit", path], env=environment, text=True)
            found.append(tuple(map(float, output.split())))
    return found


def main(chosen: list[str]) -> None:
    for series in [name for name in chosen if name in SERIES]:
        rows, previous = [], None
        for size in SERIES[series][1]:
            ((seconds, _, _, peak),) = measure(series, size, [2])
            row = {
                series.capitalize(): f"{size:,}",
                "Seconds": three_digits(seconds),
                "Peak memory (GB)": f"{peak / 1e9:.2f}",
            }
            rows.append(row | ({} if previous is None else {"Times the row above": f"{seconds / previous:.1f}"}))
            previous = seconds
        print(
            markdown_table(rows, [series.capitalize(), "Seconds", "Times the row above", "Peak memory (GB)"]),
            end="\n\n",
        )
    if "threads" in chosen:
        runs = measure("subjects", LARGE, [1, 2] * 2)
        for k, stage in enumerate(["from tables to standard errors", "JointModel() alone", "fit() alone"]):
            one, two = (statistics.mean(run[k] for run in runs[first::2]) for first in (0, 1))
            print(f"- {LARGE:,} subjects, {stage}: {one:.2f} s on one thread, {two:.2f} s on two, or {one / two:.2f}.")
    print(f"- Hardware: {hardware()}.\n- Software: {versions()}.")


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["--fit", path]:
            fit_file(path)
        case ["--write", *arguments]:
            write_file(*arguments)
        case chosen if set(chosen) <= {*SERIES, "threads"}:
            main(chosen or [*SERIES, "threads"])
        case _:
            sys.exit(__doc__)
