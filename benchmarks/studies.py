"""Runs the paper's four simulation studies, and prints their results as Markdown tables.

    python benchmarks/studies.py [STUDY ...] [--gva 1000] [--exact 300] [--profile 300]
    python benchmarks/studies.py --report

Each finished fit is appended to a file in --folder, so the command can be stopped and run again, also with higher
counts. Data set k of a study is the same for every kind of fit. After a change to the package, empty the folder.
"""

import argparse
import json
import multiprocessing
import os
import sys
import time
import warnings
from functools import cache, partial
from pathlib import Path
from typing import Any

from study_designs import STUDIES, Key, Study
from study_report import label, read_records, report
from tqdm import tqdm

import jointva as jv

THREAD_VARIABLES = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")

Task = tuple[str, int, list[str]]  # a study, a data set's number, and the kinds of fit that it lacks


def squared_if_sd(key: Key, values: Any) -> list[float]:
    return [float(value) ** 2 if key[1].startswith("sd(") else float(value) for value in values]


def estimates(fit: jv.JointResults, keys: list[Key], method: str) -> dict[str, Any]:
    """Each key's estimate and interval."""
    values = fit.params.to_dict() | fit.variance_components()["estimate"].to_dict()
    limits = fit.conf_int(method=method, params=keys).to_numpy()
    found = {label(key): squared_if_sd(key, [values[key], *own]) for key, own in zip(keys, limits, strict=True)}
    return {"converged": fit.converged, "singular": bool(fit.is_singular), "llf": fit.llf, "estimates": found}


def run_data_set(task: Task, times: int) -> list[dict[str, Any]]:
    name, number, kinds = task
    study: Study = STUDIES[name]
    start = time.perf_counter()
    sim = study.simulate(times * study.n, seed=[list(STUDIES).index(name), number])
    facts = {"study": name, "number": number, "simulation_seconds": time.perf_counter() - start}
    facts |= {"subjects": times * study.n, "visits": len(sim.data) / (times * study.n)}
    facts |= {"censored": 1 - float(sim.event_data["event"].mean())}

    @cache
    def fitted(likelihood: str, delayed_entry: bool) -> jv.JointResults:
        return study.model(sim, delayed_entry).fit(likelihood, progress=False)

    records = []
    for kind in kinds:
        start = time.perf_counter()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            warnings.simplefilter("ignore", jv.ApproximationWarning)  # these studies are of the bound itself
            try:
                fit = fitted("exact" if kind == "exact" else "gva", kind != "unconditioned")
                keys, method = (study.profiled, "profile") if kind == "profile" else (list(study.truth), "wald")
                outcome = estimates(fit, keys, method)
            except Exception as error:  # a failure is a result, and the report lists it
                outcome = {"converged": False, "error": f"{type(error).__name__}: {error}"}
        notes = {"warnings": [str(own.message) for own in caught], "seconds": time.perf_counter() - start}
        records.append(facts | {"kind": kind} | outcome | notes)
    return records


def remaining_tasks(names: list[str], counts: dict[str, int], folder: Path) -> list[Task]:
    """By number first, so that a run that is stopped early has some of every study."""
    done = {(record["study"], record["number"], record["kind"]) for record in read_records(folder)}
    tasks = []
    for number in range(max(counts.values())):
        for name in names:
            wanted = [kind for kind, count in counts.items() if number < count and (name, number, kind) not in done]
            if kinds := [kind for kind in wanted if kind != "unconditioned" or STUDIES[name].latest_entry]:
                tasks.append((name, number, kinds))
    return tasks


def run(tasks: list[Task], folder: Path, n_processes: int, times: int) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))  # read by the new processes as they start
    with multiprocessing.get_context("spawn").Pool(n_processes) as pool:
        results = pool.imap_unordered(partial(run_data_set, times=times), tasks)
        for records in tqdm(results, total=len(tasks), mininterval=5, smoothing=0):
            with (folder / f"{records[0]['study']}.jsonl").open("a") as file:
                # The leading newline sets these apart from any line that an interrupted run left unfinished.
                file.write("".join("\n" + json.dumps(record) for record in records))


def main() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"any of {', '.join(STUDIES)}; by default all")
    parser.add_argument("--gva", type=int, default=1000, help="data sets to fit by the GVA")
    parser.add_argument("--exact", type=int, default=300, help="data sets to fit by the exact likelihood")
    parser.add_argument("--profile", type=int, default=300, help="data sets with the GVA's profile intervals")
    parser.add_argument("--unconditioned", type=int, help="data sets with delayed_entry=False; by default as --gva")
    parser.add_argument("--times", type=int, default=1, help="as many subjects as in the paper")
    parser.add_argument("--processes", type=int, default=cores)
    parser.add_argument("--folder", type=Path, default=Path(__file__).resolve().parent / "study_results")
    parser.add_argument("--report", action="store_true", help="only print the results so far")
    arguments = parser.parse_args()
    if arguments.times != 1:
        arguments.folder /= f"times_{arguments.times}"
    names = arguments.studies or list(STUDIES)
    if unknown := set(names) - STUDIES.keys():
        parser.error(f"there is no study {min(unknown)!r}; choose from {', '.join(STUDIES)}")
    counts = {kind: getattr(arguments, kind) for kind in ("gva", "profile", "exact", "unconditioned")}
    counts = {kind: arguments.gva if count is None else count for kind, count in counts.items()}
    if not arguments.report and (tasks := remaining_tasks(names, counts, arguments.folder)):
        run(tasks, arguments.folder, arguments.processes, arguments.times)
    records = [record for record in read_records(arguments.folder) if record["study"] in names]
    if not records:
        parser.error(f"{arguments.folder} holds no results")
    print(report(records))
    return 0


if __name__ == "__main__":
    sys.exit(main())
