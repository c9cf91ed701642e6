"""Two one-thread Dask workers against two threads, on the register's model, and the bytes that a step moves.

    python benchmarks/cluster.py [SUBJECTS]     # 1,000,000 by default

Both sides start from the same Parquet files and end with standard errors. Bytes are counted on the loopback device.
"""

import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import dask.dataframe as dd
import pandas as pd
import psutil
import register
from distributed import Client, LocalCluster
from timing import hardware, versions

import jointva as jv
from jointva.api.results import fitted_model_of
from jointva.estimation.objective import Objective

FILES = 10


def write_parquet(folder: Path, n: int) -> None:
    for name in ("visits", "women"):
        (folder / name).mkdir(parents=True)
    for part in range(FILES):
        study = register.simulate(n // FILES, seed=part, first_id=1 + part * (n // FILES))
        study.data.to_parquet(folder / "visits" / f"{part}.parquet")
        study.event_data.to_parquet(folder / "women" / f"{part}.parquet")


def timed_fit(folder: Path, read, **options) -> tuple[float, jv.JointResults]:
    start = time.perf_counter()
    model = jv.JointModel(register.MARKERS, register.EVENTS, read(folder / "visits"), read(folder / "women"), time="t")
    fit = model.fit(progress=False, **options)
    assert fit.converged
    assert fit.bse.notna().all()
    return time.perf_counter() - start, fit


def loopback_bytes() -> int:
    return sum(own.bytes_sent for name, own in psutil.net_io_counters(pernic=True).items() if name.startswith("lo"))


def cost_of_a_step(fit: jv.JointResults) -> tuple[float, float, int]:
    """The median bytes and seconds of evaluating the value and gradient, and the bytes of its result alone."""
    model = fitted_model_of(fit)
    objective: Objective = model.problem.objective(model.maximum)
    tenth_of_an_error = 0.1 * model.covariance.diagonal() ** 0.5
    costs = []
    for step in range(8):  # theta moves, as an evaluation at the last point would be taken from memory
        before, start = loopback_bytes(), time.perf_counter()
        sums = objective.sums(model.maximum.theta + step * tenth_of_an_error)
        costs.append((loopback_bytes() - before, time.perf_counter() - start))
    return median(own[0] for own in costs[1:]), median(own[1] for own in costs[1:]), sums.nbytes


def main(n: int) -> None:
    with tempfile.TemporaryDirectory() as name:
        small, large = Path(name, "small"), Path(name, "large")
        write_parquet(small, 2000)
        write_parquet(large, n)
        timed_fit(small, pd.read_parquet)  # loads the kernels
        local_seconds, local = timed_fit(large, pd.read_parquet, n_threads=2)
        params, bse = local.params, local.bse
        del local
        options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
        with LocalCluster(**options) as cluster, Client(cluster) as client:
            latency = cost_of_a_step(timed_fit(small, dd.read_parquet, client=client)[1])[1]
            seconds, fit = timed_fit(large, dd.read_parquet, client=client)
            moved, step_seconds, result_bytes = cost_of_a_step(fit)
            held = sum(client.run(lambda: psutil.Process().memory_info().rss).values())
            difference = (abs(fit.params - params) / bse).max()
            pandas_seconds, _ = timed_fit(large, pd.read_parquet, client=client)
    print(f"- {n:,} subjects on two threads: {local_seconds:.1f} s.")
    print(f"- On two workers, from Dask DataFrames: {seconds:.1f} s, a ratio of {seconds / local_seconds:.2f}.")
    print(f"- From pandas tables: {pandas_seconds:.1f} s, a ratio of {pandas_seconds / local_seconds:.2f}.")
    print(f"- The estimates differ by at most {difference:.1g} standard errors. The workers held {held / 1e9:.1f} GB.")
    print(f"- A step takes {step_seconds:.2f} s, and {1e3 * latency:.0f} ms with 2,000 subjects.")
    print(f"- It moves {moved / 1e3:.0f} kB, heartbeats included. A worker's sums are {result_bytes} bytes of that.")
    print(f"- Hardware: {hardware()}.\n- Software: {versions()}.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000)
