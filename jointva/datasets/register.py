"""A simulated diabetes register, as its extracts come: with dates, codes and a long laboratory table."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from ..aliases import FilePath
from .extracts import DAYS_A_YEAR, draw_event_times, write_tables

_N_DIAGNOSED = 3000
_FIRST_DIAGNOSIS = pd.Timestamp("2005-01-01")
_YEARS_OF_DIAGNOSES = 13
_OPENS = pd.Timestamp("2010-01-01")
_CLOSES = pd.Timestamp("2022-12-31")
_SAMPLES_A_YEAR = 0.8
_CRP_LIMIT = 1  # mg/L
_FAILED_TEST = "999"
_SHARE_OF_TESTS_FAILED = 0.01
_SHARE_OF_ROWS_SENT_TWICE = 0.02
_OF_HBA1C = 0.04  # log hazard ratios of infarction: for 1 mmol/mol,
_OF_LOG_CRP = 0.5  # and for a unit of log CRP


def _date_after(start: pd.Series | pd.Timestamp, years: np.ndarray) -> pd.Series:
    """Returns the dates so many years after the start, in whole days."""
    return start + pd.to_timedelta(np.round(np.asarray(years) * DAYS_A_YEAR), unit="D")


def _years_between(start: pd.Series, end: pd.Series | pd.Timestamp) -> np.ndarray:
    return ((end - start).dt.days / DAYS_A_YEAR).to_numpy()


def _draw_people(rng: np.random.Generator) -> pd.DataFrame:
    """Returns those who are event-free when the register opens, with their true markers and years since diagnosis."""
    n = _N_DIAGNOSED
    diagnosed = pd.Series(_date_after(_FIRST_DIAGNOSIS, rng.uniform(0, _YEARS_OF_DIAGNOSES, n)))
    age = np.clip(rng.normal(62, 10, n), 30, 88)
    is_male = rng.random(n) < 0.56
    level = 56 - 0.15 * (age - 62) + rng.normal(0, 9, n)
    slope = 0.8 + rng.normal(0, 1.0, n)
    log_crp = 0.9 - 0.2 * is_male + rng.normal(0, 0.7, n)

    of_infarction = -7.2 + 0.04 * (age - 62) + 0.4 * is_male + _OF_HBA1C * level + _OF_LOG_CRP * log_crp
    of_death = -5.2 + 0.09 * (age - 62) + 0.3 * is_male + 0.6 * log_crp
    years = np.column_stack(
        [
            draw_event_times(rng, of_infarction, 0.03 + _OF_HBA1C * slope),
            draw_event_times(rng, of_death, 0.09),
            rng.exponential(150, n),
            _years_between(diagnosed, _CLOSES),
        ]
    )
    people = pd.DataFrame(
        {
            "person": 100_000 + rng.permutation(n),
            "sex": np.where(is_male, 1, 2),
            "born": _date_after(diagnosed, -age),
            "diagnosed": diagnosed,
            "level": level,
            "slope": slope,
            "log_crp": log_crp,
            "entry": np.maximum(_years_between(diagnosed, _OPENS), 0.0),
            "exit": years.min(axis=1),
            "ending": np.array(["infarction", "died", "emigrated", "none"])[years.argmin(axis=1)],
        }
    )
    return people[people["exit"] > people["entry"] + 1 / DAYS_A_YEAR].sort_values("person", ignore_index=True)


def _people_table(people: pd.DataFrame) -> pd.DataFrame:
    """Returns a row for each person, with a column of dates for each way in which follow-up can end early."""
    ended = _date_after(people["diagnosed"], people["exit"].to_numpy())
    endings = {name: ended.where(people["ending"] == name) for name in ("infarction", "died", "emigrated")}
    return people[["person", "sex", "born", "diagnosed"]].assign(**endings)


def _laboratory_table(rng: np.random.Generator, people: pd.DataFrame) -> pd.DataFrame:
    """Returns a row for each result, as text. CRP is tested in half of the samples."""
    n_samples = 1 + rng.poisson(_SAMPLES_A_YEAR * (people["exit"] - people["entry"]))
    samples = people.loc[people.index.repeat(n_samples)].reset_index(drop=True)
    years = rng.uniform(samples["entry"], samples["exit"])
    samples["date"] = _date_after(samples["diagnosed"], years)

    hba1c = samples["level"] + samples["slope"] * years + rng.normal(0, 5, len(samples))
    crp = np.exp(samples["log_crp"] + rng.normal(0, 0.6, len(samples)))
    is_failed = rng.random(len(samples)) < _SHARE_OF_TESTS_FAILED
    of_hba1c = samples.assign(test="HBA1C", result=hba1c.map("{:.0f}".format).mask(is_failed, _FAILED_TEST))
    of_crp = samples.assign(test="CRP", result=crp.map("{:.1f}".format).mask(crp < _CRP_LIMIT, f"<{_CRP_LIMIT}"))

    results = pd.concat([of_hba1c, of_crp[rng.random(len(samples)) < 0.5]])[["person", "date", "test", "result"]]
    results = results.drop_duplicates(["person", "date", "test"])
    sent_twice = results[rng.random(len(results)) < _SHARE_OF_ROWS_SENT_TWICE]
    return pd.concat([results, sent_twice]).sort_values(["date", "person", "test"])


def write_register(folder: FilePath, *, seed: int = 1) -> Path:
    """Write the extracts of a simulated register of about 2,900 people with diabetes, as CSV files.

    The register ran from 2010 to 2022. It holds those diagnosed from 2005 to 2017 who were alive, resident and without
    a myocardial infarction when it opened.

    Parameters
    ----------
    folder : str or path
        Where to write. It is made if need be.
    seed : int, default 1
        Another seed gives another register with the same truth.

    Returns
    -------
    Path
        The folder, which then holds these files.

        - ``people.csv``: a row for each ``person``. ``sex`` is 1 for men and 2 for women. ``born``, ``diagnosed``,
          ``infarction``, ``died`` and ``emigrated`` are dates. Of the last three, only the first to occur is given.
        - ``laboratory.csv``: a row for each ``result`` of a ``test`` on a ``date``. HbA1c is in mmol/mol, with 999 for
          a failed test. CRP is in mg/L, and "<1" below that. Some rows are there twice.

    Raises
    ------
    FileExistsError
        If one of the files exists and holds other data.

    Notes
    -----
    In truth the log hazard of infarction rises by 0.04 with each mmol/mol of HbA1c, and by 0.5 with each unit of log
    CRP. That of death rises by 0.6 with log CRP, and not with HbA1c.

    Examples
    --------
    >>> import jointva as jv
    >>> folder = jv.datasets.write_register("register")
    >>> sorted(path.name for path in folder.iterdir())
    ['laboratory.csv', 'people.csv']
    """
    rng = np.random.default_rng(seed)
    people = _draw_people(rng)
    return write_tables(folder, {"people": _people_table(people), "laboratory": _laboratory_table(rng, people)})
