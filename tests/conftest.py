"""Settings for the whole suite."""

import os
import subprocess
import sys
from pathlib import Path

from hypothesis import settings

# The same examples on every run, and no deadline, which a busy machine would miss.
settings.register_profile("repeatable", derandomize=True, database=None, deadline=None, max_examples=40)
settings.load_profile("repeatable")


def compile_kernels():
    """Fills the kernels' cache, with half the work on each of two cores. Otherwise every worker would do all of it."""
    script = Path(__file__).with_name("compile_kernels.py")
    # The script's folder would hide a copy of the package in the current one, which is what pytest tests.
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    halves = [subprocess.Popen([sys.executable, script, half], env=environment) for half in ("0", "1")]
    for half in halves:
        half.wait()  # if it fails, so do the tests, and they say more


def pytest_configure(config):
    is_worker = hasattr(config, "workerinput")
    if config.getoption("numprocesses") and not is_worker and not config.getoption("collectonly"):
        # Each worker has a core. Threads that BLAS keeps spinning would take it from the others.
        for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
            os.environ.setdefault(variable, "1")
        compile_kernels()
