"""What a user waits for: importing and fitting pbc2 in a new process, with the kernels cached and without.

python benchmarks/startup.py
"""

import compileall
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from timing import hardware, versions

import jointva

LIBRARIES = "import pandas, scipy.linalg, formulaic, numba"
PBC2 = "from jointva.examples import pbc2; pbc2.model().fit('gva').bse"
ANOTHER_SHAPE = """
import jointva as jv
events = {end: f"Surv(years, status == '{end}') ~ log(year) + slope(albumin)" for end in ("dead", "transplanted")}
jv.JointModel("albumin ~ ns(year, 3) + (year | id)", events, jv.datasets.load_pbc2(), time="year").fit("exact")
"""
OTHER_FAMILY = """
import jointva as jv
marker = jv.Marker("I(hepatomegaly == 'Yes') ~ year + (1 | id)", family="binomial")
jv.JointModel(marker, data=jv.datasets.load_pbc2(), time="year").fit()
"""
RUNS = 7


def run(code: str, cache: str) -> tuple[float, bool]:
    """The seconds, and whether it said that it was compiling."""
    start, environment = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": cache}
    done = subprocess.run([sys.executable, "-c", code], env=environment, check=True, capture_output=True, text=True)
    return time.perf_counter() - start, "compiling" in done.stderr


def measure() -> dict[str, float]:
    with tempfile.TemporaryDirectory() as cache:
        compileall.compile_dir(Path(jointva.__file__).parent, quiet=1)  # as pip does for any installed package
        run(LIBRARIES, cache)
        first, announced = run(PBC2, cache)
        assert announced, "the first run did not say that it was compiling"
        assert not run(ANOTHER_SHAPE, cache)[1], "another model shape compiled again"
        pairs = [(run(PBC2, cache)[0], run(LIBRARIES, cache)[0]) for _ in range(RUNS)]
        family = run(OTHER_FAMILY, cache)[0]
    cached, libraries = map(statistics.median, zip(*pairs, strict=True))
    return {"first": first, "cached": cached, "libraries": libraries, "family": family}


def report(seconds: dict[str, float]) -> None:
    print(
        f"- A new process imports jointva and fits pbc2 in {seconds['cached']:.2f} s, which is "
        f"{seconds['cached'] / seconds['libraries']:.2f} times the {seconds['libraries']:.2f} s of `{LIBRARIES}`."
    )
    print(f"- The first run ever takes {seconds['first']:.1f} s. Another Gaussian model shape does not compile again.")
    print(f"- The first model with another family takes {seconds['family']:.1f} s.")


if __name__ == "__main__":
    report(measure())
    print(f"- Hardware: {hardware()}.\n- Software: {versions()}.")
