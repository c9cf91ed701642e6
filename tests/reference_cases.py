"""The cases in reference/: their tables, their models, and how closely a fit must match them."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jointva as jv

FOLDER = Path(__file__).parent / "reference"

# In turn: absolute; in standard errors; relative; on the scale of a correlation.
DEFAULT_TOLERANCES = {"llf": 0.02, "estimate": 0.03, "se": 0.03, "cov": 0.02}


def load_table(name):
    return jv.datasets.load_pbc2() if name == "pbc2" else pd.read_csv(FOLDER / "data" / f"{name}.csv.gz")


def load_case(name):
    return json.loads((FOLDER / "cases" / f"{name}.json").read_text(encoding="utf-8"))


def case_model(name, edit=None, **options):
    """The case's model. ``edit`` maps each table to the one to use, and ``options`` override the case's own."""
    call = load_case(name)["call"]

    def with_tables(arguments):
        arguments = dict(arguments)
        for key in arguments.keys() & {"data", "event_data"}:
            table = load_table(arguments[key])
            if "query" in call:
                table = table.query(call["query"])
            arguments[key] = table if edit is None else edit(table)
        return arguments

    arguments = with_tables({key: call[key] for key in ("data", "event_data", "time") if key in call})
    for key, part in (("markers", jv.Marker), ("events", jv.Event)):
        if key in call:
            arguments[key] = {label: part(**with_tables(given)) for label, given in call[key].items()}
    return jv.JointModel(**arguments | call.get("options", {}) | options)


def fit_case(name, edit=None, **fit_options):
    """By the bound, as the other programs maximise it, unless the case or ``fit_options`` say otherwise."""
    options = {"likelihood": "gva"} | load_case(name)["call"].get("fit", {}) | fit_options
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jv.ApproximationWarning)
        return case_model(name, edit).fit(**options)


def assert_matches_case(fit, name):
    expected = load_case(name)["expected"]
    allowed = DEFAULT_TOLERANCES | expected.get("tolerance", {})
    assert fit.converged
    np.testing.assert_allclose(fit.llf, expected["llf"], rtol=0, atol=allowed["llf"], err_msg="llf")
    for row in expected["params"]:
        key, se = (row["submodel"], row["term"]), row["se"]
        np.testing.assert_allclose(fit.params[key], row["estimate"], 0, allowed["estimate"] * se, err_msg=str(key))
        np.testing.assert_allclose(fit.bse[key], se, rtol=allowed["se"], err_msg=f"standard error of {key}")
    for member in expected.keys() & {"cov_re", "cov_resid", "cov_frailty"}:
        wanted, found = np.array(expected[member]), getattr(fit, member).to_numpy()
        assert found.shape == wanted.shape, member
        unit = np.sqrt(np.outer(wanted.diagonal(), wanted.diagonal()))
        np.testing.assert_allclose(found / unit, wanted / unit, rtol=0, atol=allowed["cov"], err_msg=member)
