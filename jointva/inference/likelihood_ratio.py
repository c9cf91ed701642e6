"""Likelihood-ratio tests, and the fingerprint that shows two fits to be of the same data."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..design.joint import JointDesign
from ..design.rows import sort_order, starts_of_runs
from ..errors import DataError, JointVAWarning, warn


def _digest(*arrays: np.ndarray) -> str:
    """In single precision, so that tables that went through a text file still match."""
    with np.errstate(over="ignore"):
        parts = [
            (array + 0.0).astype(np.float32) if array.dtype.kind == "f" else array.astype(np.int64) for array in arrays
        ]
    return hashlib.sha256(b"|".join(part.tobytes() for part in parts)).hexdigest()[:16]


def fingerprint(design: JointDesign, weights: np.ndarray) -> dict[str, str]:
    """For each part, a digest of its outcomes that is blind to row order and to how follow-up is split."""
    by_roster, digests = design.in_roster(weights), {}
    number = design.in_roster(np.arange(len(weights)))
    for marker in design.markers:
        order = sort_order(marker.subject, marker.t, marker.observed)
        digests[marker.name] = _digest(number[marker.subject], marker.observed[order], by_roster[marker.subject])
    for event in design.events:
        rows = event.follow_up
        opens = starts_of_runs(len(rows), [rows.subject]) | np.append(True, rows.start[1:] > rows.stop[:-1])
        at_risk = number[rows.subject[opens]], rows.start[opens], rows.stop[np.append(opens[1:], True)]
        digests[event.name] = _digest(
            *at_risk, number[rows.subject[rows.status]], rows.stop[rows.status], by_roster[rows.subject[opens]]
        )
    return digests


class Candidate(NamedTuple):
    digests: dict[str, str]
    exact: bool | None  # None where the bound is the likelihood
    n_params: int
    n_effects: int
    llf: float
    aic: float
    bic: float
    converged: bool
    robust: bool


def _require_comparable(first: Candidate, other: Candidate) -> None:
    if sorted(first.digests.values()) != sorted(other.digests.values()):
        shared = set(first.digests.values()) & set(other.digests.values())
        parts = sorted({name for fit in (first, other) for name, digest in fit.digests.items() if digest not in shared})
        raise DataError(
            "The fits are of different data: the subjects, outcomes or weights of "
            f"{', '.join(map(repr, parts))} differ. "
            "A missing covariate drops rows, so fit both models to the rows that are complete for the larger one."
        )


def _note(smaller: Candidate, larger: Candidate) -> str:
    if larger.n_params == smaller.n_params:
        return "no test: the models have equally many parameters"
    if larger.llf < smaller.llf - 0.01:
        return "no test: the larger model fits worse, so the models are not nested"
    if larger.n_effects > smaller.n_effects:
        return "a variance is tested on the boundary, so the p-value is too large (twice, for a single variance)"
    return ""


def compare(fits: Sequence[Candidate]) -> pd.DataFrame:
    for other in fits[1:]:
        _require_comparable(fits[0], other)
    if {fit.exact for fit in fits} >= {True, False}:
        raise DataError("One fit has the exact likelihood and another the bound. Fit them with the same likelihood=.")
    if not all(fit.converged for fit in fits):
        warn("A fit did not converge, so the test may be wrong.", JointVAWarning)
    if any(fit.robust for fit in fits):
        warn("A likelihood-ratio test ignores robust and clustered standard errors. Use wald_test.", JointVAWarning)
    order = sorted(range(len(fits)), key=lambda place: fits[place].n_params)
    rows = []
    for smaller, fit in zip([None, *(fits[place] for place in order)], (fits[place] for place in order), strict=False):
        statistic, df, pvalue, note = np.nan, np.nan, np.nan, ""
        if smaller is not None:
            statistic, df, note = 2 * (fit.llf - smaller.llf), fit.n_params - smaller.n_params, _note(smaller, fit)
            pvalue = np.nan if note.startswith("no test") else special.chdtrc(df, max(statistic, 0))
        rows.append((fit.n_params, fit.llf, fit.aic, fit.bic, statistic, df, pvalue, note))
    columns = ["n_params", "llf", "aic", "bic", "statistic", "df", "pvalue", "note"]
    return pd.DataFrame(rows, pd.Index(order, name="fit"), columns)
