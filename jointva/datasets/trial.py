"""A simulated kidney trial, in the ADaM tables of CDISC."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from ..aliases import FilePath
from .extracts import DAYS_A_YEAR, draw_event_times, write_tables

_N_PATIENTS = 900
_N_SITES = 30
_VISIT_MONTHS = np.array([0, 3, 6, 12, 18, 24, 30, 36, 42, 48])
_VISIT_WINDOW = 14  # days either side of the planned one
_SHARE_OF_VISITS_MISSED = 0.08
_ASSOCIATION = -0.09  # the log hazard ratio for a unit of eGFR


def _draw_patients(rng: np.random.Generator) -> pd.DataFrame:
    """Returns a row for each patient, with their true line of eGFR and their days to the end of follow-up."""
    n = _N_PATIENTS
    is_active = rng.permutation(n) % 2 == 1
    age = np.clip(rng.normal(64, 9, n), 35, 85).round()
    has_diabetes = rng.random(n) < 0.45
    level = 52 - 3 * has_diabetes + rng.normal(0, 8, n)
    slope = -3.5 + 1.5 * is_active + rng.normal(0, 1.8, n)

    log_hazard = 1.0 - 0.15 * is_active + 0.02 * (age - 64) + 0.4 * has_diabetes + _ASSOCIATION * level
    to_event = draw_event_times(rng, log_hazard, _ASSOCIATION * slope)
    to_study_end = rng.uniform(3, 4.2, n)
    to_withdrawal = rng.exponential(30, n)
    years = np.column_stack([to_event, to_study_end, to_withdrawal])

    sites = rng.integers(101, 101 + _N_SITES, n)
    return pd.DataFrame(
        {
            "USUBJID": [f"CKD-{site}-{number:04d}" for number, site in enumerate(sites, 1)],
            "SITEID": sites,
            "TRT01P": np.where(is_active, "Active", "Placebo"),
            "AGE": age.astype(int),
            "SEX": rng.choice(["F", "M"], n),
            "DIABFL": np.where(has_diabetes, "Y", "N"),
            "level": level,
            "slope": slope,
            "days": np.floor(years.min(axis=1) * DAYS_A_YEAR).astype(int),
            "reason": years.argmin(axis=1),  # 0 for the event, 1 for the end of the study, 2 for withdrawal
        }
    )


def _laboratory_table(rng: np.random.Generator, patients: pd.DataFrame) -> pd.DataFrame:
    """Returns ADLB. At a missed visit the last value is carried forward, as the standard allows."""
    visits = patients.merge(pd.DataFrame({"month": _VISIT_MONTHS}), how="cross")
    is_baseline = visits["month"] == 0
    days_off = np.where(is_baseline, 0, rng.integers(-_VISIT_WINDOW, _VISIT_WINDOW + 1, len(visits)))
    visits["day"] = (visits["month"] * DAYS_A_YEAR / 12).round().astype(int) + days_off
    visits["is_missed"] = ~is_baseline & (rng.random(len(visits)) < _SHARE_OF_VISITS_MISSED)
    visits = visits[visits["day"] <= visits["days"]]

    egfr = visits["level"] + visits["slope"] * visits["day"] / DAYS_A_YEAR
    results = {
        ("EGFR", "eGFR (mL/min/1.73 m2)"): egfr + rng.normal(0, 3.5, len(visits)),
        ("K", "Potassium (mmol/L)"): 5.0 - 0.01 * egfr + rng.normal(0, 0.35, len(visits)),
    }
    tests = [
        pd.DataFrame(
            {
                "USUBJID": visits["USUBJID"],
                "PARAMCD": code,
                "PARAM": name,
                "AVISIT": "Month " + visits["month"].astype(str),
                "ADY": visits["day"] + 1,
                "AVAL": values.round(1).mask(visits["is_missed"]).ffill(),
                "DTYPE": np.where(visits["is_missed"], "LOCF", ""),
            }
        )
        for (code, name), values in results.items()
    ]
    return pd.concat(tests).sort_values(["USUBJID", "PARAMCD", "ADY"])


def _event_table(rng: np.random.Generator, patients: pd.DataFrame) -> pd.DataFrame:
    """Returns ADTTE, with the primary endpoint and the first admission to hospital."""
    endings = np.array(["Kidney failure or death", "End of study", "Withdrew"])
    primary = pd.DataFrame(
        {
            "USUBJID": patients["USUBJID"],
            "PARAMCD": "KFDEATH",
            "AVAL": patients["days"] + 1,
            "CNSR": (patients["reason"] > 0).astype(int),
            "EVNTDESC": endings[patients["reason"]],
        }
    )
    to_admission = np.floor(rng.exponential(8 * DAYS_A_YEAR, len(patients))).astype(int)
    is_admitted = to_admission < patients["days"]
    admission = primary.assign(
        PARAMCD="HOSP",
        AVAL=np.minimum(to_admission, patients["days"]) + 1,
        CNSR=(~is_admitted).astype(int),
        EVNTDESC=primary["EVNTDESC"].mask(is_admitted, "Admitted"),
    )
    return pd.concat([primary, admission]).sort_values(["USUBJID", "PARAMCD"])


def write_trial(folder: FilePath, *, seed: int = 1) -> Path:
    """Write the ADaM tables of a simulated kidney trial of 900 patients, as CSV files.

    Parameters
    ----------
    folder : str or path
        Where to write. It is made if need be.
    seed : int, default 1
        Another seed gives another trial with the same truth.

    Returns
    -------
    Path
        The folder, which then holds these files.

        - ``adsl.csv``: a row for each patient, with the arm ``TRT01P``, ``AGE``, ``SEX`` and diabetes, ``DIABFL``.
        - ``adlb.csv``: a row for each test and visit. ``AVAL`` is the value of the test ``PARAMCD`` on study day
          ``ADY``. ``DTYPE`` marks values that were carried forward.
        - ``adtte.csv``: a row for each patient and endpoint. ``AVAL`` is the study day on which follow-up ended, and
          ``CNSR`` is 1 if it was censored.

    Raises
    ------
    FileExistsError
        If one of the files exists and holds other data.

    Notes
    -----
    In truth eGFR falls by 3.5 a year on placebo, and by 2.0 on the drug. The log hazard of kidney failure or death
    falls by 0.09 with each unit of eGFR, and by a further 0.15 on the drug.

    Examples
    --------
    >>> import jointva as jv
    >>> folder = jv.datasets.write_trial("trial")
    >>> sorted(path.name for path in folder.iterdir())
    ['adlb.csv', 'adsl.csv', 'adtte.csv']
    """
    rng = np.random.default_rng(seed)
    patients = _draw_patients(rng)
    tables = {
        "adsl": patients[["USUBJID", "SITEID", "TRT01P", "AGE", "SEX", "DIABFL"]].sort_values("USUBJID"),
        "adlb": _laboratory_table(rng, patients),
        "adtte": _event_table(rng, patients),
    }
    return write_tables(folder, tables)
