"""Bias and coverage of the default fit and of the bound, over a grid of designs that looks for failure.

    python benchmarks/coverage_grid.py [--sets 400]

Each fit is appended to a file in --folder, so the command can be stopped and run again, also with more data sets. After
a change to the package, remove that file. The exit status is 1 if the default fit's coverage lies more than two Monte
Carlo errors outside 0.92 to 0.97 in any cell.
"""

import argparse
import json
import os
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from coverage_designs import CELLS, Cell
from timing import hardware, markdown_table, versions

import jointva as jv

WANTED = (0.92, 0.97)


def judge(fit: jv.JointResults, cell: Cell, prefix: str) -> dict[str, Any]:
    """Relative errors, and whether the 95% Wald intervals cover. A missing interval does not."""
    estimates = fit.params.to_dict() | fit.variance_components()["estimate"].to_dict()
    found = {}
    for label, (key, truth) in cell.truth.items():
        lower, upper = fit.conf_int(params=[key]).iloc[0]
        found[f"{prefix} {label} error"] = estimates[key] / truth - 1
        found[f"{prefix} {label} covered"] = bool(lower < truth < upper)
    return found


def run(task: tuple[int, int]) -> dict[str, Any]:
    place, number = task
    cell = CELLS[place]
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", jv.SingularFitWarning)
        model = cell.model([place, number])
        default = model.fit(n_threads=1)
        said = [str(warning.message) for warning in caught]
        bound = default if default.likelihood == "gva" else model.fit("gva", n_threads=1)
    facts = {"cell": cell.name, "number": number, "exact": default.likelihood == "exact", "warnings": said}
    facts |= {"converged": default.converged, "seconds": time.process_time() - start}
    return facts | judge(default, cell, "default") | judge(bound, cell, "bound")


def read_records(path: Path) -> list[dict[str, Any]]:
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def report(fits: pd.DataFrame) -> bool:
    """Prints the table. Returns whether all coverages of the default fit are as wanted."""
    rows, is_as_wanted = [], True
    for cell in CELLS:
        chosen = fits[fits["cell"] == cell.name]
        row = {"Design": cell.name, "Exact": f"{chosen['exact'].mean():.0%}"}
        for label in cell.truth:
            for fit in ("default", "bound"):
                row[f"{label} bias, {fit}"] = f"{chosen[f'{fit} {label} error'].mean():+.1%}"
            for fit in ("default", "bound"):
                row[f"{label} coverage, {fit}"] = f"{chosen[f'{fit} {label} covered'].mean():.3f}"
            margin = 2 * np.sqrt(0.95 * 0.05 / len(chosen))
            is_as_wanted &= WANTED[0] - margin <= chosen[f"default {label} covered"].mean() <= WANTED[1] + margin
        rows.append(row)
    print(markdown_table(rows, list(rows[0])), end="\n\n")
    n_sets = fits.groupby("cell").size().min()
    print(f"- {n_sets} data sets a cell; a coverage has a Monte Carlo error of {np.sqrt(0.95 * 0.05 / n_sets):.3f}.")
    print(f"- Of {len(fits):,} default fits, {(~fits['converged']).sum()} did not converge. All are in the table.")
    for name, warned in fits[fits["warnings"].map(bool)].groupby("cell"):
        print(f"- {len(warned)} warned in '{name}', as: {warned['warnings'].iloc[0][0]}")
    print(f"- Hardware: {hardware()}.\n- Software: {versions()}.")
    return is_as_wanted


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sets", type=int, default=400, help="data sets in each cell")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    parser.add_argument("--folder", type=Path, default=Path(__file__).resolve().parent / "study_results" / "grid")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    path = arguments.folder / "coverage.jsonl"
    done = {(record["cell"], record["number"]) for record in read_records(path)}
    tasks = [
        (place, number)
        for number in range(arguments.sets)
        for place, cell in enumerate(CELLS)
        if (cell.name, number) not in done
    ]
    with ProcessPoolExecutor(arguments.processes) as pool, path.open("a") as file:
        for record in pool.map(run, tasks, chunksize=4):
            print(json.dumps(record), file=file, flush=True)
    return int(not report(pd.DataFrame(read_records(path)).query(f"number < {arguments.sets}")))


if __name__ == "__main__":
    sys.exit(main())
