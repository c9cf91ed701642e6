"""What a new user waits for: the install, and then a first fit and prediction in a new process.

    python benchmarks/startup.py [SOURCE]

It installs SOURCE, by default this checkout, into a fresh virtual environment. A git URL will do too.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
import venv
from pathlib import Path

from timing import hardware

LIBRARIES = "import pandas, scipy.linalg, formulaic, numba"
FIRST_USE = """
import jointva as jv
liver = jv.Marker("I(hepatomegaly == 'Yes') ~ year + (1 | id)", family="binomial")
for marker in ("log(serBilir) ~ year + (year | id)", liver):
    fit = jv.JointModel(marker, "Surv(years, status2) ~ age", jv.datasets.load_pbc2(), time="year").fit()
    fit.predict_risk(landmark=2, times=[5])
"""
RUNS = 7


def run(python: Path, *arguments: str) -> tuple[float, bool]:
    """Runs Python with an empty cache of kernels. Returns the seconds, and whether it said that it was compiling."""
    with tempfile.TemporaryDirectory() as empty:
        environment = os.environ | {"NUMBA_CACHE_DIR": empty, "PYTHONPATH": ""}
        start = time.perf_counter()
        done = subprocess.run(
            [python, *arguments], cwd=empty, env=environment, check=True, capture_output=True, text=True
        )
        return time.perf_counter() - start, "compiling its kernels" in done.stderr


def main(source: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        venv.create(folder, with_pip=True)
        python = Path(folder, "Scripts" if os.name == "nt" else "bin", "python")
        installing, _ = run(python, "-m", "pip", "install", source)
        print(f"- `pip install`, with all dependencies, takes {installing:.0f} s.")

        first_uses = []
        imports = []
        for _ in range(RUNS):
            seconds, has_compiled = run(python, "-c", FIRST_USE)
            assert not has_compiled, "the install came without its kernels"
            first_uses.append(seconds)
            imports.append(run(python, "-c", LIBRARIES)[0])
        first_use = statistics.median(first_uses)
        importing = statistics.median(imports)
        print(f"- A new process fits and predicts pbc2 with a Gaussian and with a binary marker in {first_use:.2f} s,")
        print(f"  which is {first_use / importing:.2f} times the {importing:.2f} s of `{LIBRARIES}`.")

        for path in list(Path(folder).rglob("*.kernel")):
            path.unlink()
        compiling, has_compiled = run(python, "-c", FIRST_USE)
        assert has_compiled
        print(f"- Without the built kernels it takes {compiling:.1f} s, or {compiling / importing:.0f} times.")
    print(f"- Hardware: {hardware()}.")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else str(Path(__file__).resolve().parent.parent))
