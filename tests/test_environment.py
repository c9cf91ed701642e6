"""Fits among threads, processes, read-only folders and impatient users."""

import multiprocessing
import os
import pickle
import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from operator import methodcaller
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_limits

import jointva as jv

MARKERS = {"bili": "log(serBilir) ~ ns(year, 2) + (year | id)", "albumin": "albumin ~ year + (1 | id)"}
DEATH = "Surv(years, status2) ~ np.log(age) + drug"


@pytest.fixture(scope="module")
def model():
    return jv.JointModel(MARKERS, DEATH, jv.datasets.load_pbc2(), time="year")


@pytest.fixture(scope="module")
def alone(model):
    return model.fit(n_threads=1)


def assert_identical(found, expected):
    assert found.llf == expected.llf
    pd.testing.assert_series_equal(found.params, expected.params, check_exact=True)
    pd.testing.assert_frame_equal(found.cov_params(), expected.cov_params(), check_exact=True)
    pd.testing.assert_frame_equal(found.random_effects, expected.random_effects, check_exact=True)


@pytest.mark.parametrize(
    ("late", "options"),
    [(False, {}), (False, {"solver": "psqn"}), (False, {"cov_type": "robust"}), (True, {})],
    ids=["default", "psqn", "robust", "delayed entry"],
)
def test_the_number_of_threads_changes_no_bit(late, options):
    table = jv.datasets.load_pbc2()
    table = pd.concat(table.assign(id=table.id + 1000 * k) for k in range(4))  # enough work to be shared out
    table = table.assign(entry=table.id % 10 / 5 * late).query("entry <= year")
    model = jv.JointModel(MARKERS, DEATH.replace("Surv(", "Surv(entry, "), table, time="year")
    one, *others = (model.fit(n_threads=n, **options) for n in (1, 2, 3))
    for other in others:
        assert_identical(other, one)


def test_the_threads_of_blas_change_no_bit(model, alone):
    with threadpool_limits(2, user_api="blas"):
        assert_identical(model.fit(n_threads=2), alone)


@pytest.mark.parametrize("shared", [True, False], ids=["one model", "two models"])
def test_two_threads_fit_at_once(model, alone, shared):
    other = model if shared else jv.JointModel(MARKERS["bili"], DEATH, jv.datasets.load_pbc2(), time="year")
    expected, together = [alone, other.fit(n_threads=1)], threading.Barrier(2)

    def fit_repeatedly(own):
        together.wait()
        return [own.fit(n_threads=2) for _ in range(3)]

    with ThreadPoolExecutor(2) as pool:
        for fits, own in zip(pool.map(fit_repeatedly, [model, other]), expected, strict=True):
            for fit in fits:
                assert_identical(fit, own)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning", "ignore:.*fork.*:RuntimeWarning")
@pytest.mark.parametrize("method", [m for m in ("fork", "spawn") if m in multiprocessing.get_all_start_methods()])
def test_a_process_pool(model, alone, method):
    model.fit(n_threads=2)  # so that there are threads for a fork to lose
    with ProcessPoolExecutor(2, multiprocessing.get_context(method)) as pool:
        for fit in pool.map(methodcaller("fit", n_threads=2), [model, model]):
            assert_identical(fit, alone)


PRANGE_FITS = """
import multiprocessing, os, sys
from concurrent.futures import ThreadPoolExecutor
import jointva as jv
from jointva.kernels import threads

threads._WORTH_A_THREAD = threads._WORTH_PRANGE = threads._FEWEST_GROUPS_FOR_PRANGE = 0
threads._KEPT_PACKS = 1  # so that the arenas overflow and grow
n_calls = []
run = threads.run_under_prange
threads.run_under_prange = lambda *arguments: n_calls.append(1) or run(*arguments)

def fit(n_threads):
    model = jv.JointModel("albumin ~ year + (year | id)", "Surv(years, status2) ~ age", PBC2, time="year")
    result = model.fit("exact", n_threads=n_threads)
    return result.llf, result.params.tolist(), result.bse.tolist()

PBC2 = jv.datasets.load_pbc2()
together = fit(3)
alone = fit(1)
assert together == alone
with ThreadPoolExecutor(2) as pool:
    assert list(pool.map(fit, [2, 3])) == [alone, alone]
multiprocessing.set_start_method("spawn")  # which fails if the fit has settled it
if hasattr(os, "fork"):
    if os.fork() == 0:
        os._exit(fit(2) != alone)
    assert os.wait()[1] == 0
print(len(n_calls))
"""


@pytest.mark.parametrize("layer", ["omp", "workqueue"])
def test_prange_is_used_where_it_is_safe_and_changes_no_bit(layer):
    if layer == "omp":
        pytest.importorskip("numba.np.ufunc.omppool", exc_type=ImportError)
    environment = os.environ | {"NUMBA_THREADING_LAYER": layer, "NUMBA_NUM_THREADS": "3"}
    run = subprocess.run([sys.executable, "-c", PRANGE_FITS], env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert (int(run.stdout) > 0) == (layer == "omp")


def test_results_survive_pickle(model):
    fit = model.fit()
    restored = pickle.loads(pickle.dumps(fit))
    assert_identical(restored, fit)
    assert restored.summary().as_text() == fit.summary().as_text()
    assert restored.bound_gap() == fit.bound_gap()


READ_ONLY_FIT = """
import jointva as jv
print(jv.__file__)
print(jv.JointModel("albumin ~ year + (1 | id)", data=jv.datasets.load_pbc2(), time="year").fit().llf)
"""


def test_an_installation_where_nothing_can_be_cached(tmp_path):
    package = tmp_path / "jointva"
    shutil.copytree(Path(jv.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    # Permissions do not bind root, but nobody can make a folder where a file stands.
    for folder in [package, *(path for path in package.rglob("*") if path.is_dir())]:
        (folder / "__pycache__").touch()
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(package / "__pycache__" / "home"))
    before = set(tmp_path.rglob("*"))

    run = subprocess.run(
        [sys.executable, "-c", READ_ONLY_FIT],
        cwd=tmp_path,
        env=os.environ | homes | {"PYTHONPATH": str(tmp_path), "NUMBA_OPT": "0"},  # compiles sooner
        capture_output=True,
        text=True,
        check=False,
    )
    assert run.returncode == 0, run.stderr
    location, llf = run.stdout.splitlines()
    assert Path(location).parent.samefile(package)
    assert run.stderr.count("compiling its kernels") == 1
    assert set(tmp_path.rglob("*")) == before
    expected = jv.JointModel("albumin ~ year + (1 | id)", data=jv.datasets.load_pbc2(), time="year").fit()
    np.testing.assert_allclose(float(llf), expected.llf, rtol=1e-10)


class ImpatientUser:
    """A terminal at which Ctrl-C is pressed as soon as a bar appears."""

    def __init__(self):
        self.pressed = False

    def write(self, text):
        if "Fitting" in text and not self.pressed:
            self.pressed = True
            signal.raise_signal(signal.SIGINT)

    def flush(self):
        pass

    def isatty(self):
        return True


def test_ctrl_c_stops_a_fit_and_leaves_the_model_usable(model, alone, monkeypatch):
    monkeypatch.setattr(sys, "stderr", ImpatientUser())
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it as ignored
    try:
        with pytest.raises(KeyboardInterrupt):
            model.fit(n_threads=2, progress=True)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert_identical(model.fit(n_threads=2, progress=False), alone)


def test_progress_shows_a_bar_only_when_asked(model, alone, capsys):
    for quiet in (False, "auto"):
        model.fit(progress=quiet)
        assert capsys.readouterr() == ("", "")
    assert_identical(model.fit(progress=True), alone)
    shown = capsys.readouterr()
    assert "Fitting" in shown.err
    assert not shown.out
